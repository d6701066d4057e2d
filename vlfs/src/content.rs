//! The bytes of a file.
//!
//! A missing chunk is a hole, and a short one ends in zeros. No stored byte lies beyond the size.

use std::ops::Range;

use flashblox_kv::{Batch, Snapshot};

use crate::edit::Edit;
use crate::layout::{self, CHUNK, CHUNK_BYTES, INODE, Inode, MAX_FILE_BYTES};
use crate::volume::Volume;
use crate::{Error, Kind, Metadata, MetadataChanges, Node, Result};

/// Up to this many chunks are cheaper one by one than as a range.
const FEW_CHUNKS: u64 = 4;

/// The calls on a regular file. They fail with `EISDIR` on a directory, and `EINVAL` on other nodes.
impl Node {
    /// Up to `length` bytes from `offset` on, as of one moment. Fewer come only at the end of the file.
    pub fn read_at(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let (snapshot, file) = self.view()?;
        let (keyspace, end) = (&self.volume().keyspace, offset.saturating_add(length as u64));
        let wanted = offset..end.min(file.size);
        let mut bytes = Vec::new();
        if wanted.is_empty() {
            return Ok(bytes);
        }
        let length = (wanted.end - offset) as usize;
        bytes.try_reserve_exact(length).map_err(|_| Error::of_node(file.inode, libc::ENOMEM))?;
        let mut take = |index: u64, chunk: &[u8]| {
            let part = part_of_chunk(index, &wanted);
            bytes.resize((index * CHUNK_BYTES).saturating_sub(offset) as usize, 0);
            bytes.extend(chunk.get(part.start..part.end.min(chunk.len())).unwrap_or_default());
        };
        let indexes = chunks_touched(&wanted);
        if indexes.end - indexes.start <= FEW_CHUNKS {
            for index in indexes {
                let chunk =
                    snapshot.get(keyspace, layout::indexed_key(CHUNK, file.inode, index))?;
                chunk.inspect(|chunk| take(index, chunk));
            }
        } else {
            for row in snapshot.range(keyspace, layout::indexed_keys(CHUNK, file.inode, indexes)) {
                let (key, chunk) = row?;
                take(layout::index_of_key(&key)?, &chunk);
            }
        }
        bytes.resize(length, 0);
        Ok(bytes)
    }

    /// Writes all of `data` at `offset`, or none of it. A gap before it becomes a hole.
    ///
    /// One write is one commit, so it is limited to [`MAX_BATCH_BYTES`](flashblox_kv::MAX_BATCH_BYTES).
    pub fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut edit = Edit::begin(self.volume());
        let mut file = File::begin(&mut edit, self.inode())?;
        if data.is_empty() {
            return Ok(());
        }
        let written = offset..file.checked_size(offset.checked_add(data.len() as u64))?;
        let mut rest = data;
        for index in chunks_touched(&written) {
            let part = part_of_chunk(index, &written);
            let bytes = rest.split_off(..part.len()).unwrap_or_default();
            file.write_in_chunk(index, part.start, bytes)?;
        }
        let size = file.before.size.max(written.end);
        file.finish(size)?;
        edit.commit()
    }

    /// Cuts the file short, or extends it with a hole.
    pub fn set_len(&self, bytes: u64) -> Result<()> {
        self.change(MetadataChanges::new().size(bytes)).map(drop)
    }

    /// Makes these bytes zeros, and frees the chunks that lie wholly within them. The size stays.
    pub fn punch_hole(&self, bytes: Range<u64>) -> Result<()> {
        let mut edit = Edit::begin(self.volume());
        let mut file = File::begin(&mut edit, self.inode())?;
        file.clear(bytes)?;
        let size = file.before.size;
        file.finish(size)?;
        edit.is_removal = true;
        edit.commit()
    }

    /// The first offset from `offset` on that is in no hole, as `SEEK_DATA` gives it.
    pub fn next_data(&self, offset: u64) -> Result<Option<u64>> {
        let (snapshot, file) = self.view()?;
        let first = self.stored_chunks(&snapshot, offset).next().transpose()?;
        Ok(first
            .map(|index| index.saturating_mul(CHUNK_BYTES).max(offset))
            .filter(|&at| at < file.size))
    }

    /// The first offset from `offset` on that is in a hole or is the end, as `SEEK_HOLE` gives it.
    pub fn next_hole(&self, offset: u64) -> Result<Option<u64>> {
        let (snapshot, file) = self.view()?;
        if offset >= file.size || has_no_holes(&file) {
            return Ok(Some(file.size).filter(|&end| offset < end));
        }
        let mut hole = offset / CHUNK_BYTES;
        for index in self.stored_chunks(&snapshot, offset) {
            if index? != hole {
                break;
            }
            hole += 1;
        }
        Ok(Some((hole * CHUNK_BYTES).clamp(offset, file.size)))
    }

    fn view(&self) -> Result<(Snapshot, Metadata)> {
        let (volume, inode) = (self.volume(), self.inode());
        let snapshot = volume.db.snapshot();
        let stored = snapshot.get(&volume.keyspace, layout::key(INODE, inode))?;
        Ok((snapshot, checked_file(Inode::decode(inode, stored.as_deref())?.metadata)?))
    }

    fn stored_chunks(&self, view: &Snapshot, from: u64) -> impl Iterator<Item = Result<u64>> {
        let keys = layout::indexed_keys(CHUNK, self.inode(), from / CHUNK_BYTES..u64::MAX);
        view.range(&self.volume().keyspace, keys).keys().map(|key| layout::index_of_key(&key?))
    }
}

pub(crate) fn resize(edit: &mut Edit<'_>, inode: u64, size: u64) -> Result<()> {
    let mut file = File::begin(edit, inode)?;
    file.clear(file.checked_size(Some(size))?..u64::MAX)?;
    file.edit.is_removal = size <= file.before.size;
    file.finish(size)
}

pub(crate) fn remove_chunks(volume: &Volume, batch: &mut Batch, inode: u64, indexes: Range<u64>) {
    if indexes.end - indexes.start > FEW_CHUNKS {
        batch.remove_range(&volume.keyspace, layout::indexed_keys(CHUNK, inode, indexes));
    } else {
        for index in indexes {
            batch.remove(&volume.keyspace, layout::indexed_key(CHUNK, inode, index));
        }
    }
}

/// A file whose chunks an edit changes, each at most once.
struct File<'e, 'v> {
    edit: &'e mut Edit<'v>,
    before: Metadata,
    chunks: u64,
}

impl<'e, 'v> File<'e, 'v> {
    fn begin(edit: &'e mut Edit<'v>, inode: u64) -> Result<Self> {
        let before = checked_file(edit.inode(inode)?.metadata)?;
        Ok(Self { edit, before, chunks: before.chunks })
    }

    fn finish(self, size: u64) -> Result<()> {
        let now = self.edit.now;
        let file = &mut self.edit.inode(self.before.inode)?.metadata;
        (file.size, file.chunks) = (size, self.chunks);
        file.note_modified(now);
        Ok(())
    }

    fn checked_size(&self, size: Option<u64>) -> Result<u64> {
        let too_large = Error::of_node(self.before.inode, libc::EFBIG);
        size.filter(|&size| size <= MAX_FILE_BYTES).ok_or(too_large)
    }

    fn write_in_chunk(&mut self, index: u64, at: usize, bytes: &[u8]) -> Result<()> {
        let keyspace = &self.edit.volume.keyspace;
        let key = layout::indexed_key(CHUNK, self.before.inode, index);
        let old_bytes = self.before.size.saturating_sub(index * CHUNK_BYTES).min(CHUNK_BYTES);
        let is_new = if at == 0 && bytes.len() as u64 >= old_bytes {
            // Nothing of the old chunk survives, so it is not read, and may be damaged.
            self.edit.batch.insert(keyspace, key, bytes);
            old_bytes == 0 || !(has_no_holes(&self.before) || keyspace.contains_key(key)?)
        } else {
            let old = keyspace.get(key)?;
            let is_new = old.is_none();
            let mut chunk = Vec::from(old.unwrap_or_default());
            chunk.resize(chunk.len().max(at + bytes.len()), 0);
            chunk[at..][..bytes.len()].copy_from_slice(bytes);
            self.edit.batch.insert(keyspace, key, chunk);
            is_new
        };
        self.chunks += u64::from(is_new);
        Ok(())
    }

    fn clear(&mut self, bytes: Range<u64>) -> Result<()> {
        let size = self.before.size;
        if bytes.start >= bytes.end.min(size) {
            return Ok(());
        }
        // Nothing is stored after the size, so a range that reaches it covers the last chunk's end.
        let end = if bytes.end >= size { size.next_multiple_of(CHUNK_BYTES) } else { bytes.end };
        let bytes = bytes.start..end;
        let whole = bytes.start.div_ceil(CHUNK_BYTES)..end / CHUNK_BYTES;
        let touched = chunks_touched(&bytes);
        let (first, last) = (touched.start, touched.end - 1);
        for index in std::iter::once(first).chain(Some(last).filter(|&last| last > first)) {
            if !whole.contains(&index) {
                self.clear_in_chunk(index, part_of_chunk(index, &bytes))?;
            }
        }
        if !whole.is_empty() {
            self.chunks = self.chunks.saturating_sub(self.count_stored(whole.clone())?);
            remove_chunks(self.edit.volume, &mut self.edit.batch, self.before.inode, whole);
        }
        Ok(())
    }

    fn clear_in_chunk(&mut self, index: u64, part: Range<usize>) -> Result<()> {
        let keyspace = &self.edit.volume.keyspace;
        let key = layout::indexed_key(CHUNK, self.before.inode, index);
        if let Some(old) = keyspace.get(key)?.filter(|old| old.len() > part.start) {
            let mut chunk = Vec::from(old);
            match part.end < chunk.len() {
                true => chunk[part].fill(0),
                false => chunk.truncate(part.start),
            }
            self.edit.batch.insert(keyspace, key, chunk);
        }
        Ok(())
    }

    /// Reads keys only for a part of a sparse file.
    fn count_stored(&self, indexes: Range<u64>) -> Result<u64> {
        let file = &self.before;
        if has_no_holes(file) {
            return Ok(indexes.end - indexes.start);
        } else if indexes == chunks_touched(&(0..file.size)) {
            return Ok(file.chunks);
        }
        let keys = layout::indexed_keys(CHUNK, file.inode, indexes);
        Ok(self.edit.volume.keyspace.range(keys).try_count()?)
    }
}

fn checked_file(node: Metadata) -> Result<Metadata> {
    match node.kind {
        Kind::File => Ok(node),
        Kind::Directory => Err(Error::of_node(node.inode, libc::EISDIR)),
        _ => Err(Error::of_node(node.inode, libc::EINVAL)),
    }
}

fn has_no_holes(file: &Metadata) -> bool {
    file.chunks == file.size.div_ceil(CHUNK_BYTES)
}

fn chunks_touched(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES)
}

/// What a chunk has of `bytes`, counted from its own start.
fn part_of_chunk(index: u64, bytes: &Range<u64>) -> Range<usize> {
    let within = |offset: u64| offset.saturating_sub(index * CHUNK_BYTES).min(CHUNK_BYTES) as usize;
    within(bytes.start)..within(bytes.end)
}

//! A file that exists only in the memory of this process.

use std::io;
use std::ops::Range;

use memmap2::MmapMut;
use parking_lot::RwLock;

use super::HostFile;
use super::mapping::Mapping;
use crate::FileAccess;
use crate::format::REGION_BYTES;

/// Slots of the usual sizes start and end at a multiple of this.
const CHUNK_BYTES: u64 = REGION_BYTES;

/// Only pages that were written take memory, and a hole gives it straight back to the host.
#[derive(Default)]
pub(crate) struct MemoryFile(RwLock<Contents>);

#[derive(Default)]
struct Contents {
    len: u64,
    /// Each is a mapping of its own, because an allocator would keep what is freed.
    chunks: Vec<RwLock<Option<MmapMut>>>,
}

impl Contents {
    /// Each chunk that `range` meets within the file, and the part of it that is met.
    fn pieces(
        &self,
        range: Range<u64>,
    ) -> impl Iterator<Item = (&RwLock<Option<MmapMut>>, Range<usize>)> {
        let end = range.end.min(self.len);
        let start = range.start.min(end);
        (start / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).map(move |index| {
            let within = |offset: u64| offset.saturating_sub(index * CHUNK_BYTES).min(CHUNK_BYTES);
            (&self.chunks[index as usize], within(start) as usize..within(end) as usize)
        })
    }

    fn clear(&self, range: Range<u64>) {
        for (chunk, part) in self.pieces(range) {
            match &mut *chunk.write() {
                whole if part.len() as u64 == CHUNK_BYTES => *whole = None,
                Some(bytes) => bytes[part].fill(0),
                None => {}
            }
        }
    }

    fn set_len(&mut self, len: u64) {
        self.clear(len..self.len);
        self.chunks.resize_with(len.div_ceil(CHUNK_BYTES) as usize, RwLock::default);
        self.len = len;
    }
}

impl MemoryFile {
    fn grow_to(&self, len: u64) {
        if self.0.read().len < len {
            let contents = &mut *self.0.write();
            contents.set_len(len.max(contents.len));
        }
    }
}

impl HostFile for MemoryFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.read().len)
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        self.len()
    }

    fn read_at(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        for (chunk, part) in self.0.read().pieces(offset..offset + buffer.len() as u64) {
            let piece;
            (piece, buffer) = buffer.split_at_mut(part.len());
            match &*chunk.read() {
                Some(bytes) => piece.copy_from_slice(&bytes[part]),
                None => piece.fill(0),
            }
        }
        if buffer.is_empty() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn write_at(&self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let end = offset + bytes.len() as u64;
        self.grow_to(end);
        for (chunk, part) in self.0.read().pieces(offset..end) {
            let piece;
            (piece, bytes) = bytes.split_at(part.len());
            let chunk = &mut *chunk.write();
            let chunk = match chunk {
                Some(chunk) => chunk,
                None => chunk.insert(MmapMut::map_anon(CHUNK_BYTES as usize)?),
            };
            chunk[part].copy_from_slice(piece);
        }
        Ok(())
    }

    fn write_zeros(&self, range: Range<u64>, _: u64) -> io::Result<()> {
        self.grow_to(range.end);
        self.punch(range)
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.grow_to(range.end);
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.0.read().clear(range);
        Ok(())
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.0.write().set_len(len);
        Ok(())
    }

    fn flush(&self, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    fn flush_all(&self) -> io::Result<()> {
        Ok(())
    }

    fn flush_name(&self) -> io::Result<()> {
        Ok(())
    }

    fn evict(&self, _: Range<u64>) {}

    fn load(&self, _: Range<u64>) {}

    fn advise_random(&self) {}

    fn map(&self, _: Range<u64>) -> Option<Mapping> {
        None
    }

    fn access(&self) -> io::Result<Option<FileAccess>> {
        Ok(None)
    }

    fn unlock(&self) {}
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_and_regrown_ends_read_as_zeros_and_hold_no_memory() {
        const CHUNK: usize = CHUNK_BYTES as usize;
        let (file, mut expected) = (MemoryFile::default(), vec![7; 4 * CHUNK]);
        file.write_at(0, &expected).unwrap();
        file.punch(100..2 * CHUNK_BYTES + 9).unwrap();
        file.truncate(3 * CHUNK_BYTES - 5).unwrap();
        assert!(file.read_at(3 * CHUNK_BYTES - 6, &mut [0; 2]).is_err());
        file.allocate(0..4 * CHUNK_BYTES).unwrap();
        expected[100..2 * CHUNK + 9].fill(0);
        expected[3 * CHUNK - 5..].fill(0);

        let mut found = vec![1; 4 * CHUNK];
        file.read_at(0, &mut found).unwrap();
        assert!(found == expected);
        let held: Vec<_> = file.0.read().chunks.iter().map(|it| it.read().is_some()).collect();
        assert_eq!(held, [true, false, true, false]);
    }
}

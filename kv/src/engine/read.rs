//! Point reads, and the moments that snapshots and scans read at.

use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Engine, View};
use crate::bytes::Bytes;
use crate::codec;
use crate::error::Result;
use crate::key;
use crate::memtable::ReadPoint;
use crate::prefetch::prefetch_bytes;
use crate::range_tombstones::RangeTombstones;
use crate::value::{Body, Entry, MAX_VALUE_BYTES, Pointer};

const PROBES_PER_NOTICE: u64 = 1 << 16;

/// The whole store at one time. It reads the same for as long as it is held.
#[derive(Clone)]
pub(crate) struct ReadView {
    pub(super) view: Arc<View>,
    pub(super) point: ReadPoint,
    pub(crate) now_ms: u64,
}

/// A borrowed moment. A single read makes one without touching a shared reference count.
pub(crate) struct Reader<'a> {
    engine: &'a Engine,
    view: &'a View,
    point: &'a ReadPoint,
    now_ms: Option<u64>,
}

impl ReadView {
    pub(crate) fn sequence(&self) -> u64 {
        self.point.sequence
    }

    pub(crate) fn reader<'a>(&'a self, engine: &'a Engine) -> Reader<'a> {
        Reader { engine, view: &self.view, point: &self.point, now_ms: Some(self.now_ms) }
    }
}

impl View {
    /// Calls `visit` with each list of range removals that a reader at `point` must heed.
    #[inline]
    pub(super) fn range_tombstones(
        &self,
        point: &ReadPoint,
        mut visit: impl FnMut(&Arc<RangeTombstones>),
    ) {
        point.range_tombstones.iter().for_each(&mut visit);
        for frozen in &self.frozen {
            frozen.memtable.read_point().range_tombstones.iter().for_each(&mut visit);
        }
        visit(&self.version.range_tombstones);
    }
}

impl Engine {
    pub(crate) fn read_view(&self) -> ReadView {
        let view = self.view.load_full();
        ReadView { point: view.active.read_point(), now_ms: self.now_ms(&view.version), view }
    }

    /// Notes a read that costs `probes` in each run of level 0, and now and then says so.
    #[inline]
    pub(super) fn count_probes(&self, view: &View, probes: u64) {
        let probes = probes * view.version.level_0.len() as u64;
        if probes > 0 && self.level_0_probes.add(probes) % PROBES_PER_NOTICE < probes {
            self.work.notify_all();
        }
    }

    /// Reads the newest data.
    #[inline]
    pub(crate) fn read<T>(&self, read: impl FnOnce(Reader<'_>) -> T) -> T {
        let view = self.view.load();
        read(Reader { engine: self, view: &view, point: &view.active.read_point(), now_ms: None })
    }

    #[inline]
    pub(super) fn value(&self, view: &View, body: Body<'_>) -> Result<Bytes> {
        match body {
            Body::Pointer(pointer) => self.large_value(view, pointer),
            Body::Inline(bytes) => Ok(bytes.into()),
            Body::Tombstone => Ok(Bytes::default()),
        }
    }

    /// Readies the block in which a large value starts. If that is mapped, gives the value's
    /// addresses in it.
    #[inline]
    pub(super) fn locate(&self, view: &View, pointer: &Pointer) -> Option<Range<usize>> {
        let piece = pointer.extent.pieces(self.space().block_bytes).next()?;
        let (block, address) = match view.version.value_blocks.get(&piece.block) {
            Some(flushed) => (&flushed.block, flushed.mapped_address?.get()),
            None => view
                .log_block(piece.block)
                .and_then(|block| Some((block, block.mapped_address()?)))?,
        };
        block.prefetch_handle();
        let start = address + piece.offset as usize;
        Some(start..start + piece.bytes as usize)
    }

    #[inline]
    fn large_value(&self, view: &View, pointer: Pointer) -> Result<Bytes> {
        let bytes = self.space().read(pointer.extent, |name| view.value_block(name))?;
        if codec::checksum(&bytes) != pointer.checksum {
            return Err(self.space().damage(pointer.extent, "a value fails its checksum"));
        }
        if !pointer.compressed {
            return Ok(bytes.into());
        }
        let unpacked = codec::decompress(&bytes, MAX_VALUE_BYTES).map(Bytes::from);
        unpacked
            .ok_or_else(|| self.space().damage(pointer.extent, "a compressed value is malformed"))
    }
}

impl Reader<'_> {
    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(self.get_with_sequence(key)?.map(|(value, _)| value))
    }

    #[inline]
    pub(crate) fn get_with_sequence(&self, key: &[u8]) -> Result<Option<(Bytes, u64)>> {
        // A large value may wait for flash, so it is read once the table's blocks are let go.
        let found = self.find(key, |Entry { sequence, value, .. }| {
            let small = if let Body::Inline(bytes) = value.body { bytes } else { &[] };
            Ok((Bytes::from(small), value.pointer(), sequence))
        })?;
        Ok(match found {
            Some((_, Some(large), sequence)) => {
                if let Some(place) = self.engine.locate(self.view, &large) {
                    prefetch_bytes(place.start, place.len());
                }
                Some((self.engine.large_value(self.view, large)?, sequence))
            }
            Some((small, None, sequence)) => Some((small, sequence)),
            None => None,
        })
    }

    /// The sequence number that wrote the key's value. Reads no large value.
    pub(crate) fn sequence_of(&self, key: &[u8]) -> Result<Option<u64>> {
        self.find(key, |entry| Ok(entry.sequence))
    }

    /// Calls `found` with the newest version of `key`, if that is live.
    #[inline]
    fn find<T>(&self, key: &[u8], found: impl Fn(Entry<'_>) -> Result<T>) -> Result<Option<T>> {
        let if_live =
            |entry: Entry<'_>| if self.is_live(&entry) { found(entry).map(Some) } else { Ok(None) };
        let hash = key::hash(key);
        // The memtables' hash tables and the tables' filters all miss the processor's cache at once.
        self.view.memtables().for_each(|memtable| memtable.prefetch(hash));
        let mut tables = SmallVec::<[_; 12]>::new();
        for part in self.view.version.runs().filter_map(|run| run.part_for(key)) {
            part.table.prefetch_filter(hash);
            tables.push(&part.table);
        }
        for memtable in self.view.memtables() {
            if let Some(entry) = memtable.get(key, hash, self.point.sequence) {
                return if_live(entry);
            }
        }
        self.engine.count_probes(self.view, 1);
        for table in tables {
            if let Some(outcome) = table.get(&self.engine.tables, (key, hash), if_live)? {
                return Ok(outcome);
            }
        }
        Ok(None)
    }

    #[inline]
    fn is_live(&self, entry: &Entry<'_>) -> bool {
        let mut is_hidden = false;
        self.view.range_tombstones(self.point, |spans| {
            is_hidden |= spans.hiding(entry.key, entry.sequence).is_some();
        });
        !is_hidden
            && entry
                .value
                .is_live(|| self.now_ms.unwrap_or_else(|| self.engine.now_ms(&self.view.version)))
    }
}

//! Point reads, and the fixed views that snapshots and scans read.

use std::ops::Range;
use std::sync::Arc;

use flashblox::Process;
use smallvec::SmallVec;

use super::view::View;
use super::{Engine, damage};
use crate::bytes::Bytes;
use crate::codec;
use crate::error::Result;
use crate::key;
use crate::memtable::ReadPoint;
use crate::prefetch::prefetch_bytes;
use crate::range_tombstones::RangeTombstones;
use crate::storage::Space;
use crate::value::{Body, Entry, EntryId, MAX_VALUE_BYTES, Pointer};

const PROBES_PER_NOTICE: u64 = 1 << 16;

/// The whole store at one time. It reads the same for as long as it is held.
#[derive(Clone)]
pub(crate) struct ReadView {
    pub(super) view: Arc<View>,
    pub(super) point: ReadPoint,
    pub(crate) now_ms: u64,
    process: Process,
}

impl Drop for ReadView {
    #[inline]
    fn drop(&mut self) {
        // Letting go of the last view takes locks, which in a forked child may be held for good.
        if !self.process.is_current() {
            std::mem::forget(self.view.clone());
        }
    }
}

/// A borrowed `ReadView`. A single read makes one without touching a shared reference count.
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

impl Engine {
    pub(crate) fn read_view(&self) -> ReadView {
        let view = self.context.versions.held_view();
        let (point, now_ms) = (self.read_point(&view), self.context.now_ms());
        ReadView { view, point, now_ms, process: self.process }
    }

    /// In a forked child it takes no lock, and the read that follows fails.
    #[inline]
    fn read_point(&self, view: &View) -> ReadPoint {
        if self.process.is_current() {
            return view.active.read_point();
        }
        ReadPoint { sequence: 0, range_tombstones: RangeTombstones::default() }
    }

    /// Reads the newest data.
    #[inline]
    pub(crate) fn read<T>(&self, read: impl FnOnce(Reader<'_>) -> T) -> T {
        let view = self.context.versions.view();
        read(Reader { engine: self, view: &view, point: &self.read_point(&view), now_ms: None })
    }

    /// Notes a read that costs `probes` in each run of level 0, and now and then says so.
    #[inline]
    pub(super) fn count_probes(&self, view: &View, probes: u64) {
        let probes = probes * view.version.level_0().len() as u64;
        if probes > 0 && self.context.counts.level_0_probes.add(probes) % PROBES_PER_NOTICE < probes
        {
            self.context.work.notify_all();
        }
    }
}

impl View {
    /// Readies the block in which a large value starts. If that is mapped, gives the value's
    /// addresses in it.
    #[inline]
    pub(super) fn locate(&self, pointer: &Pointer, block_bytes: u64) -> Option<Range<usize>> {
        let piece = pointer.extent.pieces(block_bytes).next()?;
        let (block, address) = self.value_block(piece.block)?;
        block.prefetch_handle();
        let start = address? + piece.offset as usize;
        Some(start..start + piece.bytes as usize)
    }

    #[inline]
    pub(super) fn large_value(&self, space: &Space, pointer: Pointer) -> Result<Bytes> {
        let bytes = space.read(pointer.extent, |name| Some(self.value_block(name)?.0))?;
        if codec::checksum(&bytes) != pointer.checksum {
            return Err(space.damage(pointer.extent, "a value fails its checksum"));
        }
        if !pointer.compressed {
            return Ok(bytes.into());
        }
        let unpacked = codec::decompress(&bytes, MAX_VALUE_BYTES).map(Bytes::from);
        unpacked.ok_or_else(|| space.damage(pointer.extent, "a compressed value is malformed"))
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
            (Bytes::from(small), value.pointer(), sequence)
        })?;
        Ok(match found {
            Some((_, Some(large), sequence)) => {
                let space = self.engine.context.space();
                if let Some(place) = self.view.locate(&large, space.block_bytes) {
                    prefetch_bytes(place.start, place.len());
                }
                let value = self.view.large_value(space, large);
                Some((
                    value.inspect_err(|error| self.engine.bad_values.note(key, sequence, error))?,
                    sequence,
                ))
            }
            Some((small, None, sequence)) => Some((small, sequence)),
            None => None,
        })
    }

    /// The sequence number that wrote the key's value. Reads no large value.
    pub(crate) fn sequence_of(&self, key: &[u8]) -> Result<Option<u64>> {
        self.find(key, |entry| entry.sequence)
    }

    /// Which entry has the key's value.
    pub(super) fn entry_id_of(&self, key: &[u8]) -> Result<Option<EntryId>> {
        self.find(key, |entry| entry.id())
    }

    /// When the key's value expires, if it has one that does.
    pub(crate) fn expiry_of(&self, key: &[u8]) -> Result<Option<u64>> {
        Ok(self.find(key, |entry| entry.value.expires_ms)?.flatten())
    }

    /// Calls `found` with the newest version of `key`, if that is live.
    #[inline]
    fn find<T>(&self, key: &[u8], found: impl Fn(Entry<'_>) -> T) -> Result<Option<T>> {
        let (Reader { engine, view, point, .. }, version) = (self, &self.view.version);
        engine.check_process()?;
        let now_ms = || self.now_ms.unwrap_or_else(|| engine.context.now_ms());
        let if_live = |entry: Entry<'_>, hidden_through: u64| {
            let is_live =
                entry.sequence > hidden_through && entry.is_live(version.expiry_floor, now_ms);
            is_live.then(|| found(entry))
        };
        let hidden_by = |set: &RangeTombstones| set.containing(key).map_or(0, |it| it.sequence);

        let _pin = engine.context.tables.pin();
        // The memtables' hash tables and the tables' filters all miss the processor's cache at once.
        let (memtable_hash, hash) = (engine.memtable_parts.hasher.hash(key), key::hash(key));
        view.memtables().for_each(|memtable| memtable.prefetch(memtable_hash));
        let mut parts = SmallVec::<[_; 16]>::new();
        for part in version.runs.iter().filter_map(|run| run.parts.containing(key)) {
            part.table.prefetch_filter(hash);
            parts.push(part);
        }

        let mut hidden_through = hidden_by(&point.range_tombstones);
        if let Some(entry) = view.active.get(key, memtable_hash, point.sequence) {
            return Ok(if_live(entry, hidden_through));
        }
        for memtable in view.memtables().skip(1) {
            hidden_through = hidden_through.max(hidden_by(&memtable.read_point().range_tombstones));
            if let Some(entry) = memtable.get(key, memtable_hash, point.sequence) {
                return Ok(if_live(entry, hidden_through));
            }
        }
        engine.count_probes(view, 1);
        hidden_through = hidden_through.max(hidden_by(&version.listed_tombstones));
        let tables = &engine.context.tables;
        let in_sound_tables = |mut hidden_through: u64| -> Result<Option<T>> {
            for part in &parts {
                hidden_through = hidden_through.max(part.hidden_through(tables, key)?);
                if part.summary().max_sequence > hidden_through
                    && part.table.may_contain(tables, hash)?
                    && let Some(outcome) =
                        part.table.get(tables, key, |it| if_live(it, hidden_through))?
                {
                    return Ok(outcome);
                }
            }
            Ok(None)
        };
        if version.losses.is_empty() {
            match in_sound_tables(hidden_through) {
                Err(error) if error.is_damage() => {}
                outcome => return outcome,
            }
        }
        damage::find_in_tables(tables, version, (key, hidden_through), if_live)
    }
}

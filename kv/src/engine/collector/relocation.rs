//! Copies live values to the head of the moved values, in key order, and repoints their keys.
//!
//! The new pointers enter level 0 with their old sequence numbers, so no transaction sees a change.

use std::sync::atomic::Ordering::Relaxed;

use super::block_scan::Windows;
use crate::engine::Context;
use crate::engine::run_writer::{RunWriter, sync_tables};
use crate::error::Result;
use crate::key::Span;
use crate::storage::{BlockName, BlockSet, EarlySync, Extent, Stream, StreamWriter, frame};
use crate::tree::{Edit, Probe, SortedKeys, Version};
use crate::value::{Body, Entry, Pointer, Value};

/// Values are gathered, and long ones are copied, in pieces of this size.
const STAGED_BYTES: u64 = 256 << 10;

/// Key order is no order in the blocks, so values are asked for this far ahead.
const PREFETCHED_VALUES: usize = 3;

/// A counted pointer into a block that is being cleaned.
pub(super) struct Move {
    pub(super) key_number: usize,
    sequence: u64,
    expires_ms: Option<u64>,
    old: Pointer,
    /// Where the value is, or was copied to. `None` if it is dead, and needs only a tombstone.
    place: Option<Extent>,
}

impl Move {
    /// The move of a key's newest entry, if that points into a victim.
    #[inline]
    pub(super) fn of(
        entry: &Entry<'_>,
        (version, now_ms): (&Version, u64),
        is_victim: impl Fn(&Extent) -> bool,
        key_number: impl FnOnce() -> usize,
    ) -> Option<Move> {
        let old = entry.value.pointer().filter(|pointer| is_victim(&pointer.extent))?;
        let place = entry.is_live(version.expiry_floor, || now_ms).then_some(old.extent);
        let (sequence, expires_ms) = (entry.sequence, entry.value.expires_ms);
        Some(Move { key_number: key_number(), sequence, expires_ms, old, place })
    }

    /// What it copies, and its own memory.
    pub(super) fn bytes(&self) -> u64 {
        self.place.map_or(0, |extent| extent.bytes) + size_of::<Move>() as u64
    }
}

pub(super) struct Relocation<'a> {
    pub(super) context: &'a Context,
    /// The version in which the moves were found.
    pub(super) version: &'a Version,
    pub(super) keys: SortedKeys,
    /// In key order.
    pub(super) moves: Vec<Move>,
    /// Blocks into which no counted pointer leads once these have moved.
    pub(super) emptied: Vec<BlockName>,
}

impl Relocation<'_> {
    pub(super) fn run(mut self, stream: &mut StreamWriter, windows: &Windows) -> Result<()> {
        if self.moves.is_empty() && self.emptied.is_empty() {
            return Ok(());
        }
        self.heed_range_tombstones(self.version)?;
        let mut early_sync = EarlySync::from(stream.address());
        let written = self.copy_values(stream, windows, &mut early_sync)?;
        // Flushes and compactions need the editor too, so it is not held through this wait.
        early_sync.finish()?;
        self.context.space().sync(written.values())?;
        self.commit(&written)
    }

    /// Gives up the values that a range tombstone hides.
    fn heed_range_tombstones(&mut self, version: &Version) -> Result<()> {
        let mut probe = Probe::new(&self.context.tables, &version.runs);
        for moved in &mut self.moves {
            if moved.sequence <= probe.hidden_through(self.keys.get(moved.key_number))? {
                moved.place = None;
            }
        }
        Ok(())
    }

    /// Drops the moves whose entries a flush or a compaction has replaced meanwhile.
    fn catch_up_with(&mut self, version: &Version) -> Result<()> {
        let added_runs = version.runs_added_to(self.version);
        if added_runs.is_some_and(<[_]>::is_empty) {
            return Ok(());
        }
        let wanted = Vec::from_iter(self.moves.iter().map(|moved| moved.key_number));
        let mut newest = vec![None; wanted.last().map_or(0, |last| last + 1)];
        let runs = added_runs.unwrap_or(&version.runs);
        self.keys.newest((&self.context.tables, runs), wanted, |number, entry| {
            newest[number] = Some(entry?.value.pointer());
            Ok(())
        })?;
        self.moves.retain(|moved| match newest[moved.key_number] {
            Some(pointer) => pointer == Some(moved.old),
            None => added_runs.is_some(),
        });
        self.heed_range_tombstones(version)
    }

    /// The checksums stay in the pointers, so a damaged value is as damaged after the move.
    fn copy_values(
        &mut self,
        stream: &mut StreamWriter,
        windows: &Windows,
        early_sync: &mut EarlySync,
    ) -> Result<BlockSet> {
        let (space, start) = (self.context.space(), stream.address());
        let find = |name| self.version.value_block(name).map(|value| &value.block);
        let (mut written, mut staged) = (BlockSet::new(), Vec::new());
        for index in 0..self.moves.len() {
            if let Some(coming) = self.moves.get(index + PREFETCHED_VALUES)
                && let Some(piece) = coming.old.extent.pieces(space.block_bytes).next()
            {
                self.version.value_block(piece.block).inspect(|block| block.prefetch(piece));
            }
            let Move { key_number, place: Some(place), .. } = &mut self.moves[index] else {
                continue;
            };
            frame::encode(self.keys.get(*key_number), place.bytes, &mut staged);
            let address = stream.address() + staged.len() as u64;
            for offset in (0..place.bytes).step_by(STAGED_BYTES as usize) {
                let bytes = STAGED_BYTES.min(place.bytes - offset);
                let piece = Extent { address: place.address + offset, bytes, ..*place };
                match windows.get(piece, space.block_bytes) {
                    Some(bytes) => staged.extend_from_slice(bytes),
                    None => _ = space.read_what_is_left(piece, find, &mut staged)?,
                }
                if staged.len() as u64 >= STAGED_BYTES {
                    stream.append(space, &staged, &mut written)?;
                    staged.clear();
                    early_sync.keep_up(space, &written, stream.address())?;
                }
            }
            (place.stream, place.address) = (Stream::MOVED_VALUES, address);
        }
        stream.append(space, &staged, &mut written)?;
        self.context.counts.background_bytes.fetch_add(stream.address() - start, Relaxed);
        stream.pad(space)?;
        Ok(written)
    }

    fn commit(mut self, written: &BlockSet) -> Result<()> {
        let mut stream = self.context.level_0_stream.lock();
        let editor = self.context.versions.edit();
        let (version, mut tally) = (editor.version(), editor.books.ledger.tally());
        self.catch_up_with(version)?;
        let Relocation { context, keys, moves, emptied, .. } = self;
        let mut run = RunWriter::new(context, &mut stream, &version.runs);
        for Move { key_number, sequence, expires_ms, old, place } in &moves {
            let key = keys.get(*key_number);
            tally.charge(key, old);
            let mut value = Value::TOMBSTONE;
            if let Some(pointer) = place.map(|extent| Pointer { extent, ..*old }) {
                tally.add(key, &pointer, |name| written.get(&name));
                value = Value { body: Body::Pointer(pointer), expires_ms: *expires_ms };
            }
            run.add(&Entry { key, sequence: *sequence, value })?;
        }
        let parts = run.finish(&Span::everything().end)?;
        sync_tables(context, &mut stream, &parts)?;
        drop(stream);

        emptied.into_iter().for_each(|name| tally.write_off(name));
        let mut edit = Edit { ledger: Some(tally.finish()), ..Edit::default() };
        edit.add(editor.newest_run_id(), parts);
        context.commit(editor, edit)
    }
}

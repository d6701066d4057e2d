//! Copies live values to the head of the moved values, in key order, and repoints their keys.
//!
//! The new pointers enter level 0 with their old sequence numbers, so no transaction sees a change.

use std::sync::atomic::Ordering::Relaxed;

use super::block_scan::Windows;
use crate::engine::Context;
use crate::engine::run_writer::{RunWriter, sync_tables};
use crate::error::Result;
use crate::key::{Key, Span};
use crate::storage::{BlockName, BlockSet, Extent, Stream, StreamWriter, frame};
use crate::tree::{Edit, Probe, Version};
use crate::value::{Body, Entry, Pointer, Value};

/// Values are gathered, and long ones are copied, in pieces of this size.
const STAGED_BYTES: u64 = 256 << 10;

/// Key order is no order in the blocks, so values are asked for this far ahead.
const PREFETCHED_VALUES: usize = 3;

/// A counted pointer into a block that is being cleaned.
pub(super) struct Move {
    key: Key,
    sequence: u64,
    expires_ms: Option<u64>,
    old: Pointer,
    /// Where the value is, or was copied to. `None` if it is dead, and needs only a tombstone.
    place: Option<Extent>,
}

impl Move {
    /// The move of the newest entry of a key, if it points into a victim.
    #[inline]
    pub(super) fn of(
        entry: &Entry<'_>,
        (version, now_ms, block_bytes): (&Version, u64, u64),
        is_victim: impl Fn(BlockName) -> bool,
    ) -> Option<Move> {
        let old = entry.value.pointer()?;
        old.extent.pieces(block_bytes).find(|piece| is_victim(piece.block))?;
        let place = entry.is_live(version.expiry_floor, || now_ms).then_some(old.extent);
        let Entry { key, sequence, value: Value { expires_ms, .. } } = *entry;
        Some(Move { key: key.into(), sequence, expires_ms, old, place })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.place.map_or(0, |extent| extent.bytes) + (size_of::<Move>() + self.key.len()) as u64
    }

    /// Gives up the value if a range tombstone of the probed runs hides it.
    fn heed_range_tombstones(&mut self, probe: &mut Probe<'_>) -> Result<()> {
        if self.sequence <= probe.hidden_through(&self.key)? {
            self.place = None;
        }
        Ok(())
    }
}

pub(super) struct Relocation<'a> {
    pub(super) context: &'a Context,
    /// The version in which the moves were found.
    pub(super) version: &'a Version,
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
        let mut probe = Probe::new(&self.context.tables, &self.version.runs);
        self.moves.iter_mut().try_for_each(|it| it.heed_range_tombstones(&mut probe))?;
        let written = self.copy_values(stream, windows)?;
        self.commit(&written)
    }

    /// The checksums stay in the pointers, so a damaged value is as damaged after the move.
    fn copy_values(&mut self, stream: &mut StreamWriter, windows: &Windows) -> Result<BlockSet> {
        let (space, start) = (self.context.space(), stream.address());
        let find = |name| self.version.value_block(name).map(|value| &value.block);
        let (mut written, mut staged) = (BlockSet::new(), Vec::new());
        for index in 0..self.moves.len() {
            if let Some(coming) = self.moves.get(index + PREFETCHED_VALUES)
                && let Some(piece) = coming.old.extent.pieces(space.block_bytes).next()
            {
                self.version.value_block(piece.block).inspect(|block| block.prefetch(piece));
            }
            let Move { key, place: Some(place), .. } = &mut self.moves[index] else { continue };
            frame::encode(key, place.bytes, &mut staged);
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
                }
            }
            (place.stream, place.address) = (Stream::MOVED_VALUES, address);
        }
        stream.append(space, &staged, &mut written)?;
        self.context.counts.background_bytes.fetch_add(stream.address() - start, Relaxed);
        stream.pad(space)?;
        space.sync(written.values())?;
        Ok(written)
    }

    fn commit(self, written: &BlockSet) -> Result<()> {
        let Relocation { context, version: found_in, moves, emptied } = self;
        let mut stream = context.level_0_stream.lock();
        let editor = context.versions.edit();
        let (version, mut tally) = (editor.version(), editor.books.ledger.tally());
        let mut newest = Probe::new(&context.tables, &version.runs);
        let mut run = RunWriter::new(context, &mut stream, &version.runs);
        for mut moved in moves {
            // A flush or a compaction may have replaced the entry meanwhile.
            if version.number != found_in.number {
                if newest.counted_pointer(&moved.key)? != Some(moved.old) {
                    continue;
                }
                moved.heed_range_tombstones(&mut newest)?;
            }
            let Move { key, sequence, expires_ms, old, place } = &moved;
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

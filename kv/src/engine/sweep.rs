//! Cleaning of value blocks.
//!
//! A sweep walks the whole tree, a step at a time. It counts the live bytes of every value block
//! exactly, and copies the live values out of the blocks that the sweep before it found emptiest.
//! The copies enter level 0 with their old sequence numbers. Blocks with nothing live are freed.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::{FxHashMap, FxHashSet};

use super::Engine;
use super::run_writer::RunWriter;
use crate::error::Result;
use crate::key::{Key, Span};
use crate::storage::{BlockName, BlockSet, Extent, Stream, StreamWriter};
use crate::tree::{Merge, Run, Version};
use crate::value::{Body, Entry, Pointer, Value};

/// Values this close together are read at once.
const READ_GAP_BYTES: u64 = 8 << 10;
const READ_BYTES: u64 = 512 << 10;

#[derive(Clone, Copy, Default)]
struct Usage {
    live_bytes: u64,
    /// What emptying the block would copy. A value that crosses blocks is copied whole.
    copy_bytes: u64,
}

/// A block that is partly dead.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub(super) name: BlockName,
    pub(super) dead_bytes: u64,
    pub(super) copy_bytes: u64,
}

impl Candidate {
    /// Whether cleaning copies at most `ratio` bytes for each that it frees.
    pub(super) fn is_worth(&self, ratio: u64) -> bool {
        self.copy_bytes <= self.dead_bytes.saturating_mul(ratio)
    }
}

/// What a finished sweep found.
pub(super) struct Census {
    /// The best first.
    pub(super) candidates: Vec<Candidate>,
    /// The share of the tables' entries, by weight, that is dead.
    pub(super) dead_table_share: f64,
}

pub(super) struct Sweep {
    remaining: Span,
    /// Only blocks that were complete at the start: no new pointer can lead into those.
    usage: FxHashMap<BlockName, Usage>,
    victims: FxHashSet<BlockName>,
    now_ms: u64,
    garbage_bytes_at_start: u64,
    weight_at_start: u64,
    live_weight: u64,
}

/// A live value in a victim.
struct Move {
    key: Key,
    sequence: u64,
    expires_ms: Option<u64>,
    pointer: Pointer,
}

/// Routine cleaning copies at most this many bytes for each that it frees.
pub(super) const ROUTINE_COPY_RATIO: u64 = 7;

impl Engine {
    pub(super) fn begin_sweep(&self, moved: &StreamWriter, victims: FxHashSet<BlockName>) -> Sweep {
        let version = self.version();
        let is_complete = |name: &BlockName| {
            let open_address = if name.stream() == Stream::LOG {
                version.flushed.address
            } else {
                moved.address()
            };
            name.serial() < open_address / self.space().block_bytes
        };
        let complete = version.value_blocks.keys().copied().filter(is_complete);
        Sweep {
            remaining: Span::everything(),
            usage: complete.map(|name| (name, Usage::default())).collect(),
            victims,
            now_ms: self.now_ms(&version),
            garbage_bytes_at_start: version.garbage_bytes,
            weight_at_start: version
                .parts()
                .map(|part| part.summary().weight)
                .fold(0, u64::saturating_add),
            live_weight: 0,
        }
    }

    /// Gives the census if this was the last step. After an error the sweep must be given up.
    pub(super) fn sweep_step(
        &self,
        sweep: &mut Sweep,
        moved: &mut StreamWriter,
    ) -> Result<Option<Census>> {
        let version = self.version();
        let mut moves = self.visit(&version, sweep)?;
        let written = self.copy_values(&version, &mut moves, moved)?;
        let run = self.write_pointers(&version, &moves)?;
        let census = sweep.remaining.is_empty().then(|| self.census(sweep));
        if moves.is_empty() && census.is_none() {
            return Ok(None);
        }

        let block_bytes = self.space().block_bytes;
        self.install(|newest| {
            // Compaction is not running, so whatever is new in level 0 is a flush, and is newer.
            newest.level_0.insert(newest.level_0.len() - version.level_0.len(), run);
            for piece in moves.iter().flat_map(|moved| moved.pointer.extent.pieces(block_bytes)) {
                newest.add_live_bytes(&written[&piece.block], piece.bytes);
            }
            if let Some(census) = &census {
                sweep.record(census, newest);
            }
        })?;
        if census.is_some() {
            let freed = sweep.usage.values().filter(|usage| usage.live_bytes == 0).count();
            self.counts.blocks_cleaned.fetch_add(freed as u64, Relaxed);
            tracing::debug!(victims = sweep.victims.len(), freed, "cleaned value blocks");
        }
        Ok(census)
    }

    /// Counts the next stretch of keys, and gives those whose values must move.
    fn visit(&self, version: &Version, sweep: &mut Sweep) -> Result<Vec<Move>> {
        let (block_bytes, buffer_bytes) = (self.space().block_bytes, self.sizes.write_buffer_bytes);
        let mut merge = Merge::of_runs(
            &self.tables,
            version.runs(),
            &version.range_tombstones,
            &sweep.remaining,
        )?;
        let (mut moves, mut moves_bytes, mut visited_weight) = (Vec::new(), 0, 0);
        sweep.remaining.start = loop {
            let Some(entry) = merge.entry()? else { break sweep.remaining.end.clone() };
            if moves_bytes >= buffer_bytes / 2 || visited_weight >= 4 * buffer_bytes {
                break Key::from_slice(entry.key);
            }
            visited_weight += entry.weight();
            let is_live = entry.value.is_live(|| sweep.now_ms);
            sweep.live_weight += if is_live { entry.weight() } else { 0 };
            if let Some(pointer) = entry.value.pointer().filter(|_| is_live) {
                let pieces = || pointer.extent.pieces(block_bytes);
                if pieces().any(|piece| sweep.victims.contains(&piece.block)) {
                    let Entry { key, sequence, value: Value { expires_ms, .. } } = entry;
                    moves_bytes += (size_of::<Move>() + key.len()) as u64;
                    // Closing waits for the step under way, so its copying is bounded too.
                    visited_weight += 2 * pointer.extent.bytes;
                    moves.push(Move { key: Key::from_slice(key), sequence, expires_ms, pointer });
                } else {
                    for piece in pieces() {
                        if let Some(usage) = sweep.usage.get_mut(&piece.block) {
                            usage.live_bytes += piece.bytes;
                            usage.copy_bytes += pointer.extent.bytes;
                        }
                    }
                }
            }
            merge.advance(&self.tables)?;
        };
        Ok(moves)
    }

    /// Copies in the order of the medium, and repoints `moves`. The checksums stay in the
    /// pointers, so a damaged value is as damaged after the move, and does not stop cleaning.
    fn copy_values(
        &self,
        version: &Version,
        moves: &mut [Move],
        stream: &mut StreamWriter,
    ) -> Result<BlockSet> {
        let space = self.space();
        let mut extents: Vec<&mut Extent> =
            moves.iter_mut().map(|moved| &mut moved.pointer.extent).collect();
        extents.sort_unstable_by_key(|extent| (extent.stream, extent.address));
        let (mut written, mut rest) = (BlockSet::new(), &mut extents[..]);
        while let Some(first) = rest.first() {
            let mut together = **first;
            let joins = |next: &&&mut Extent| {
                let is_near = next.stream == together.stream
                    && next.address <= together.end() + READ_GAP_BYTES
                    && next.address / space.block_bytes == together.address / space.block_bytes
                    && next.end() <= together.address + READ_BYTES;
                if is_near {
                    together.bytes = together.bytes.max(next.end() - together.address);
                }
                is_near
            };
            let count = 1 + rest[1..].iter().take_while(joins).count();
            let group;
            (group, rest) = rest.split_at_mut(count);

            let mut bytes = space
                .read(together, |name| version.value_blocks.get(&name).map(|value| &value.block))?;
            let mut packed = 0;
            for extent in group.iter_mut() {
                let start = (extent.address - together.address) as usize;
                if start < packed {
                    return Err(space.damage(**extent, "two keys point to the same bytes"));
                }
                bytes.copy_within(start..start + extent.bytes as usize, packed);
                extent.address = packed as u64;
                packed += extent.bytes as usize;
            }
            let copy = stream.append(space, &bytes[..packed], &mut written)?;
            self.counts.background_bytes.fetch_add(copy.bytes, Relaxed);
            for extent in group {
                (extent.stream, extent.address) = (copy.stream, copy.address + extent.address);
            }
        }
        stream.pad(space)?;
        space.sync(written.values())?;
        Ok(written)
    }

    fn write_pointers(&self, version: &Version, moves: &[Move]) -> Result<Arc<Run>> {
        let mut stream = self.level_0_stream.lock();
        let mut run = RunWriter::new(self, &mut stream, version.flushed.sequence);
        for Move { key, sequence, expires_ms, pointer } in moves {
            let value = Value { body: Body::Pointer(*pointer), expires_ms: *expires_ms };
            run.add(&Entry { key, sequence: *sequence, value })?;
        }
        Ok(Run::new(self.new_id(), run.finish()?))
    }

    fn census(&self, sweep: &Sweep) -> Census {
        let candidate = |(name, usage): (&BlockName, &Usage)| {
            let dead_bytes = self.space().block_bytes.saturating_sub(usage.live_bytes);
            let candidate = Candidate { name: *name, dead_bytes, copy_bytes: usage.copy_bytes };
            (usage.live_bytes > 0 && dead_bytes > 0).then_some(candidate)
        };
        let mut candidates: Vec<_> = sweep.usage.iter().filter_map(candidate).collect();
        candidates.sort_by_key(|block| {
            (Reverse((block.dead_bytes << 20) / block.copy_bytes), block.name)
        });
        let live_share = sweep.live_weight as f64 / sweep.weight_at_start.max(1) as f64;
        Census {
            candidates,
            dead_table_share: if sweep.weight_at_start == 0 { 0.0 } else { 1.0 - live_share },
        }
    }
}

impl Sweep {
    /// Puts exact counts in place of the estimates, and lets go of blocks with nothing live.
    fn record(&self, census: &Census, version: &mut Version) {
        Arc::make_mut(&mut version.value_blocks).retain(|name, block| {
            block.live_bytes =
                self.usage.get(name).map_or(block.live_bytes, |usage| usage.live_bytes);
            block.live_bytes > 0
        });
        let worthwhile =
            census.candidates.iter().filter(|block| block.is_worth(ROUTINE_COPY_RATIO));
        let flushed_since = version.garbage_bytes.saturating_sub(self.garbage_bytes_at_start);
        version.garbage_bytes =
            flushed_since + worthwhile.map(|block| block.dead_bytes).sum::<u64>();
        version.census_ms = self.now_ms;
        version.expiry_horizon_ms = version.expiry_horizon_ms.max(self.now_ms);
    }
}

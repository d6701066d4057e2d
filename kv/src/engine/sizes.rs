//! The sizes and thresholds of the engine, all derived from the write buffer and the device.

use std::sync::atomic::Ordering::Relaxed;

use super::{Engine, View};
use crate::storage::{LAST_BLOCKS, Space};
use crate::tree::Version;

/// Memtables that wait for their flush hold at most this many write buffers of memory.
pub(super) const MAX_FROZEN_BUFFERS: u64 = 2;

/// And this many of log. Large values take little memory, so a burst of them can outrun the disk.
pub(super) const MAX_UNFLUSHED_LOG_BUFFERS: u64 = 12;

/// Level 0 is compacted at the first of these counts of runs, slows writers from the second, and
/// is a backlog of one at the third.
pub(super) const LEVEL_0_RUNS: [usize; 3] = [6, 10, 17];

/// A level is pushed down when the one below is less than this many times its size.
pub(super) const LEVEL_RATIO: u64 = 6;

/// A level is added on top when level 0 would be merged into this many times its own size.
pub(super) const NEW_LEVEL_RATIO: u64 = 16;

/// Background work keeps a block open for each of level 0, the other levels and moved values.
const OPEN_BLOCKS: u64 = 3;

const MIN_WRITE_BUFFER_BYTES: u64 = 4 << 10;
const MAX_WRITE_BUFFER_BYTES: u64 = 1 << 30;

pub(super) struct Sizes {
    pub(super) write_buffer_bytes: u64,
    pub(super) table_bytes: u64,
    /// A compaction makes its output durable after this much.
    pub(super) step_bytes: u64,
    /// The backlog is looked at once for this many bytes of log.
    pub(super) pacing_bytes: u64,
}

impl Sizes {
    pub(super) fn new(write_buffer_bytes: u64, space: &Space) -> Sizes {
        let write_buffer_bytes = write_buffer_bytes
            .min(space.capacity_bytes() / 32)
            .clamp(MIN_WRITE_BUFFER_BYTES, MAX_WRITE_BUFFER_BYTES);
        Sizes {
            write_buffer_bytes,
            table_bytes: (write_buffer_bytes / 8).clamp(2 << 10, 16 << 20),
            step_bytes: write_buffer_bytes / 2,
            pacing_bytes: write_buffer_bytes / 64,
        }
    }

    /// How much log one memtable covers. A large store flushes less often; its replay is longer.
    pub(super) fn log_bytes(&self, stored_bytes: u64) -> u64 {
        (stored_bytes / 48).clamp(self.write_buffer_bytes, 4 * self.write_buffer_bytes)
    }
}

/// The free blocks that must be left after a write.
pub(super) struct Reserve {
    /// Enough for flushes, compaction and cleaning.
    pub(super) after_removal: u64,
    /// That, and room for removals.
    pub(super) after_insert: u64,
}

impl Engine {
    pub(super) fn stored_bytes(&self, version: &Version) -> u64 {
        version.stored_bytes(self.space().block_bytes)
    }

    pub(super) fn reserve(&self, view: &View) -> Reserve {
        let block_bytes = self.space().block_bytes;
        let unflushed_bytes = view.memtable_bytes();
        // A step's inputs are freed by whole tables, so its output can run ahead of them.
        let step_bytes =
            (view.version.table_bytes() + unflushed_bytes).min(2 * self.sizes.step_bytes);
        let share_bytes = self.stored_bytes(&view.version) / 128;
        // A store with next to nothing in it only ever flushes.
        let open_blocks = (1 + self.stored_bytes(&view.version) / block_bytes / 2).min(OPEN_BLOCKS);
        let after_removal = LAST_BLOCKS
            + open_blocks
            + (unflushed_bytes + step_bytes.max(share_bytes)) / block_bytes;
        Reserve { after_removal, after_insert: after_removal + 1 + share_bytes / block_bytes }
    }

    /// How much one sweep may copy. It takes that much more space until it ends.
    pub(super) fn copy_budget(&self, version: &Version) -> u64 {
        let (space, stored_bytes) = (self.space(), self.stored_bytes(version));
        let wanted_bytes = match self.short_of_space.load(Relaxed) {
            true => stored_bytes / 128,
            false => {
                (stored_bytes / 20).max(self.sizes.write_buffer_bytes).min(space.free_bytes() / 2)
            }
        };
        wanted_bytes.max(space.block_bytes)
    }

    /// Cleaning starts above this much garbage: a seventh of the store, or less as the device fills.
    pub(super) fn garbage_allowance(&self, version: &Version) -> u64 {
        let stored_bytes = self.stored_bytes(version);
        let least_bytes = (2 * self.space().block_bytes).max(self.sizes.table_bytes);
        (self.space().free_bytes() / 2).clamp(stored_bytes / 32, stored_bytes / 7).max(least_bytes)
    }
}

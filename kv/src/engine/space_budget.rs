//! What the engine knows of its room: whether it is short, and how fast garbage is being made.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::Context;
use super::space_policy::{KEY_COPIES_IN_A_STEP, Reserve, Usage};
use super::view::View;
use crate::error::Result;

/// A store counts as busy for this long after writers have filled a memtable.
const BUSY_NS: u64 = 3_000_000_000;

#[derive(Default)]
pub(super) struct SpaceBudget {
    /// The last attempt to set space aside, or to take a block, failed.
    is_short: AtomicBool,
    busy_until_ns: AtomicU64,
    /// The dead values that the last flush made, for each hundred bytes of its log.
    dead_percent: AtomicU64,
    /// Of the keys that this opening has put in tables.
    longest_key_bytes: AtomicU64,
}

impl SpaceBudget {
    #[inline]
    pub(super) fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    pub(super) fn note_shortage(&self) {
        self.is_short.store(true, Relaxed);
    }

    pub(super) fn note_busy(&self, now_ns: u64) {
        self.busy_until_ns.store(now_ns + BUSY_NS, Relaxed);
    }

    pub(super) fn note_rest(&self) {
        self.busy_until_ns.store(0, Relaxed);
    }

    #[inline]
    pub(super) fn note_key(&self, key: &[u8]) {
        if key.len() as u64 > self.longest_key_bytes.load(Relaxed) {
            self.longest_key_bytes.store(key.len() as u64, Relaxed);
        }
    }

    pub(super) fn note_flush(&self, logged_bytes: u64, dead_bytes: u64) {
        self.dead_percent.store((100 * dead_bytes / logged_bytes.max(1)).min(100), Relaxed);
    }
}

impl Context {
    pub(super) fn usage(&self, view: &View) -> Usage {
        let (version, total) = (&view.version, view.version.total());
        let upper_runs = version.runs.iter().rev().skip(1);
        Usage {
            front_bytes: upper_runs.map(|run| run.total().bytes.min(self.sizes.table_bytes)).sum(),
            table_bytes: total.bytes,
            table_slack_bytes: self.versions.table_slack_bytes(),
            garbage: total.garbage,
            value_log_bytes: version.value_blocks.total() * self.sizes.block_bytes,
            values: version.values,
            coming_dead_bytes: view.logged_bytes() * self.budget.dead_percent.load(Relaxed) / 100,
            longest_key_bytes: self.budget.longest_key_bytes.load(Relaxed),
            free_bytes: self.space().free_bytes(),
            is_busy: self.runtime().now_ns() < self.budget.busy_until_ns.load(Relaxed),
        }
    }

    pub(super) fn reserve(&self) -> Reserve {
        let view = self.versions.view();
        self.usage(&view).reserve(&self.sizes, view.memtable_bytes(), self.space().last_blocks())
    }

    /// The last blocks are staked on a removal that is not yet flushed, so no other work may have them.
    pub(super) fn awaits_staked_removal(&self) -> bool {
        self.space().is_staked()
            && self.versions.view().memtables().any(|it| it.has_range_tombstones())
    }

    /// Sets aside the whole reserve and `blocks` more, and notes whether that worked.
    pub(super) fn keep_reserve(&self, blocks: u64) -> Result<()> {
        // Repacking writes a table before it frees the old one, and may free that a step later.
        let table_bytes = self.versions.view().version.total().bytes;
        let key_bytes = KEY_COPIES_IN_A_STEP * self.budget.longest_key_bytes.load(Relaxed);
        self.space().leave_room_for_repacking(
            (2 * self.sizes.table_bytes).min(table_bytes / 64) + key_bytes,
        );
        let outcome = self.space().reserve(blocks + self.reserve().after_insert);
        self.budget.is_short.store(outcome.is_err(), Relaxed);
        outcome.inspect(|()| self.space().end_stake())
    }
}

//! One immutable state of all that is not in a memtable. The manifest records the newest.
//!
//! For any key, a newer run holds a newer version than an older run. A reader keeps its version
//! alive, so tables need only the newest version of each key.

use std::num::NonZeroUsize;
use std::sync::Arc;

use flashblox::Block;
use rustc_hash::FxHashMap;

use super::{Part, Run};
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::storage::{BlockName, Held};

/// A place in the log, between two records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LogPosition {
    pub(crate) address: u64,
    /// The last sequence number before it.
    pub(crate) sequence: u64,
}

/// A block of the log or of moved values that tables point into.
#[derive(Clone)]
pub(crate) struct ValueBlock {
    _held: Arc<Held>,
    /// A second handle, which saves each read of a value a cache miss.
    pub(crate) block: Block,
    /// Lets a value be asked for while the handle is still on its way.
    pub(crate) mapped_address: Option<NonZeroUsize>,
    /// At most this much of the block is live.
    pub(crate) live_bytes: u64,
}

impl ValueBlock {
    pub(crate) fn new(held: Arc<Held>, live_bytes: u64) -> Self {
        let mapped_address = held.block.mapped_address().and_then(NonZeroUsize::new);
        ValueBlock { block: held.block.clone(), mapped_address, _held: held, live_bytes }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Version {
    /// Flushed runs, which overlap each other. Newest first.
    pub(crate) level_0: Vec<Arc<Run>>,
    /// One run for each deeper level, from the top down.
    pub(crate) levels: Vec<Arc<Run>>,
    pub(crate) range_tombstones: Arc<RangeTombstones>,
    pub(crate) value_blocks: Arc<FxHashMap<BlockName, ValueBlock>>,
    /// Recovery replays the log from here.
    pub(crate) flushed: LogPosition,
    /// An estimate of what cleaning could give back.
    pub(crate) garbage_bytes: u64,
    /// What had expired by this time may be gone, so readers never take the time to be earlier.
    pub(crate) expiry_horizon_ms: u64,
    /// When live data was last counted. What has expired since is not yet in `garbage_bytes`.
    pub(crate) census_ms: u64,
}

impl Version {
    /// Newest first.
    #[inline]
    pub(crate) fn runs(&self) -> impl Iterator<Item = &Arc<Run>> + Clone {
        self.level_0.iter().chain(&self.levels)
    }

    pub(crate) fn parts(&self) -> impl Iterator<Item = &Part> {
        self.runs().flat_map(|run| &run.parts)
    }

    pub(crate) fn table_bytes(&self) -> u64 {
        self.runs().map(|run| run.bytes).sum()
    }

    pub(crate) fn stored_bytes(&self, block_bytes: u64) -> u64 {
        self.table_bytes() + self.value_blocks.len() as u64 * block_bytes
    }

    pub(crate) fn add_live_bytes(&mut self, held: &Arc<Held>, bytes: u64) {
        let block = Arc::make_mut(&mut self.value_blocks).entry(held.name());
        block.or_insert_with(|| ValueBlock::new(held.clone(), 0)).live_bytes += bytes;
    }

    /// The parts that may still hold entries which `removed` hides.
    pub(crate) fn parts_under<'a>(
        &'a self,
        removed: &'a RangeTombstone,
    ) -> impl Iterator<Item = &'a Part> {
        self.runs().flat_map(|run| run.overlapping(&removed.span)).filter(|part| {
            part.table.facts.purged_sequence < removed.sequence
                && part.summary().min_sequence < removed.sequence
        })
    }

    /// Forgets empty runs, and range removals that have nothing left to hide.
    pub(crate) fn tidy(&mut self) {
        self.level_0.retain(|run| !run.parts.is_empty());
        self.levels.retain(|run| !run.parts.is_empty());
        let is_needed = |removed: &RangeTombstone| self.parts_under(removed).next().is_some();
        if !self.range_tombstones.iter().all(is_needed) {
            let mut needed = RangeTombstones::clone(&self.range_tombstones);
            needed.retain(is_needed);
            self.range_tombstones = Arc::new(needed);
        }
    }

    /// `garbage_bytes`, and an estimate of what has expired since the last census.
    pub(crate) fn estimated_garbage_bytes(&self, now_ms: u64) -> u64 {
        let expiring = self.parts().map(Part::summary).filter(|summary| summary.expiring_bytes > 0);
        let expired = expiring.map(|summary| {
            let (before_first_ms, last_ms) =
                (summary.first_expiry_ms.saturating_sub(1), summary.last_expiry_ms);
            let newly_ms = now_ms.min(last_ms).saturating_sub(self.census_ms.max(before_first_ms));
            let share = newly_ms as f64 / last_ms.saturating_sub(before_first_ms).max(1) as f64;
            (summary.expiring_bytes as f64 * share) as u64
        });
        expired.fold(self.garbage_bytes, u64::saturating_add)
    }
}

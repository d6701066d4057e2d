//! What all parts of the engine work on.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flashblox::{Lock, Runtime, Signal};
use parking_lot::Mutex;

use super::sizes::Sizes;
use super::space_budget::SpaceBudget;
use super::version_set::{Editor, VersionSet};
use crate::counter::Counter;
use crate::error::Result;
use crate::storage::{Space, StreamWriter};
use crate::table::TableReader;
use crate::tree::Edit;

pub(crate) struct Context {
    pub(crate) tables: TableReader,
    pub(crate) versions: VersionSet,
    pub(crate) counts: Counts,
    /// The keyspaces whose table blocks are compressed.
    pub(crate) compressed_keyspaces: Mutex<BTreeSet<u32>>,
    pub(super) sizes: Sizes,
    pub(super) budget: SpaceBudget,
    /// Flushes and cleaning both add runs to level 0.
    pub(super) level_0_stream: Lock<StreamWriter>,
    /// Wakes the background tasks.
    pub(super) work: Arc<Signal>,
}

/// Totals since the store was opened.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) user_bytes: AtomicU64,
    pub(crate) log_bytes: AtomicU64,
    pub(crate) background_bytes: AtomicU64,
    pub(crate) flushes: AtomicU64,
    pub(crate) compactions: AtomicU64,
    pub(crate) blocks_cleaned: AtomicU64,
    pub(crate) stalls: AtomicU64,
    pub(crate) stalled_ns: AtomicU64,
    /// Tables that were rewritten because of damage.
    pub(super) replaced_tables: AtomicU64,
    /// The work that level 0 has cost readers, in probes of a filter.
    pub(super) level_0_probes: Counter,
}

impl Context {
    #[inline]
    pub(crate) fn space(&self) -> &Space {
        &self.tables.space
    }

    pub(super) fn runtime(&self) -> &Runtime {
        self.space().runtime()
    }

    /// The time by which keys expire.
    pub(crate) fn now_ms(&self) -> u64 {
        self.runtime().unix_time_ms()
    }

    /// Makes `edit` durable, and then shows it to readers.
    pub(super) fn commit(&self, editor: Editor<'_>, edit: Edit) -> Result<()> {
        let freed_blocks = edit.ledger.as_ref().map_or(0, |ledger| ledger.freed_blocks().count());
        let bytes = editor.commit(self.space(), edit)?;
        self.counts.background_bytes.fetch_add(bytes, Relaxed);
        self.counts.blocks_cleaned.fetch_add(freed_blocks as u64, Relaxed);
        Ok(())
    }

    /// Counts the time that `wait` takes as a writer's stall.
    pub(super) fn stall<T>(&self, wait: impl FnOnce() -> T) -> T {
        let start_ns = self.runtime().now_ns();
        let outcome = wait();
        self.count_stall(self.runtime().now_ns() - start_ns);
        outcome
    }

    pub(super) fn count_stall(&self, stalled_ns: u64) {
        self.counts.stalls.fetch_add(1, Relaxed);
        self.counts.stalled_ns.fetch_add(stalled_ns, Relaxed);
        tracing::trace!(stalled_ns, "writer stalled");
    }
}

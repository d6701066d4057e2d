//! Group commit: one task syncs the log for all who wait.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use flashblox::Signal;

use super::Context;
use super::view::View;
use crate::error::Result;
use crate::tree::LogPosition;

/// How often a leader gives way to the writers that the last sync released.
const GATHERING_TURNS: usize = 16;

#[derive(Default)]
pub(super) struct GroupCommit {
    synced_sequence: AtomicU64,
    /// The log is durable below this address.
    synced_address: AtomicU64,
    has_leader: AtomicBool,
    callers: AtomicUsize,
    /// How many callers there were when the last sync ended.
    last_callers: AtomicUsize,
    ended: Signal,
}

impl GroupCommit {
    /// What recovery found is durable: opening the device for writing makes it so.
    pub(super) fn new(synced: LogPosition) -> Self {
        let (synced_sequence, synced_address) = (synced.sequence.into(), synced.address.into());
        GroupCommit { synced_sequence, synced_address, ..Self::default() }
    }

    #[inline]
    pub(super) fn synced_sequence(&self) -> u64 {
        self.synced_sequence.load(Acquire)
    }

    /// `pad_log` pads the log, and gives its end with a view that has all of it.
    pub(super) fn sync(
        &self,
        context: &Context,
        pad_log: impl FnOnce() -> Result<(LogPosition, Arc<View>)>,
    ) -> Result<()> {
        let wanted = context.versions.view().active.read_point().sequence;
        self.callers.fetch_add(1, Relaxed);
        let leads = self.ended.wait_until(|| {
            if self.synced_sequence() >= wanted {
                return Some(false);
            }
            (!self.has_leader.swap(true, Acquire)).then_some(true)
        });
        if !leads {
            self.callers.fetch_sub(1, Relaxed);
            return Ok(());
        }
        self.gather(context);
        let outcome = pad_log().and_then(|(end, view)| self.sync_to(context, end, &view));
        self.last_callers.store(self.callers.fetch_sub(1, Relaxed), Relaxed);
        self.has_leader.store(false, Release);
        self.ended.notify_all();
        outcome
    }

    fn sync_to(&self, context: &Context, end: LogPosition, view: &View) -> Result<()> {
        // What has left the view was made durable by its flush.
        let first_serial = self.synced_address.load(Relaxed) / context.sizes.block_bytes;
        let blocks = view.memtables().flat_map(|memtable| memtable.log_blocks_from(first_serial));
        context.space().sync(blocks)?;
        self.synced_address.store(end.address, Relaxed);
        self.synced_sequence.store(end.sequence, Release);
        Ok(())
    }

    /// Those who shared the last sync are likely about to write again. A flush costs far more
    /// than letting them, and a lone caller does not wait at all.
    fn gather(&self, context: &Context) {
        let expected = self.synced_sequence() + self.last_callers.load(Relaxed) as u64;
        for _ in 0..GATHERING_TURNS {
            if context.versions.view().active.sequence() >= expected {
                break;
            }
            context.runtime().yield_now();
        }
    }
}

//! Group commit: one task syncs the log for all who wait.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use flashblox::Signal;

use super::Engine;
use crate::error::Result;

#[derive(Default)]
pub(super) struct SyncState {
    synced_sequence: AtomicU64,
    /// The log is durable below this address.
    synced_address: AtomicU64,
    has_leader: AtomicBool,
    callers: AtomicUsize,
    /// How many callers there were when the last sync ended.
    last_callers: AtomicUsize,
    ended: Signal,
}

impl SyncState {
    /// What recovery found is durable: opening the device for writing makes it so.
    pub(super) fn new(synced_sequence: u64, synced_address: u64) -> Self {
        SyncState {
            synced_sequence: synced_sequence.into(),
            synced_address: synced_address.into(),
            ..Self::default()
        }
    }

    #[inline]
    pub(super) fn synced_sequence(&self) -> u64 {
        self.synced_sequence.load(Acquire)
    }
}

/// How often a leader gives way to the writers that the last sync released.
const GATHERING_TURNS: usize = 16;

impl Engine {
    pub(crate) fn sync(&self) -> Result<()> {
        let state = &self.sync_state;
        let wanted = self.view.load().active.read_point().sequence;
        state.callers.fetch_add(1, Relaxed);
        let leads = state.ended.wait_until(|| {
            if state.synced_sequence() >= wanted {
                return Some(false);
            }
            (!state.has_leader.swap(true, Acquire)).then_some(true)
        });
        if !leads {
            state.callers.fetch_sub(1, Relaxed);
            return Ok(());
        }
        let outcome = self.sync_log();
        state.last_callers.store(state.callers.fetch_sub(1, Relaxed), Relaxed);
        state.has_leader.store(false, Release);
        state.ended.notify_all();
        outcome
    }

    fn sync_log(&self) -> Result<()> {
        let state = &self.sync_state;
        self.gather();
        let (end, view) = {
            let mut writer = self.writer.lock();
            writer.log.pad(self.space())?;
            (writer.position(), self.view.load_full())
        };
        // What has left the view was made durable by its flush.
        let first_serial = state.synced_address.load(Relaxed) / self.space().block_bytes;
        self.space()
            .sync(view.memtables().flat_map(|memtable| memtable.log_blocks_from(first_serial)))?;
        state.synced_address.store(end.address, Relaxed);
        state.synced_sequence.store(end.sequence, Release);
        Ok(())
    }

    /// Those who shared the last sync are likely about to write again. A flush costs far more
    /// than letting them, and a lone caller does not wait at all.
    fn gather(&self) {
        let state = &self.sync_state;
        let expected = state.synced_sequence() + state.last_callers.load(Relaxed) as u64;
        for _ in 0..GATHERING_TURNS {
            if self.view.load().active.read_point().sequence >= expected {
                break;
            }
            self.runtime().yield_now();
        }
    }
}

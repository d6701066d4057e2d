//! The background task, which keeps system calls and page faults away from writers.

use parking_lot::MutexGuard;

use crate::Shared;
use crate::pool::{Caching, Pace, Pool, Slot};
use crate::storage::MAX_LOAD_BYTES;

const TICK_NS: u64 = 2_000_000_000;
/// A slot that stays free this long loses its disk space.
const SPARE_LIFE_NS: u64 = 6_000_000_000;
/// The file grows by one part in this many beyond what is needed.
const GROWTH_DIVISOR: u32 = 256;

impl Shared {
    /// Runs until the image closes. Failures are left for the writers to meet and report.
    pub(crate) fn run_upkeep(&self) {
        let mut tick_ns = self.runtime.now_ns() + TICK_NS;
        loop {
            let closing = self.work.wait_until_deadline(&self.runtime, tick_ns, || {
                let mut pool = self.pool.lock();
                (pool.closing || std::mem::take(&mut pool.upkeep_wanted)).then_some(pool.closing)
            });
            if closing == Some(true) {
                return;
            }
            let now_ns = self.runtime.now_ns();
            if now_ns >= tick_ns {
                self.release_idle_space(now_ns);
                tick_ns = now_ns + TICK_NS;
            }
            while closing.is_some() && self.prepare_one() {}
        }
    }

    pub(crate) fn call_upkeep(&self, mut pool: MutexGuard<'_, Pool>) {
        if !std::mem::replace(&mut pool.upkeep_wanted, true) {
            drop(pool);
            self.work.notify_all();
        }
    }

    fn release_idle_space(&self, now_ns: u64) {
        {
            let pool = &mut *self.pool.lock();
            if now_ns.saturating_sub(pool.demand.last_alloc_ns) >= TICK_NS {
                pool.demand.rest();
                pool.spare.append(&mut pool.ready);
            }
        }
        let Some(free_by_ns) = now_ns.checked_sub(SPARE_LIFE_NS) else { return };
        while !self.pool.lock().closing && matches!(self.release_some(free_by_ns), Ok(true)) {
            while self.prepare_one() {}
        }
    }

    /// Makes one more slot ready if writers need it, and returns whether it did.
    fn prepare_one(&self) -> bool {
        let mut pool = self.pool.lock();
        let owner = pool.demand.last_owner;
        let (pace, lead) = pool.demand.lead(self.storage.layout.slot_bytes());
        if pool.closing || pool.ready_for(owner) >= lead || self.storage.check_writable().is_err() {
            return false;
        }
        let needed = pool.total_reserved() + lead;
        if pool.available() < needed {
            let step = u64::from(pool.slots / GROWTH_DIVISOR).min(self.max_step_slots());
            drop(pool);
            if self.make_available(needed + step).is_err() {
                self.pool.lock().demand.rest();
                return false;
            }
            pool = self.pool.lock();
        }
        let Some(mut slot) = pool.take_spare(owner) else { return false };
        pool.preparing = Some(slot.index);
        drop(pool);

        let safe = self.make_safe_for(&mut slot, owner).is_ok();
        if safe {
            self.prepare(&mut slot, pace);
        }
        let mut pool = self.pool.lock();
        pool.preparing = None;
        if safe { &mut pool.ready } else { &mut pool.spare }.insert(slot.index, slot);
        drop(pool);
        self.slot_returned.notify_all();
        safe
    }

    /// Has the host cache a slot in the way that suits the pace.
    pub(crate) fn prepare(&self, slot: &mut Slot, pace: Pace) {
        let storage = &self.storage;
        match pace {
            Pace::Quiet => {
                // Else the first page fault would read megabytes on either side.
                if storage.layout.slot_bytes() <= MAX_LOAD_BYTES {
                    storage.file.load(storage.layout.slot(slot.index));
                }
                slot.access = storage.try_mapped_writes(slot.index);
            }
            Pace::Syncing => {
                slot.access = storage.prepare_for_syncs(slot.index);
                slot.caching = Caching::Pages;
            }
            Pace::Bulk => {
                if slot.caching != Caching::LargePieces {
                    storage.evict(slot.index);
                }
                slot.access = storage.prepare_for_bulk(slot.index);
                slot.caching = Caching::LargePieces;
            }
        }
    }
}

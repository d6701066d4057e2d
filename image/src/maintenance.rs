//! The background task, which keeps system calls and page faults away from writers.

use parking_lot::MutexGuard;

use crate::Shared;
use crate::pool::{Caching, Pool, Slot, WritePattern};
use crate::storage::MAX_LOAD_BYTES;

const TICK_NS: u64 = 2_000_000_000;
/// A slot that stays free this long loses its disk space.
const SPARE_LIFE_NS: u64 = 6_000_000_000;
/// The file grows by one part in this many beyond what is needed.
const GROWTH_DIVISOR: u32 = 256;

impl Shared {
    /// Runs until the image closes. Errors are ignored: a writer meets the same one and reports it.
    pub(crate) fn run_maintenance(&self) {
        let mut tick_ns = self.runtime.now_ns() + TICK_NS;
        loop {
            let closing = self.work.wait_until_deadline(&self.runtime, tick_ns, || {
                let mut pool = self.pool.lock();
                (pool.closing || std::mem::take(&mut pool.maintenance_wanted))
                    .then_some(pool.closing)
            });
            if closing == Some(true) {
                return;
            }
            let now_ns = self.runtime.now_ns();
            if now_ns >= tick_ns {
                self.punch_idle_slots(now_ns);
                tick_ns = now_ns + TICK_NS;
            }
            while closing.is_some() && self.prepare_one() {}
        }
    }

    pub(crate) fn wake_maintenance(&self, mut pool: MutexGuard<'_, Pool>) {
        if !std::mem::replace(&mut pool.maintenance_wanted, true) {
            drop(pool);
            self.work.notify_all();
        }
    }

    fn punch_idle_slots(&self, now_ns: u64) {
        {
            let pool = &mut *self.pool.lock();
            if now_ns.saturating_sub(pool.demand.last_alloc_ns) >= TICK_NS {
                pool.demand.reset();
                pool.spare.append(&mut pool.ready);
            }
        }
        let Some(free_by_ns) = now_ns.checked_sub(SPARE_LIFE_NS) else { return };
        while !self.pool.lock().closing && matches!(self.punch_surplus(free_by_ns), Ok(true)) {
            while self.prepare_one() {}
        }
    }

    /// Makes one more slot ready if writers need it, and returns whether it did.
    fn prepare_one(&self) -> bool {
        let mut pool = self.pool.lock();
        let owner = pool.demand.last_owner;
        let (pattern, slots_ahead) = pool.demand.forecast(self.storage.layout.slot_bytes());
        if pool.closing
            || pool.ready_for(owner) >= slots_ahead
            || self.storage.check_writable().is_err()
        {
            return false;
        }
        let needed = pool.total_reserved() + slots_ahead;
        if pool.available() < needed {
            let step = u64::from(pool.slots / GROWTH_DIVISOR).min(self.max_step_slots());
            drop(pool);
            if self.make_available(needed + step).is_err() {
                self.pool.lock().demand.reset();
                return false;
            }
            pool = self.pool.lock();
        }
        if pool.packing {
            drop(pool);
            let _ = self.fill_lower_holes(slots_ahead);
            pool = self.pool.lock();
        }
        let Some(mut slot) = pool.take_spare(owner) else { return false };
        pool.preparing = Some(slot.index);
        drop(pool);

        let safe = self.sanitize_for(&mut slot, owner).is_ok();
        if safe {
            self.prepare(&mut slot, pattern);
        }
        let mut pool = self.pool.lock();
        pool.preparing = None;
        if safe { &mut pool.ready } else { &mut pool.spare }.insert(slot.index, slot);
        drop(pool);
        self.slot_returned.notify_all();
        safe
    }

    /// Brings a slot into the page cache in the form that suits the write pattern.
    pub(crate) fn prepare(&self, slot: &mut Slot, pattern: WritePattern) {
        let storage = &self.storage;
        match pattern {
            WritePattern::Quiet => {
                // Else each page fault would wait for a read of its own.
                if storage.layout.slot_bytes() <= MAX_LOAD_BYTES {
                    storage.file.load(storage.layout.slot(slot.index));
                }
                slot.access = storage.try_mapped_writes(slot.index);
            }
            WritePattern::Syncing => {
                slot.access = storage.prepare_for_syncs(slot.index);
                slot.caching = Caching::Pages;
            }
            WritePattern::Bulk => {
                if slot.caching != Caching::LargeFolios {
                    storage.evict(slot.index);
                }
                slot.access = storage.prepare_for_bulk(slot.index);
                slot.caching = Caching::LargeFolios;
            }
        }
    }
}

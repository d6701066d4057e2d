//! Which slots are free, who has reserved how many, and how many to prepare. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::format::ExtentRecord;
use crate::storage::Access;

/// The most that is made ready ahead of a writer: about 15 ms of the fastest one.
const MAX_AHEAD_BYTES: u64 = 16 << 20;
/// A burst gets one prepared slot for every this many that it has used, so little is wasted when
/// it ends.
const BURST_SLOTS_PER_READY_SLOT: u64 = 8;
const BURST_GAP_NS: u64 = 250_000_000;
/// This many small syncs between two allocations show a writer that syncs as it goes.
const SYNC_HEAVY_SMALL_SYNCS: u32 = 16;
/// How far to look for a slot that needs no zeroing.
const SEARCH_SLOTS: usize = 256;

/// Whose bytes a slot may hold, in the cache or on the disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StaleBytes {
    None,
    Of(u32),
    Unknown,
}

/// The unit in which the page cache holds a slot, as far as is known.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Caching {
    Unknown,
    Pages,
    LargeFolios,
}

/// How much disk space a slot has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Space {
    Whole,
    /// Any amount, as in a copy of the file. It must be filled to be used, and punched to be free.
    Unknown,
    None,
}

/// How slots are being filled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WritePattern {
    Quiet,
    Bulk,
    Syncing,
}

/// What is known of a slot. Whoever takes the slot from the pool holds this.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub(crate) index: u32,
    pub(crate) stale_bytes: StaleBytes,
    pub(crate) caching: Caching,
    pub(crate) access: Access,
    pub(crate) space: Space,
    pub(crate) free_since_ns: u64,
}

impl Slot {
    pub(crate) fn new(index: u32, stale_bytes: StaleBytes, space: Space) -> Self {
        Self {
            index,
            stale_bytes,
            caching: Caching::Unknown,
            access: Access::Mapped,
            space,
            free_since_ns: 0,
        }
    }

    pub(crate) fn is_safe_for(&self, owner: u32) -> bool {
        self.stale_bytes == StaleBytes::None || self.stale_bytes == StaleBytes::Of(owner)
    }
}

/// An extent's lengths, shared with the pool so that a sync or a close can read them.
#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) written_bytes: AtomicU64,
    pub(crate) synced_bytes: AtomicU64,
}

/// The answer to a request for a slot.
pub(crate) enum Taken {
    Ready(Slot),
    Spare(Slot),
    /// Maintenance holds the only one.
    Wait,
    /// There must first be this many free slots with disk space.
    Short(u64),
}

#[derive(Default)]
pub(crate) struct Pool {
    /// How many slots the file has.
    pub(crate) slots: u32,
    /// A copy of the superblock's count, for those who must not wait for its lock.
    pub(crate) durable_slots: u32,
    /// Free, and prepared for a writer.
    pub(crate) ready: BTreeMap<u32, Slot>,
    /// Free, with disk space.
    pub(crate) spare: BTreeMap<u32, Slot>,
    /// Free, and not known to have disk space.
    pub(crate) holes: BTreeMap<u32, Slot>,
    /// The holes whose space is unknown.
    pub(crate) unpunched: BTreeSet<u32>,
    /// The spare slot that maintenance is preparing.
    pub(crate) preparing: Option<u32>,
    /// The extents made since opening.
    pub(crate) written: BTreeMap<u32, (ExtentRecord, Arc<Progress>)>,
    /// For each owner, how many more allocations it was promised.
    pub(crate) reserved: BTreeMap<u32, u64>,
    pub(crate) generations: Range<u64>,
    pub(crate) demand: Demand,
    /// From a trim until no free slot lies below a used one, the lowest free slot is taken, even
    /// where a higher one would be cheaper.
    pub(crate) packing: bool,
    pub(crate) maintenance_wanted: bool,
    pub(crate) closing: bool,
}

/// What writers have lately asked for.
#[derive(Default)]
pub(crate) struct Demand {
    pub(crate) small_syncs: u32,
    pub(crate) last_owner: u32,
    pub(crate) last_alloc_ns: u64,
    burst_slots: u64,
    syncing: bool,
}

impl Demand {
    pub(crate) fn note_alloc(&mut self, owner: u32, now_ns: u64) {
        let in_burst = now_ns.saturating_sub(self.last_alloc_ns) < BURST_GAP_NS;
        self.syncing = std::mem::take(&mut self.small_syncs) >= SYNC_HEAVY_SMALL_SYNCS;
        self.burst_slots = if in_burst && !self.syncing { self.burst_slots + 1 } else { 0 };
        (self.last_owner, self.last_alloc_ns) = (owner, now_ns);
    }

    /// The write pattern, and how many slots to keep ready for it.
    pub(crate) fn forecast(&self, slot_bytes: u64) -> (WritePattern, u64) {
        let wanted = self.burst_slots / BURST_SLOTS_PER_READY_SLOT + u64::from(self.syncing);
        match wanted.min(MAX_AHEAD_BYTES / slot_bytes) {
            0 => (WritePattern::Quiet, 0),
            slots if self.syncing => (WritePattern::Syncing, slots),
            slots => (WritePattern::Bulk, slots),
        }
    }

    pub(crate) fn reset(&mut self) {
        (self.burst_slots, self.syncing) = (0, false);
    }
}

impl Pool {
    /// Free slots that have disk space.
    pub(crate) fn available(&self) -> u64 {
        (self.ready.len() + self.spare.len()) as u64 + u64::from(self.preparing.is_some())
    }

    pub(crate) fn total_reserved(&self) -> u64 {
        self.reserved.values().sum()
    }

    /// Slots that an extent holds, or that are out of the pool while a hole is made or filled.
    pub(crate) fn used_slots(&self) -> u64 {
        u64::from(self.slots) - self.available() - self.holes.len() as u64
    }

    pub(crate) fn has_hole_below_spares(&self) -> bool {
        !self.spare.is_empty() && lowest(&self.holes) < lowest(&self.spare)
    }

    pub(crate) fn put(&mut self, slot: Slot) {
        if slot.space == Space::Unknown {
            self.unpunched.insert(slot.index);
        }
        let set = if slot.space == Space::Whole { &mut self.spare } else { &mut self.holes };
        set.insert(slot.index, slot);
    }

    /// Takes a slot for `owner`, leaving enough for what others have reserved.
    pub(crate) fn take(&mut self, owner: u32) -> Taken {
        let promised = self.reserved.get(&owner).is_some_and(|&slots| slots > 0);
        let needed = if promised { 1 } else { self.total_reserved() + 1 };
        if self.available() < needed {
            return Taken::Short(needed);
        }
        let lowest_free = lowest(&self.ready).min(lowest(&self.spare)).min(lowest(&self.holes));
        self.packing &= u64::from(lowest_free) < self.used_slots();
        let skip_ready = self.packing && lowest(&self.spare) < lowest(&self.ready);
        let ready = if skip_ready { None } else { take_safe(&mut self.ready, owner) };
        let taken = match ready {
            Some(slot) => Taken::Ready(slot),
            None => match self.take_spare(owner).or_else(|| Some(self.ready.pop_first()?.1)) {
                Some(slot) => Taken::Spare(slot),
                None => return Taken::Wait,
            },
        };
        self.reserved.entry(owner).and_modify(|slots| *slots = slots.saturating_sub(1));
        taken
    }

    /// The lowest spare slot that needs no zeroing, or else the lowest.
    pub(crate) fn take_spare(&mut self, owner: u32) -> Option<Slot> {
        let safe = if self.packing { None } else { take_safe(&mut self.spare, owner) };
        safe.or_else(|| Some(self.spare.pop_first()?.1))
    }

    /// Whether any of these slots has dirty pages that no sync has asked for.
    pub(crate) fn has_dirty_slot(&self, slots: Range<u32>) -> bool {
        let is_dirty = |progress: &Progress| {
            progress.written_bytes.load(Relaxed) > progress.synced_bytes.load(Relaxed)
        };
        self.ready.range(slots.clone()).next().is_some()
            || self.preparing.is_some_and(|slot| slots.contains(&slot))
            || self.written.range(slots).any(|(_, (_, progress))| is_dirty(progress))
    }

    pub(crate) fn ready_for(&self, owner: u32) -> u64 {
        self.ready.values().filter(|slot| slot.is_safe_for(owner)).count() as u64
    }

    /// Takes the lowest run of adjacent holes, up to `most` of them.
    pub(crate) fn take_holes(&mut self, most: u64) -> Vec<Slot> {
        let mut run = Vec::from_iter(self.holes.pop_first().map(|(_, slot)| slot));
        while let Some(last) = run.last().filter(|_| (run.len() as u64) < most)
            && let Some(next) = self.holes.remove(&(last.index + 1))
        {
            run.push(next);
        }
        for slot in &run {
            self.unpunched.remove(&slot.index);
        }
        run
    }

    /// Takes the highest unreserved spare slots that were free by `free_by_ns`, lowest first. If
    /// there are none, takes holes that may have space.
    pub(crate) fn take_surplus(&mut self, free_by_ns: u64, most: u64) -> Vec<Slot> {
        let surplus = self.available().saturating_sub(self.total_reserved()).min(most);
        let old = self.spare.values().rev().filter(|slot| slot.free_since_ns <= free_by_ns);
        let mut taken: Vec<Slot> = old.take(surplus as usize).copied().collect();
        taken.reverse();
        for slot in &taken {
            self.spare.remove(&slot.index);
        }
        if taken.is_empty() {
            let unpunched = std::iter::from_fn(|| self.unpunched.pop_first()).take(most as usize);
            taken.extend(unpunched.filter_map(|index| self.holes.remove(&index)));
        }
        taken
    }
}

fn lowest(set: &BTreeMap<u32, Slot>) -> u32 {
    set.first_key_value().map_or(u32::MAX, |(&index, _)| index)
}

fn take_safe(set: &mut BTreeMap<u32, Slot>, owner: u32) -> Option<Slot> {
    let index = set.values().take(SEARCH_SLOTS).find(|slot| slot.is_safe_for(owner))?.index;
    set.remove(&index)
}

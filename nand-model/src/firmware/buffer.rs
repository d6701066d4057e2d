//! A tenant's share of the write buffer.

use std::collections::VecDeque;

use super::slab::{NumberMap, Slab};

pub(super) const NO_SLOT: u32 = u32::MAX;

/// A page that is dirty, or on its way to flash.
#[derive(Default)]
pub(super) struct Entry {
    pub(super) logical: u32,
    /// The page's first bytes, if the medium stores data. The rest are zeros.
    pub(super) data: Vec<u8>,
    /// The bytes that need not be fetched from the old page.
    pub(super) known: (u32, u32),
    /// A trim, which has to reach the parity like a write of zeros.
    pub(super) is_trim: bool,
    is_dirty: bool,
    older: u32,
    /// The next dirty page by age. Once evicted, the next page of the same program.
    pub(super) newer: u32,
}

pub(super) struct Buffer {
    pub(super) entries: Slab<Entry>,
    /// The newest entry of each page.
    slots: NumberMap<u32>,
    oldest: u32,
    newest: u32,
    pub(super) capacity: u32,
    pub(super) dirty: u32,
    /// Dirty pages, and pages and parity that are not programmed yet.
    pub(super) occupied: u32,
    /// With parity, the host's pages in a stripe.
    stripe_pages: Option<u32>,
    /// The dirty members of each stripe, as bits.
    stripes: NumberMap<u32>,
    /// Stripes that became wholly dirty, oldest first. Some may be so no longer.
    pub(super) full_stripes: VecDeque<u32>,
}

impl Buffer {
    pub(super) fn new(stripe_pages: Option<u32>) -> Self {
        Self {
            entries: Slab::default(),
            slots: NumberMap::default(),
            oldest: NO_SLOT,
            newest: NO_SLOT,
            capacity: 0,
            dirty: 0,
            occupied: 0,
            stripe_pages,
            stripes: NumberMap::default(),
            full_stripes: VecDeque::new(),
        }
    }

    /// The dirty pages above which a flush runs in the background.
    pub(super) fn watermark(&self) -> u32 {
        self.capacity * 4 / 5
    }

    pub(super) fn is_full(&self) -> bool {
        self.occupied >= self.capacity
    }

    /// The page's newest entry, and whether it is dirty.
    pub(super) fn find(&self, logical: u32) -> Option<(u32, bool)> {
        self.slots.get(&logical).map(|&slot| (slot, self.entries[slot].is_dirty))
    }

    pub(super) fn find_dirty(&self, logical: u32) -> Option<u32> {
        self.find(logical).and_then(|(slot, is_dirty)| is_dirty.then_some(slot))
    }

    /// The dirty entries, least recently written first.
    pub(super) fn by_age(&self) -> impl Iterator<Item = u32> {
        let present = |slot| (slot != NO_SLOT).then_some(slot);
        std::iter::successors(present(self.oldest), move |&slot| present(self.entries[slot].newer))
    }

    pub(super) fn dirty_members(&self, stripe: u32) -> u32 {
        self.stripes.get(&stripe).copied().unwrap_or(0)
    }

    /// Adds an empty dirty entry for a page that has none.
    pub(super) fn insert(&mut self, logical: u32) -> u32 {
        let slot = self.entries.take();
        let entry = &mut self.entries[slot];
        entry.data.clear();
        (entry.logical, entry.known, entry.is_trim, entry.is_dirty) =
            (logical, (0, 0), false, true);
        self.slots.insert(logical, slot);
        self.link(slot);
        self.dirty += 1;
        self.occupied += 1;
        if let Some(pages) = self.stripe_pages {
            let members = self.stripes.entry(logical / pages).or_default();
            *members |= 1 << (logical % pages);
            if members.count_ones() == pages && self.full_stripes.len() < self.capacity as usize {
                self.full_stripes.push_back(logical / pages);
            }
        }
        slot
    }

    /// Makes a dirty entry the newest.
    pub(super) fn touch(&mut self, slot: u32) {
        self.unlink(slot);
        self.link(slot);
    }

    /// Ends an entry's time as dirty. It serves reads until it is released.
    pub(super) fn evict(&mut self, slot: u32) {
        self.unlink(slot);
        self.dirty -= 1;
        let entry = &mut self.entries[slot];
        (entry.is_dirty, entry.newer) = (false, NO_SLOT);
        if let Some(pages) = self.stripe_pages
            && let Some(members) = self.stripes.get_mut(&(entry.logical / pages))
        {
            *members &= !(1 << (entry.logical % pages));
            if *members == 0 {
                self.stripes.remove(&(entry.logical / pages));
            }
        }
    }

    /// Frees an evicted entry, and those chained to it.
    pub(super) fn release(&mut self, mut slot: u32) {
        while slot != NO_SLOT {
            let Entry { logical, newer, .. } = self.entries[slot];
            if let Some(newest) = self.slots.remove(&logical)
                && newest != slot
            {
                self.slots.insert(logical, newest);
            }
            self.entries.release(slot);
            self.occupied -= 1;
            slot = newer;
        }
    }

    /// Drops a page that has been trimmed.
    pub(super) fn forget(&mut self, logical: u32) {
        if let Some(slot) = self.slots.remove(&logical)
            && self.entries[slot].is_dirty
        {
            self.evict(slot);
            self.release(slot);
        }
    }

    fn link(&mut self, slot: u32) {
        let entry = &mut self.entries[slot];
        (entry.older, entry.newer) = (self.newest, NO_SLOT);
        match self.newest {
            NO_SLOT => self.oldest = slot,
            newest => self.entries[newest].newer = slot,
        }
        self.newest = slot;
    }

    fn unlink(&mut self, slot: u32) {
        let Entry { older, newer, .. } = self.entries[slot];
        match older {
            NO_SLOT => self.oldest = newer,
            older => self.entries[older].newer = newer,
        }
        match newer {
            NO_SLOT => self.newest = older,
            newer => self.entries[newer].older = older,
        }
    }
}

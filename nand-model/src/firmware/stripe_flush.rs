//! Flushing the write buffer a stripe at a time, and ttFlash's GC-tolerant flush.

use super::buffer::NO_SLOT;
use super::controller::Controller;
use super::flush::Program;
use super::ftl::{Location, Stream};
use super::rain::{Placement, StripePlanes, drop_trailing_zeros, xor_into};
use super::slab::bits;
use crate::DriveError;

/// How many stripes of each kind a GC-tolerant flush looks at, oldest first.
const CANDIDATES: usize = 4;

impl Controller {
    pub(super) fn flush_stripes(&mut self, tenant: u32) -> Result<(), DriveError> {
        loop {
            let state = &self.tenants[tenant as usize];
            let mut staying = state.buffer.dirty;
            if !state.writes.is_empty() && self.options.gc.flushes_around_gc() {
                // Pages held for a collecting die make no room soon, so others go in their place.
                let blocked = self.dies.iter().filter(|die| die.holds > 0);
                staying += blocked.map(|die| die.program_load).sum::<u32>();
            }
            if staying <= state.buffer.watermark() {
                return Ok(());
            }
            let Some(stripe) = self.choose_stripe(tenant)? else { return Ok(()) };
            let dirty = self.tenants[tenant as usize].buffer.dirty_members(stripe);
            let target = match self.options.wear_shifting {
                true => self.shift_if_worn(tenant, stripe, dirty)?,
                false => self.stripes.placement(stripe),
            };
            self.prefetch_next_stripes(tenant);
            self.write_stripe(tenant, stripe, dirty, target)?;
        }
    }

    /// The maps are far larger than the CPU's cache, so they are fetched a flush ahead.
    fn prefetch_next_stripes(&self, tenant: u32) {
        let (queue, parity) =
            (&self.tenants[tenant as usize].buffer.full_stripes, self.stripes.parity_member());
        if let (Some(&next), Some(&later)) = (queue.get(1), queue.get(2)) {
            (0..=parity)
                .for_each(|member| self.ftl.prefetch_old_page(self.stripes.logical(next, member)));
            for member in [0, parity - 1, parity] {
                self.ftl.prefetch_location(self.stripes.logical(later, member));
            }
        }
    }

    /// The oldest stripe. A GC-tolerant flush has the paper's order instead: full stripes before
    /// partial ones, and of each kind first those that meet no collection.
    fn choose_stripe(&mut self, tenant: u32) -> Result<Option<u32>, DriveError> {
        let (stripe_pages, is_tolerant) =
            (self.layout.stripe_pages, self.options.gc.flushes_around_gc());
        let buffer = &mut self.tenants[tenant as usize].buffer;
        while let Some(&stripe) = buffer.full_stripes.front()
            && buffer.dirty_members(stripe).count_ones() < stripe_pages
        {
            buffer.full_stripes.pop_front();
        }
        let buffer = &self.tenants[tenant as usize].buffer;
        let is_full = |&stripe: &u32| buffer.dirty_members(stripe).count_ones() == stripe_pages;
        let full = buffer.full_stripes.iter().copied().take(CANDIDATES).filter(is_full);
        let oldest = || buffer.by_age().map(|slot| buffer.entries[slot].logical / stripe_pages);
        let Some(first) = oldest().next() else { return Ok(None) };
        let chosen = match is_tolerant {
            true => self
                .least_blocked(tenant, full)
                .or_else(|| self.least_blocked(tenant, oldest().take(CANDIDATES))),
            false => self.least_blocked(tenant, [first].into_iter()),
        };
        if chosen.is_some() {
            return Ok(chosen);
        }
        // A plane has no room. Garbage may have come since GC last looked.
        let planes = self.stripes.planes_now(first);
        for &plane in &planes[..self.layout.stripe_width as usize] {
            self.collect_if_due(plane)?;
        }
        Ok(self.least_blocked(tenant, [first].into_iter()))
    }

    /// Of the stripes whose planes have room, the first that meets no collection, else the first.
    fn least_blocked(&self, tenant: u32, stripes: impl Iterator<Item = u32>) -> Option<u32> {
        let mut first = None;
        for stripe in stripes {
            let dirty = self.tenants[tenant as usize].buffer.dirty_members(stripe);
            let planes = self.stripes.planes_now(stripe);
            let written = dirty | 1 << self.stripes.parity_member();
            if self.has_room(&planes, written) {
                if !bits(written).any(|member| self.is_blocked(planes[member as usize])) {
                    return Some(stripe);
                }
                first = first.or(Some(stripe));
            }
        }
        first
    }

    pub(super) fn has_room(&self, planes: &[u32], members: u32) -> bool {
        let next_page = |member| self.ftl.next_page(planes[member as usize], Stream::host(0));
        bits(members).all(|member| next_page(member).is_some())
    }

    pub(super) fn all_members(&self) -> u32 {
        u32::MAX >> (32 - self.layout.stripe_width)
    }

    /// Writes the `dirty` members and new parity. At a new placement, it moves the others too.
    pub(super) fn write_stripe(
        &mut self,
        tenant: u32,
        stripe: u32,
        dirty: u32,
        target: Placement,
    ) -> Result<(), DriveError> {
        let (source, parity_member) =
            (self.stripes.placement(stripe), self.stripes.parity_member());
        let mut planes = self.stripes.planes(stripe, source);
        let clean = self.all_members() & !dirty & !(1 << parity_member);
        let (mut slots, mut partial) = ([NO_SLOT; super::layout::MAX_STRIPE_WIDTH], 0);
        let mut parity = Vec::new();
        let buffer = &self.tenants[tenant as usize].buffer;
        for member in bits(dirty) {
            let Some(slot) = buffer.find_dirty(self.stripes.logical(stripe, member)) else {
                continue;
            };
            let entry = &buffer.entries[slot];
            slots[member as usize] = slot;
            partial |= u32::from(entry.known != (0, self.layout.geometry.page_bytes)) << member;
            add_to_parity(&mut parity, &entry.data);
        }
        let eviction = self.begin_eviction(tenant);
        let reads = match target == source {
            true => self.members_to_read(&planes, dirty, partial),
            false => clean | partial,
        };
        for member in bits(reads) {
            if self.costs_a_read(self.stripes.logical(stripe, member)) {
                self.read_first(eviction, planes[member as usize])?;
            }
        }

        // All old pages are loaded before any is replaced, while the old parity still holds.
        let mut moved = Vec::new();
        if self.ftl.stores_data || self.ftl.is_faulty || target != source {
            for member in bits(clean) {
                let logical = self.stripes.logical(stripe, member);
                let Ok(data) = self.load_page(logical) else {
                    self.ftl.lose(logical);
                    continue;
                };
                add_to_parity(&mut parity, &data);
                if target != source && matches!(self.ftl.locate(logical), Location::Flash(_)) {
                    moved.push((member, data));
                }
            }
        }
        if target != source {
            self.stripes.moved.insert(stripe, target);
            planes = self.stripes.planes(stripe, target);
        }

        for member in bits(dirty) {
            let (slot, plane) = (slots[member as usize], planes[member as usize]);
            let buffer = &mut self.tenants[tenant as usize].buffer;
            if buffer.entries[slot].is_trim {
                self.ftl.trim(buffer.entries[slot].logical);
                buffer.forget(buffer.entries[slot].logical);
            } else {
                let page = self.program_entry(tenant, slot, plane)?;
                self.plan_page(eviction, page, slot);
            }
        }
        self.stats.shifted_pages += moved.len() as u64;
        self.stats.parity_programs += 1;
        drop_trailing_zeros(&mut parity);
        for (member, data) in moved.into_iter().chain([(parity_member, parity)]) {
            let logical = self.stripes.logical(stripe, member);
            let page =
                self.ftl.program(planes[member as usize], Stream::host(0), logical, &data)?;
            self.plan_page(eviction, page, NO_SLOT);
        }
        self.eviction_read_done(eviction)?;
        let written = if target == source { !clean } else { u32::MAX } & self.all_members();
        bits(written).try_for_each(|member| self.collect_if_due(planes[member as usize]))
    }

    /// New parity comes from the clean members, or from the old parity and the old dirty ones,
    /// whichever are fewer. A GC-tolerant flush takes a way that avoids a collecting die.
    fn members_to_read(&self, planes: &StripePlanes, dirty: u32, partial: u32) -> u32 {
        let parity = 1 << self.stripes.parity_member();
        let (clean, old) = (self.all_members() & !dirty & !parity | partial, dirty | parity);
        let ways = if clean.count_ones() <= old.count_ones() { [clean, old] } else { [old, clean] };
        if ways[0] != 0
            && self.options.gc.flushes_around_gc()
            && let Some(blocked) = self.only_blocked_member(planes)
        {
            let rebuild = self.all_members() & !(1 << blocked);
            return ways.into_iter().find(|way| way & 1 << blocked == 0).unwrap_or(rebuild);
        }
        ways[0]
    }

    pub(super) fn plan_page(&mut self, eviction: u32, page: u32, slots: u32) {
        let die = self.layout.die_of_plane(page / self.layout.plane_pages);
        let page = page % self.layout.geometry.pages_per_block;
        self.plan_program(eviction, Program { die, page, planes: 1, slots });
    }
}

fn add_to_parity(parity: &mut Vec<u8>, data: &[u8]) {
    parity.resize(parity.len().max(data.len()), 0);
    xor_into(parity, data);
}

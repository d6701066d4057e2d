//! Garbage collection: when it starts, what it blocks, and its steps.

use std::ops::Range;

use super::controller::{Controller, Purpose};
use super::ftl::Stream;
use super::layout::Layout;
use super::{Allocation, GcMode};
use crate::scheduler::Command;
use crate::{Class, DriveError, Origin};

/// The cleaning of one block: a copy for each live page, then the erase.
pub(super) struct Collection {
    block: u32,
    /// The physical pages not looked at yet.
    pages: Range<u32>,
    blocked_dies: Range<u32>,
    /// When the step under way should end.
    step_end_ns: u64,
    is_erasing: bool,
    /// Whether its pages go to their tenant's dies, if this is not one.
    goes_home: bool,
    has_changed_owner: bool,
}

/// Numbers the set of dies among which one collects at a time.
pub(super) fn turn_of(layout: &Layout, mode: GcMode, die: u32) -> u32 {
    let (channel, per_channel) =
        (layout.geometry.channel_of(die), layout.geometry.dies_per_channel);
    match mode {
        GcMode::Controller => 0,
        GcMode::Base => channel,
        _ if mode.rotates() => channel / layout.stripe_width * per_channel + die % per_channel,
        _ => die,
    }
}

impl Controller {
    fn is_due(&self, plane: u32) -> bool {
        let state = &self.ftl.planes[plane as usize];
        state.free_pages < self.layout.start_free_pages(state.live_pages)
            || !self.ftl.has_spare_block(plane)
    }

    fn is_critical(&self, plane: u32) -> bool {
        let state = &self.ftl.planes[plane as usize];
        state.free_pages < self.layout.forced_free_pages(state.live_pages)
            || !self.ftl.has_spare_block(plane)
    }

    /// Starts a collection in the plane, if it needs one and may have one now.
    #[inline]
    pub(super) fn collect_if_due(&mut self, plane: u32) -> Result<(), DriveError> {
        if self.is_due(plane) { self.start_collection(plane) } else { Ok(()) }
    }

    fn start_collection(&mut self, plane: u32) -> Result<(), DriveError> {
        let (mode, die) = (self.options.gc, self.layout.die_of_plane(plane));
        if mode == GcMode::None {
            return self.clean_in_no_time(plane);
        }
        let (state, is_critical) = (&self.dies[die as usize], self.is_critical(plane));
        let (turn, channel) = (state.turn as usize, state.channel);
        let is_out_of_turn = self.turn_load[turn] > 0;
        if state.collection.is_some() || is_out_of_turn && !(mode.rotates() && is_critical) {
            return Ok(());
        }
        let victim = match self.options.allocation {
            Allocation::Upi => self.read_aware_victim(plane),
            _ => self.ftl.greedy_victim(plane),
        };
        let Some(block) = victim else { return Ok(()) };
        let geometry = self.layout.geometry;
        let blocked_dies = match mode {
            GcMode::Controller => 0..geometry.dies(),
            GcMode::Base => {
                channel * geometry.dies_per_channel..(channel + 1) * geometry.dies_per_channel
            }
            GcMode::Preemptive if !is_critical => die..die,
            _ => die..die + 1,
        };
        blocked_dies.clone().for_each(|die| self.dies[die as usize].holds += 1);
        self.turn_load[turn] += 1;
        self.stats.rotation_breaks += u64::from(is_out_of_turn);
        self.collecting.start(self.now_ns);
        let goes_home = self.observe_victim(block);
        let pages = self.layout.pages_of_block(block);
        self.dies[die as usize].collection = Some(Collection {
            block,
            pages,
            blocked_dies,
            step_end_ns: 0,
            is_erasing: false,
            goes_home,
            has_changed_owner: false,
        });
        self.collection_step(die)
    }

    /// The time until the die's collection should end, if nothing delays it.
    pub(super) fn collection_left_ns(&self, die: u32) -> u64 {
        self.dies[die as usize].collection.as_ref().map_or(0, |collection| {
            let copies_ns =
                u64::from(self.ftl.live_pages(collection.block)) * self.times.copyback_ns;
            let erase_ns = if collection.is_erasing { 0 } else { self.times.erase_ns };
            collection.step_end_ns.saturating_sub(self.now_ns) + copies_ns + erase_ns
        })
    }

    pub(super) fn collection_step(&mut self, die: u32) -> Result<(), DriveError> {
        let Some(collection) = &mut self.dies[die as usize].collection else { return Ok(()) };
        if collection.is_erasing {
            return self.end_collection(die);
        }
        let (block, purpose) = (collection.block, Purpose::CollectionStep { collecting_die: die });
        let live = collection.pages.find_map(|page| Some((page, self.ftl.content(page)?)));
        let Some((page, logical)) = live else {
            (collection.is_erasing, collection.step_end_ns) =
                (true, self.now_ns + self.times.erase_ns);
            let origin = Origin::new(super::controller::NO_TENANT, Class::Gc);
            let erase = Command::erase(die, origin).erase_count(self.ftl.erase_count(block)?);
            return self.issue(die, erase, purpose);
        };
        collection.step_end_ns = self.now_ns + self.times.copyback_ns;
        let goes_home = collection.goes_home;
        let tenant = self.tenant_of(logical);
        let origin = Origin::new(tenant, Class::Gc);
        let target = if goes_home { self.relocation_target(die, block) } else { None };
        let moved_to = self.move_page(page, logical, target)?;
        self.stats.gc_copies += 1;
        if let Some(tenant) = self.tenants.get_mut(tenant as usize) {
            tenant.stats.gc_copies += 1;
        }
        let page_in_block = moved_to.unwrap_or(page) % self.layout.geometry.pages_per_block;
        let Some(plane) = target else {
            if let Some(page) = moved_to.filter(|_| self.options.scrub) {
                self.dies[die as usize].scrub.add(page);
            }
            return self.issue(die, Command::copyback(die, page_in_block, origin), purpose);
        };
        self.stats.relocated_pages += 1;
        self.stats.page_reads += 1;
        let target_die = self.layout.die_of_plane(plane);
        let read = Command::read(die, self.layout.geometry.page_bytes, origin);
        self.issue(die, read, Purpose::RelocationRead { target_die, page: page_in_block })?;
        self.collect_if_due(plane)
    }

    /// Programs a page that a collection on `from_die` has read.
    pub(super) fn relocate(
        &mut self,
        from_die: u32,
        die: u32,
        page: u32,
    ) -> Result<(), DriveError> {
        let owner = self.dies[die as usize].owner.unwrap_or(super::controller::NO_TENANT);
        let program = Command::program(die, page, 1, Origin::new(owner, Class::Gc));
        self.issue(die, program, Purpose::CollectionStep { collecting_die: from_die })
    }

    /// Moves a live page to `target`, or within its plane. One that cannot be read is lost.
    fn move_page(
        &mut self,
        page: u32,
        logical: u32,
        target: Option<u32>,
    ) -> Result<Option<u32>, DriveError> {
        let stream = Stream::gc(self.ftl.owner(page / self.layout.geometry.pages_per_block));
        let is_readable = self.ftl.read(logical, 0, &mut []).is_ok();
        if target.is_none() && is_readable {
            match self.ftl.copy_back(page, stream, logical) {
                Err(DriveError::Unreadable { .. }) => {}
                outcome => return outcome.map(Some),
            }
        }
        let Ok(data) = self.load_page(logical) else {
            self.ftl.lose(logical);
            return Ok(None);
        };
        let plane = target.unwrap_or(page / self.layout.plane_pages);
        self.ftl.program(plane, stream, logical, &data).map(Some)
    }

    fn end_collection(&mut self, die: u32) -> Result<(), DriveError> {
        let Some(collection) = self.dies[die as usize].collection.take() else { return Ok(()) };
        self.ftl.erase(collection.block)?;
        self.stats.erases += 1;
        self.collecting.stop(self.now_ns);
        if collection.has_changed_owner {
            self.close_foreign_blocks(die);
        }
        let turn = self.dies[die as usize].turn;
        self.turn_load[turn as usize] -= 1;
        collection.blocked_dies.clone().try_for_each(|die| self.release_die(die))?;

        let sharers = (0..).zip(&self.dies).filter(|(_, other)| other.turn == turn);
        let planes = sharers.flat_map(|(die, _)| self.layout.planes_of_die(die));
        let mut due: Vec<u32> = planes.filter(|&plane| self.is_due(plane)).collect();
        due.sort_by_key(|&plane| self.ftl.planes[plane as usize].free_pages);
        due.into_iter().try_for_each(|plane| self.collect_if_due(plane))?;
        self.serve_writers()
    }

    /// Closes the blocks that a die's former owners left open. That waits for a collection under
    /// way, whose reserve would not cover a second block.
    pub(super) fn close_foreign_blocks(&mut self, die: u32) {
        let state = &mut self.dies[die as usize];
        if let Some(collection) = &mut state.collection {
            collection.has_changed_owner = true;
            return;
        }
        for plane in self.layout.planes_of_die(die) {
            self.ftl.close_blocks(plane, |owner| Some(owner) != state.owner);
        }
    }

    /// Keeps the mode without GC from running out of space. It is not counted as work.
    fn clean_in_no_time(&mut self, plane: u32) -> Result<(), DriveError> {
        while !self.ftl.has_spare_block(plane)
            && let Some(block) = self.ftl.greedy_victim(plane)
        {
            for page in self.layout.pages_of_block(block) {
                if let Some(logical) = self.ftl.content(page) {
                    self.move_page(page, logical, None)?;
                }
            }
            self.ftl.erase(block)?;
        }
        Ok(())
    }
}

//! Flushing the write buffer where pages may go to any plane, and the life of an eviction.

use super::buffer::NO_SLOT;
use super::controller::{Controller, PROGRAMS_PER_DIE, PageReadOrder, Purpose};
use super::ftl::Stream;
use super::tenant::WriteSet;
use crate::scheduler::Command;
use crate::{Class, DriveError, Origin};

/// Programs that follow the same reads: those of one die, or of one stripe.
#[derive(Default)]
pub(super) struct Eviction {
    tenant: u32,
    reads_left: u32,
    programs_left: u32,
    programs: Vec<Program>,
}

#[derive(Clone, Copy)]
pub(super) struct Program {
    pub(super) die: u32,
    /// Its page within the block, on each plane.
    pub(super) page: u32,
    pub(super) planes: u32,
    /// The chain of buffer entries that it writes. With none, it holds one page of RAM itself.
    pub(super) slots: u32,
}

impl Controller {
    pub(super) fn flush(&mut self, tenant: u32) -> Result<(), DriveError> {
        match self.layout.has_parity() {
            true => self.flush_stripes(tenant),
            false => self.flush_pages(tenant),
        }
    }

    fn flush_pages(&mut self, tenant: u32) -> Result<(), DriveError> {
        loop {
            let state = &self.tenants[tenant as usize];
            // The foreground flush spares the newest pages, which may still be growing.
            let kept = match state.writes.is_empty() {
                true => state.buffer.watermark(),
                false => state.buffer.capacity / 4,
            };
            if state.buffer.dirty <= kept {
                return Ok(());
            }
            let stream = Stream::host(self.block_owner(tenant));
            let Some((die, page)) = self.choose_die(tenant, stream)? else { return Ok(()) };
            self.flush_to_die(tenant, stream, die, page)?;
        }
    }

    fn write_set(&self, tenant: u32) -> &WriteSet {
        if self.is_unified() { &self.all_dies } else { &self.tenants[tenant as usize].set }
    }

    /// The tenant's next die that is free to program, and the page number to program there.
    fn choose_die(
        &mut self,
        tenant: u32,
        stream: Stream,
    ) -> Result<Option<(u32, u32)>, DriveError> {
        let ready = |die: u32| {
            let state = &self.dies[die as usize];
            if state.holds > 0 || state.program_load >= PROGRAMS_PER_DIE {
                return None;
            }
            // The planes that lag go first, which brings them into line for one command.
            let planes = self.layout.planes_of_die(die);
            Some((die, planes.filter_map(|plane| self.writable_page(plane, stream)).min()?))
        };
        if let Some((index, choice)) = self.write_set(tenant).find(ready) {
            match self.is_unified() {
                true => self.all_dies.next = index + 1,
                false => self.tenants[tenant as usize].set.next = index + 1,
            }
            return Ok(Some(choice));
        }
        let will_have_room = |&die: &u32| {
            let state = &self.dies[die as usize];
            (state.program_load > 0 || state.holds > 0 || state.collection.is_some())
                && self.layout.planes_of_die(die).any(|plane| self.takes_live_pages(plane))
        };
        if self.write_set(tenant).dies.iter().any(will_have_room) {
            return Ok(None);
        }
        // No die will come free with room. Garbage may have come since GC last looked.
        let (elsewhere, own) = (self.all_dies.find(ready), self.write_set(tenant).dies.clone());
        for &die in &own {
            self.layout.planes_of_die(die).try_for_each(|plane| self.collect_if_due(plane))?;
        }
        let is_making_room = |&die: &u32| {
            self.dies[die as usize].collection.is_some()
                && self.layout.planes_of_die(die).any(|plane| self.takes_live_pages(plane))
        };
        if own.iter().any(is_making_room) {
            return Ok(None);
        }
        if let Some((index, _)) = elsewhere {
            self.all_dies.next = index + 1;
        }
        Ok(elsewhere.map(|(_, choice)| choice))
    }

    pub(super) fn writable_page(&self, plane: u32, stream: Stream) -> Option<u32> {
        self.ftl.next_page(plane, stream).filter(|_| self.takes_live_pages(plane))
    }

    fn takes_live_pages(&self, plane: u32) -> bool {
        self.ftl.planes[plane as usize].live_pages < self.layout.max_live_pages()
    }

    fn flush_to_die(
        &mut self,
        tenant: u32,
        stream: Stream,
        die: u32,
        page: u32,
    ) -> Result<(), DriveError> {
        let page_bytes = self.layout.geometry.page_bytes;
        let eviction = self.begin_eviction(tenant);
        let mut program = Program { die, page, planes: 0, slots: NO_SLOT };
        for plane in self.layout.planes_of_die(die) {
            let buffer = &self.tenants[tenant as usize].buffer;
            let Some(slot) = buffer.by_age().next() else { break };
            if self.writable_page(plane, stream) != Some(page) {
                continue;
            }
            if buffer.entries[slot].known != (0, page_bytes) {
                self.read_first(eviction, self.plane_of(tenant, buffer.entries[slot].logical))?;
            }
            self.prefetch_next_pages(tenant);
            self.program_entry(tenant, slot, plane)?;
            self.tenants[tenant as usize].buffer.entries[slot].newer = program.slots;
            (program.slots, program.planes) = (slot, program.planes + 1);
        }
        if self.dies[die as usize].owner.is_some_and(|owner| owner != tenant) {
            self.stats.spilled_pages += u64::from(program.planes);
        }
        self.plan_program(eviction, program);
        self.eviction_read_done(eviction)?;
        self.layout.planes_of_die(die).try_for_each(|plane| self.collect_if_due(plane))
    }

    /// The maps are far larger than the CPU's cache, so they are fetched a few pages ahead.
    fn prefetch_next_pages(&self, tenant: u32) {
        let buffer = &self.tenants[tenant as usize].buffer;
        let mut later = buffer.by_age().map(|slot| buffer.entries[slot].logical);
        if let (Some(next), Some(later)) = (later.nth(2), later.nth(1)) {
            self.ftl.prefetch_old_page(next);
            self.ftl.prefetch_location(later);
        }
    }

    /// Evicts a dirty entry and maps it to the plane. It returns the physical page.
    pub(super) fn program_entry(
        &mut self,
        tenant: u32,
        slot: u32,
        plane: u32,
    ) -> Result<u32, DriveError> {
        let stream = Stream::host(self.block_owner(tenant));
        let state = &mut self.tenants[tenant as usize];
        state.buffer.evict(slot);
        state.stats.host_programs += 1;
        self.stats.host_programs += 1;
        let entry = &mut state.buffer.entries[slot];
        super::rain::drop_trailing_zeros(&mut entry.data);
        self.ftl.program(plane, stream, entry.logical, &entry.data)
    }

    /// Planning counts as a read: it ends with [`eviction_read_done`](Self::eviction_read_done).
    pub(super) fn begin_eviction(&mut self, tenant: u32) -> u32 {
        let id = self.evictions.take();
        let eviction = &mut self.evictions[id];
        (eviction.tenant, eviction.reads_left, eviction.programs_left) = (tenant, 1, 0);
        eviction.programs.clear();
        id
    }

    pub(super) fn read_first(&mut self, eviction: u32, plane: u32) -> Result<(), DriveError> {
        self.evictions[eviction].reads_left += 1;
        let read = PageReadOrder {
            purpose: Purpose::EvictionRead { eviction },
            bytes: self.layout.geometry.page_bytes,
            tenant: self.evictions[eviction].tenant,
            is_for_host: false,
        };
        self.order_read(self.layout.die_of_plane(plane), read)
    }

    pub(super) fn plan_program(&mut self, id: u32, program: Program) {
        let eviction = &mut self.evictions[id];
        eviction.programs.push(program);
        eviction.programs_left += 1;
        self.dies[program.die as usize].program_load += 1;
        if program.slots == NO_SLOT
            && let Some(tenant) = self.tenants.get_mut(eviction.tenant as usize)
        {
            tenant.buffer.occupied += 1;
        }
    }

    pub(super) fn eviction_read_done(&mut self, id: u32) -> Result<(), DriveError> {
        self.evictions[id].reads_left -= 1;
        let Eviction { reads_left, programs_left, .. } = self.evictions[id];
        if reads_left > 0 {
            return Ok(());
        }
        if programs_left == 0 {
            self.evictions.release(id);
        }
        for index in 0..programs_left {
            let die = self.evictions[id].programs[index as usize].die;
            self.dies[die as usize].waiting_programs.push_back((id, index));
            self.issue_programs(die)?;
        }
        Ok(())
    }

    pub(super) fn issue_programs(&mut self, die: u32) -> Result<(), DriveError> {
        loop {
            let state = &mut self.dies[die as usize];
            if state.holds > 0 || state.issued_programs == PROGRAMS_PER_DIE {
                return Ok(());
            }
            let Some((eviction, index)) = state.waiting_programs.pop_front() else { return Ok(()) };
            state.issued_programs += 1;
            let Program { page, planes, .. } = self.evictions[eviction].programs[index as usize];
            let origin = Origin::new(self.evictions[eviction].tenant, Class::Background);
            let purpose = Purpose::Program { eviction, index };
            self.issue(die, Command::program(die, page, planes, origin), purpose)?;
        }
    }

    pub(super) fn program_done(&mut self, id: u32, index: u32) -> Result<(), DriveError> {
        let eviction = &mut self.evictions[id];
        eviction.programs_left -= 1;
        let program = eviction.programs[index as usize];
        // Without GC-tolerant flush, a stripe leaves the buffer whole.
        let freed = match (self.options.gc.flushes_around_gc(), eviction.programs_left) {
            (true, _) => std::slice::from_ref(&program),
            (false, 0) => &eviction.programs[..],
            (false, _) => &[],
        };
        if let Some(tenant) = self.tenants.get_mut(eviction.tenant as usize) {
            for program in freed {
                match program.slots {
                    NO_SLOT => tenant.buffer.occupied -= 1,
                    slots => tenant.buffer.release(slots),
                }
            }
        }
        if eviction.programs_left == 0 {
            self.evictions.release(id);
        }
        let die = &mut self.dies[program.die as usize];
        die.issued_programs -= 1;
        die.program_load -= 1;
        self.issue_programs(program.die)?;
        self.serve_writers()
    }
}

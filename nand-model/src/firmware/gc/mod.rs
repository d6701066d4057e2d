//! Garbage collection (GC).

mod policy;

use std::ops::Range;

pub(super) use policy::Thresholds;

use super::GcMode;
use super::backend::Backend;
use super::die_queues::Purpose;
use super::ftl::{Ftl, Stream};
use super::layout::Layout;
use super::stopwatch::Stopwatch;
use super::tenant::NO_TENANT;
use crate::scheduler::Command;
use crate::{Class, DriveError, Origin};

/// The work on one victim: a copy for each live page, then the erase. Each of those is a *step*.
struct Collection {
    victim: u32,
    /// The victim's pages that have not been looked at yet.
    ppns: Range<u32>,
    blocked_dies: Range<u32>,
    /// When the step under way should end.
    step_end_ns: u64,
    is_erasing: bool,
    /// Whether live pages go to their tenant's dies, if this die is not one of them.
    relocates: bool,
    die_changed_owner: bool,
}

/// What became of a collection after a step.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Progress {
    Continues,
    /// Its dies are unblocked and it has freed space, so writes may be able to go on.
    Ended,
}

/// Starts collections, at most one on a die, and takes them through their steps.
pub(super) struct Collector {
    mode: GcMode,
    thresholds: Thresholds,
    /// By die.
    collections: Vec<Option<Collection>>,
    /// The GC domain of each die.
    domains: Vec<u32>,
    /// The collections under way in each domain.
    domain_loads: Vec<u32>,
    /// Runs while any die collects.
    busy: Stopwatch,
}

impl Collector {
    pub(super) fn new(layout: &Layout, mode: GcMode, thresholds: Thresholds) -> Self {
        let dies = 0..layout.geometry.dies();
        Self {
            mode,
            thresholds,
            collections: dies.clone().map(|_| None).collect(),
            domain_loads: vec![0; dies.len()],
            domains: dies.map(|die| policy::domain_of(layout, mode, die)).collect(),
            busy: Stopwatch::default(),
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.busy.is_running()
    }

    /// For how long, so far, any die was collecting.
    pub(super) fn busy_ns(&self, now_ns: u64) -> u64 {
        self.busy.elapsed_ns(now_ns)
    }

    pub(super) fn is_collecting(&self, die: u32) -> bool {
        self.collections[die as usize].is_some()
    }

    /// The time until the die's collection should end, if nothing delays it.
    pub(super) fn remaining_ns(&self, die: u32, backend: &Backend) -> u64 {
        let Some(collection) = &self.collections[die as usize] else { return 0 };
        let step_ns = collection.step_end_ns.saturating_sub(backend.die_queues.now_ns());
        let copies = u64::from(backend.ftl.blocks().live_pages(collection.victim));
        let erase_ns = if collection.is_erasing { 0 } else { backend.times.erase_ns };
        step_ns + copies * backend.times.copyback_ns + erase_ns
    }

    /// Starts a collection in each plane that needs one and may have one now.
    #[inline]
    pub(super) fn collect_if_due(
        &mut self,
        planes: impl IntoIterator<Item = u32>,
        backend: &mut Backend,
    ) -> Result<(), DriveError> {
        for plane in planes {
            if self.is_due(plane, &backend.ftl) {
                self.start(plane, backend)?;
            }
        }
        Ok(())
    }

    /// Follows the completion of a [`Purpose::CollectionStep`].
    pub(super) fn step_done(
        &mut self,
        die: u32,
        backend: &mut Backend,
    ) -> Result<Progress, DriveError> {
        match self.collections[die as usize].take_if(|collection| collection.is_erasing) {
            Some(collection) => self.end(die, &collection, backend).map(|()| Progress::Ended),
            None => self.issue_step(die, backend).map(|()| Progress::Continues),
        }
    }

    /// Programs the page that a collection has read in order to relocate it.
    pub(super) fn relocation_read_done(
        collecting_die: u32,
        target_die: u32,
        page_in_block: u32,
        backend: &mut Backend,
    ) -> Result<(), DriveError> {
        let owner = backend.allocator.owner(target_die).unwrap_or(NO_TENANT);
        let program = Command::program(target_die, page_in_block, 1, Origin::new(owner, Class::Gc));
        backend.die_queues.issue(program, Purpose::CollectionStep { collecting_die })
    }

    /// Closes the blocks that a die's former owners left open. If the die is collecting, that is
    /// put off until it ends: GC's reserve would not cover a second open block.
    pub(super) fn die_changed_owner(&mut self, die: u32, backend: &mut Backend) {
        if let Some(collection) = &mut self.collections[die as usize] {
            collection.die_changed_owner = true;
            return;
        }
        let new_owner = backend.allocator.owner(die);
        for plane in backend.layout.planes_of_die(die) {
            backend.ftl.close_blocks(plane, |owner| Some(owner) != new_owner);
        }
    }

    fn is_due(&self, plane: u32, ftl: &Ftl) -> bool {
        let (usage, free_blocks) = (ftl.blocks().usage(plane), ftl.blocks().free_blocks(plane));
        self.thresholds.is_due(usage, free_blocks as u32) || !ftl.has_spare_block(plane)
    }

    fn is_critical(&self, plane: u32, ftl: &Ftl) -> bool {
        self.thresholds.is_critical(ftl.blocks().usage(plane)) || !ftl.has_spare_block(plane)
    }

    fn start(&mut self, plane: u32, backend: &mut Backend) -> Result<(), DriveError> {
        if self.mode == GcMode::None {
            return collect_in_no_time(plane, backend);
        }
        let Backend { layout, ftl, die_queues, allocator, upi, counters, .. } = backend;
        let (die, is_critical) = (layout.die_of_plane(plane), self.is_critical(plane, ftl));
        let domain = self.domains[die as usize] as usize;
        let is_out_of_turn = self.domain_loads[domain] > 0;
        let may_break_rotation = self.mode.has_rotating_gc() && is_critical;
        if self.is_collecting(die) || (is_out_of_turn && !may_break_rotation) {
            return Ok(());
        }
        let victim = match upi {
            Some(upi) => upi.choose_victim(plane, ftl, allocator),
            None => ftl.blocks().greedy_victim(plane),
        };
        let Some(victim) = victim else { return Ok(()) };
        let blocked_dies = policy::blocked_dies(layout, self.mode, die, is_critical);
        // Reads use up no space, so a drive that can suspend has no cause to make them wait.
        let spares_host_reads = self.mode == GcMode::Preemptive && die_queues.suspends();
        blocked_dies.clone().for_each(|die| die_queues.block(die, spares_host_reads));
        self.domain_loads[domain] += 1;
        counters.drive.rotation_breaks += u64::from(is_out_of_turn);
        self.busy.start(die_queues.now_ns());
        let relocates = upi.as_mut().is_some_and(|upi| upi.observe_victim(victim, ftl));
        self.collections[die as usize] = Some(Collection {
            victim,
            ppns: layout.pages_of_block(victim),
            blocked_dies,
            step_end_ns: 0,
            is_erasing: false,
            relocates,
            die_changed_owner: false,
        });
        self.issue_step(die, backend)
    }

    /// Copies the victim's next live page, or erases it if none is left.
    fn issue_step(&mut self, die: u32, backend: &mut Backend) -> Result<(), DriveError> {
        let Some(collection) = &mut self.collections[die as usize] else { return Ok(()) };
        let (victim, now_ns) = (collection.victim, backend.die_queues.now_ns());
        let step = Purpose::CollectionStep { collecting_die: die };
        let live = collection.ppns.find_map(|ppn| Some((ppn, backend.ftl.live_lpn(ppn)?)));
        let Some((ppn, lpn)) = live else {
            collection.is_erasing = true;
            collection.step_end_ns = now_ns + backend.times.erase_ns;
            let erase = Command::erase(die, Origin::new(NO_TENANT, Class::Gc));
            let erase = erase.erase_count(backend.ftl.erase_count(victim)?);
            return backend.die_queues.issue(erase, step);
        };
        collection.step_end_ns = now_ns + backend.times.copyback_ns;
        let mut relocation_plane = None;
        if collection.relocates {
            let owner = backend.ftl.blocks().owner(victim);
            relocation_plane = backend.allocator.next_relocation_plane(die, owner, &backend.ftl);
        }
        let source = backend.ftl.read_target(lpn);
        let new_ppn = move_page(ppn, lpn, relocation_plane, backend)?;
        let tenant = backend.tenants.owner(lpn);
        backend.counters.count_gc_copy(tenant);
        let origin = Origin::new(tenant, Class::Gc);
        let page_in_block = backend.layout.page_in_block(new_ppn.unwrap_or(ppn));

        let Some(plane) = relocation_plane else {
            if let (Some(scrubber), Some(new_ppn)) = (&mut backend.scrubber, new_ppn) {
                scrubber.note_copyback(die, new_ppn);
            }
            return backend.die_queues.issue(Command::copyback(die, page_in_block, origin), step);
        };
        backend.counters.drive.relocated_pages += 1;
        backend.counters.drive.page_reads += 1;
        let target_die = backend.layout.die_of_plane(plane);
        let read = Command::read(die, backend.layout.geometry.page_bytes, origin).target(source);
        backend.die_queues.issue(read, Purpose::RelocationRead { target_die, page_in_block })?;
        self.collect_if_due([plane], backend)
    }

    fn end(
        &mut self,
        die: u32,
        collection: &Collection,
        backend: &mut Backend,
    ) -> Result<(), DriveError> {
        backend.ftl.erase(collection.victim)?;
        backend.counters.drive.erases += 1;
        self.busy.stop(backend.die_queues.now_ns());
        if collection.die_changed_owner {
            self.die_changed_owner(die, backend);
        }
        let domain = self.domains[die as usize];
        self.domain_loads[domain as usize] -= 1;
        for die in collection.blocked_dies.clone() {
            backend.die_queues.unblock(die, &mut backend.counters)?;
        }

        // The turn passes to the domain's plane that has the least free space.
        let dies = (0..).zip(&self.domains).filter(|&(_, &other)| other == domain);
        let planes = dies.flat_map(|(die, _)| backend.layout.planes_of_die(die));
        let mut due: Vec<u32> = planes.filter(|&plane| self.is_due(plane, &backend.ftl)).collect();
        due.sort_by_key(|&plane| backend.ftl.blocks().usage(plane).free_pages);
        self.collect_if_due(due, backend)
    }
}

/// Moves a live page to `target_plane`, or else within its plane, and returns its new `ppn`. A
/// page that can be neither read nor rebuilt is lost, and has none.
fn move_page(
    ppn: u32,
    lpn: u32,
    target_plane: Option<u32>,
    backend: &mut Backend,
) -> Result<Option<u32>, DriveError> {
    let Backend { layout, ftl, rain, .. } = backend;
    let stream = Stream::gc(ftl.blocks().owner(layout.block_of_page(ppn)));
    if ftl.is_readable(lpn) && target_plane.is_none() {
        match ftl.copyback(ppn, stream, lpn) {
            Err(DriveError::Unreadable { .. }) => {}
            outcome => return outcome.map(Some),
        }
    }
    let Ok(data) = rain.load_page(ftl, lpn) else {
        ftl.mark_lost(lpn);
        return Ok(None);
    };
    let plane = target_plane.unwrap_or(layout.plane_of_page(ppn));
    ftl.program(plane, stream, lpn, &data).map(Some)
}

/// Keeps [`GcMode::None`] from running out of space. It is not counted as work.
fn collect_in_no_time(plane: u32, backend: &mut Backend) -> Result<(), DriveError> {
    while !backend.ftl.has_spare_block(plane)
        && let Some(victim) = backend.ftl.blocks().greedy_victim(plane)
    {
        for ppn in backend.layout.pages_of_block(victim) {
            if let Some(lpn) = backend.ftl.live_lpn(ppn) {
                move_page(ppn, lpn, None, backend)?;
            }
        }
        backend.ftl.erase(victim)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::testing::{backend, collector, next_completion};

    /// Writes `blocks` blocks of a plane, and leaves one page of each live.
    fn fill(backend: &mut Backend, plane: u32, blocks: u32) {
        for page in 0..4 * blocks {
            backend.ftl.program(plane, Stream::host(0), 16 * plane + page / 4, &[]).unwrap();
        }
    }

    #[test]
    fn a_collection_blocks_its_channel_for_a_copy_and_an_erase() {
        let (mut collector, mut backend) = (collector(GcMode::Base), backend(GcMode::Base));
        fill(&mut backend, 0, 12);
        collector.collect_if_due(0..8, &mut backend).unwrap();
        assert_eq!([0, 1, 2].map(|die| backend.die_queues.is_blocked(die)), [true, true, false]);
        let expected_ns = collector.remaining_ns(0, &backend);
        for progress in [Progress::Continues, Progress::Ended] {
            next_completion(&mut backend.die_queues).unwrap();
            assert_eq!(collector.step_done(0, &mut backend).unwrap(), progress);
        }
        assert_eq!(backend.die_queues.now_ns(), expected_ns);
        assert_eq!(backend.counters.drive.erases, 1);
        // 16 free pages less a copy plus a block is still under the threshold of 20.
        assert_eq!(backend.counters.drive.gc_copies, 2, "the next collection has begun");
    }

    #[test]
    fn rotating_gc_waits_for_its_turn_until_space_is_critical() {
        let (mut collector, mut backend) = (collector(GcMode::Rgc), backend(GcMode::Rgc));
        // Dies 0, 2 and 4 share stripes, and die 1 does not.
        for (plane, blocks) in [(0, 12), (1, 12), (2, 12), (4, 15)] {
            fill(&mut backend, plane, blocks);
        }
        collector.collect_if_due(0..8, &mut backend).unwrap();
        assert!((0..8).filter(|&die| collector.is_collecting(die)).eq([0, 1, 4]));
        assert_eq!(backend.counters.drive.rotation_breaks, 1);
    }
}

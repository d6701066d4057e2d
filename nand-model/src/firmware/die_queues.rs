//! The queues in front of the dies. Every flash command reaches the scheduler from here.

use std::collections::VecDeque;

use super::slab::Slab;
use super::stats::Counters;
use super::stopwatch::Stopwatch;
use crate::scheduler::{Command, ReadTarget, Scheduler};
use crate::{Class, Completion, DriveConfig, DriveError, Geometry, Origin, Span};

/// One program runs and the next is ready. The rest wait here, where GC can block them.
const PROGRAMS_PER_DIE: u32 = 2;

/// Why a command was issued, which says what part its completion goes to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Purpose {
    HostRead {
        request: u32,
    },
    /// One of the reads from which a page of the host's is rebuilt.
    RebuildRead {
        request: u32,
    },
    /// A read of the host's that will fail its ECC check.
    UncorrectableRead {
        request: u32,
        lpn: u32,
    },
    FlushRead {
        job: u32,
    },
    FlushProgram {
        job: u32,
        index: u32,
    },
    /// The read of a page that GC relocates to another die.
    RelocationRead {
        target_die: u32,
        page_in_block: u32,
    },
    /// A copyback, the program of a relocated page, or an erase.
    CollectionStep {
        collecting_die: u32,
    },
    #[default]
    ScrubRead,
}

impl Purpose {
    fn loads_channel(self) -> bool {
        !matches!(self, Self::CollectionStep { .. })
    }

    fn is_for_host(self) -> bool {
        matches!(
            self,
            Self::HostRead { .. } | Self::RebuildRead { .. } | Self::UncorrectableRead { .. }
        )
    }
}

/// A command that the scheduler has.
#[derive(Clone, Copy, Default)]
pub(super) struct Issued {
    pub(super) purpose: Purpose,
    pub(super) die: u32,
}

#[derive(Clone, Copy)]
pub(super) struct QueuedRead {
    pub(super) purpose: Purpose,
    pub(super) tenant: u32,
    pub(super) bytes: u32,
    pub(super) target: ReadTarget,
    pub(super) class: Class,
}

#[derive(Clone, Copy)]
pub(super) struct QueuedProgram {
    pub(super) purpose: Purpose,
    pub(super) tenant: u32,
    pub(super) page_in_block: u32,
    pub(super) planes: u32,
}

#[derive(Default)]
struct DieQueue {
    channel: u32,
    /// How many collections block the die.
    blockers: u32,
    /// Whether the host's reads go to the die even so.
    spares_host_reads: bool,
    reads: Vec<QueuedRead>,
    programs: VecDeque<QueuedProgram>,
    /// Programs that are planned, queued or issued.
    pending_programs: u32,
    issued_programs: u32,
    issued_commands: u32,
}

/// Keeps the firmware's clock, and keeps reads and programs from dies that GC blocks.
pub(super) struct DieQueues {
    geometry: Geometry,
    scheduler: Scheduler,
    now_ns: u64,
    dies: Vec<DieQueue>,
    /// The issued commands that load each channel.
    channel_loads: Vec<u32>,
    /// By tag.
    issued: Slab<Issued>,
    /// For each tenant, the time during which any of its host's reads was blocked.
    read_stalls: Vec<Stopwatch>,
}

impl DieQueues {
    pub(super) fn new(config: &DriveConfig) -> Self {
        let geometry = config.geometry;
        let queue = |die| DieQueue { channel: geometry.channel_of(die), ..DieQueue::default() };
        Self {
            geometry,
            scheduler: Scheduler::new(config),
            now_ns: 0,
            dies: (0..geometry.dies()).map(queue).collect(),
            channel_loads: vec![0; geometry.channels as usize],
            issued: Slab::default(),
            read_stalls: Vec::new(),
        }
    }

    pub(super) fn add_tenant(&mut self) {
        self.read_stalls.push(Stopwatch::default());
    }

    pub(super) fn now_ns(&self) -> u64 {
        self.now_ns
    }

    /// Moves the clock forward, never back.
    pub(super) fn set_time(&mut self, now_ns: u64) {
        self.now_ns = self.now_ns.max(now_ns);
    }

    pub(super) fn suspends(&self) -> bool {
        self.scheduler.suspends()
    }

    pub(super) fn next_event_ns(&self) -> Option<u64> {
        self.scheduler.next_event_ns()
    }

    /// Lets the scheduler catch up with the clock.
    #[inline]
    pub(super) fn run_scheduler(&mut self) {
        self.scheduler.advance(self.now_ns);
    }

    #[inline]
    pub(super) fn pop_completion(&mut self) -> Option<(Issued, Completion)> {
        let (tag, completion) = self.scheduler.pop_finished()?;
        let issued = self.issued[tag as u32];
        self.issued.release(tag as u32);
        let queue = &mut self.dies[issued.die as usize];
        queue.issued_commands -= 1;
        self.channel_loads[queue.channel as usize] -= u32::from(issued.purpose.loads_channel());
        Some((issued, completion))
    }

    pub(super) fn record_timeline(&mut self, from_ns: u64, to_ns: u64, max_spans: usize) {
        self.scheduler.record_timeline(from_ns, to_ns, max_spans);
    }

    pub(super) fn take_timeline(&mut self) -> Vec<Span> {
        self.scheduler.take_timeline()
    }

    /// Gives a command to the scheduler at once, even if its die is blocked.
    #[inline]
    pub(super) fn issue(&mut self, command: Command, purpose: Purpose) -> Result<(), DriveError> {
        let tag = self.issued.take();
        self.issued[tag] = Issued { purpose, die: command.die };
        let queue = &mut self.dies[command.die as usize];
        queue.issued_commands += 1;
        self.channel_loads[queue.channel as usize] += u32::from(purpose.loads_channel());
        self.scheduler.submit(self.now_ns, command.tag(tag.into())).map(drop)
    }

    /// Issues a read as soon as its die is not blocked.
    #[inline]
    pub(super) fn queue_read(
        &mut self,
        die: u32,
        read: QueuedRead,
        counters: &mut Counters,
    ) -> Result<(), DriveError> {
        let QueuedRead { purpose, tenant, bytes, target, class } = read;
        if self.holds_host_reads(die) || (self.is_blocked(die) && !purpose.is_for_host()) {
            self.dies[die as usize].reads.push(read);
            if purpose.is_for_host() {
                self.read_stalls[tenant as usize].start(self.now_ns);
            }
            return Ok(());
        }
        counters.count_page_read(tenant);
        self.issue(Command::read(die, bytes, Origin::new(tenant, class)).target(target), purpose)
    }

    /// Counts a program against its die before it can be [queued](Self::queue_program).
    pub(super) fn plan_program(&mut self, die: u32) {
        self.dies[die as usize].pending_programs += 1;
    }

    /// Issues a planned program as soon as its die is not blocked and has room for it.
    pub(super) fn queue_program(
        &mut self,
        die: u32,
        program: QueuedProgram,
    ) -> Result<(), DriveError> {
        self.dies[die as usize].programs.push_back(program);
        self.issue_programs(die)
    }

    /// Follows the completion of a queued program.
    pub(super) fn program_done(&mut self, die: u32) -> Result<(), DriveError> {
        let queue = &mut self.dies[die as usize];
        queue.issued_programs -= 1;
        queue.pending_programs -= 1;
        self.issue_programs(die)
    }

    pub(super) fn block(&mut self, die: u32, spares_host_reads: bool) {
        let queue = &mut self.dies[die as usize];
        (queue.blockers, queue.spares_host_reads) = (queue.blockers + 1, spares_host_reads);
    }

    /// Undoes one [`block`](Self::block). After the last, reads are issued before programs.
    pub(super) fn unblock(&mut self, die: u32, counters: &mut Counters) -> Result<(), DriveError> {
        self.dies[die as usize].blockers -= 1;
        if self.is_blocked(die) {
            return Ok(());
        }
        for read in std::mem::take(&mut self.dies[die as usize].reads) {
            if read.purpose.is_for_host() {
                self.read_stalls[read.tenant as usize].stop(self.now_ns);
            }
            self.queue_read(die, read, counters)?;
        }
        self.issue_programs(die)
    }

    pub(super) fn is_blocked(&self, die: u32) -> bool {
        self.dies[die as usize].blockers > 0
    }

    pub(super) fn holds_host_reads(&self, die: u32) -> bool {
        self.is_blocked(die) && !self.dies[die as usize].spares_host_reads
    }

    pub(super) fn is_plane_blocked(&self, plane: u32) -> bool {
        self.is_blocked(plane / self.geometry.planes_per_die)
    }

    pub(super) fn is_idle(&self, die: u32) -> bool {
        self.dies[die as usize].issued_commands == 0 && !self.is_blocked(die)
    }

    pub(super) fn is_channel_busy(&self, channel: u32) -> bool {
        self.channel_loads[channel as usize] > 0
    }

    pub(super) fn has_pending_programs(&self, die: u32) -> bool {
        self.dies[die as usize].pending_programs > 0
    }

    /// Whether one more program would be issued without waiting here.
    pub(super) fn accepts_program(&self, die: u32) -> bool {
        !self.is_blocked(die) && self.dies[die as usize].pending_programs < PROGRAMS_PER_DIE
    }

    /// The pending programs of all blocked dies.
    pub(super) fn blocked_programs(&self) -> u32 {
        let blocked = self.dies.iter().filter(|queue| queue.blockers > 0);
        blocked.map(|queue| queue.pending_programs).sum()
    }

    /// For how long, so far, any of the tenant's host reads was blocked.
    pub(super) fn read_stall_ns(&self, tenant: u32) -> u64 {
        self.read_stalls[tenant as usize].elapsed_ns(self.now_ns)
    }

    fn issue_programs(&mut self, die: u32) -> Result<(), DriveError> {
        loop {
            let queue = &mut self.dies[die as usize];
            if queue.blockers > 0 || queue.issued_programs == PROGRAMS_PER_DIE {
                return Ok(());
            }
            let Some(program) = queue.programs.pop_front() else { return Ok(()) };
            queue.issued_programs += 1;
            let QueuedProgram { purpose, tenant, page_in_block, planes } = program;
            let origin = Origin::new(tenant, Class::Background);
            self.issue(Command::program(die, page_in_block, planes, origin), purpose)?;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::testing::{config, next_completion};

    #[test]
    fn a_read_waits_until_the_last_collection_unblocks_its_die() {
        let (mut die_queues, mut counters) = (DieQueues::new(&config()), Counters::default());
        die_queues.add_tenant();
        (0..2).for_each(|_| die_queues.block(3, false));
        let (purpose, target) = (Purpose::HostRead { request: 7 }, ReadTarget::default());
        let read = QueuedRead { purpose, tenant: 0, bytes: 512, target, class: Class::Foreground };
        die_queues.queue_read(3, read, &mut counters).unwrap();
        die_queues.unblock(3, &mut counters).unwrap();
        assert_eq!(next_completion(&mut die_queues), None);
        die_queues.set_time(500);
        die_queues.unblock(3, &mut counters).unwrap();
        assert_eq!(next_completion(&mut die_queues), Some(read.purpose));
        assert_eq!((die_queues.read_stall_ns(0), counters.drive.page_reads), (500, 1));
    }

    #[test]
    fn a_die_is_given_two_programs_at_a_time() {
        let mut die_queues = DieQueues::new(&config());
        let purpose = |index| Purpose::FlushProgram { job: 0, index };
        for index in 0..3 {
            assert_eq!(die_queues.accepts_program(0), index < 2);
            die_queues.plan_program(0);
            let program =
                QueuedProgram { purpose: purpose(index), tenant: 0, page_in_block: 0, planes: 1 };
            die_queues.queue_program(0, program).unwrap();
        }
        let completed = [(); 3].map(|()| next_completion(&mut die_queues));
        assert_eq!(completed, [Some(purpose(0)), Some(purpose(1)), None]);
        die_queues.program_done(0).unwrap();
        assert_eq!(next_completion(&mut die_queues), Some(purpose(2)));
    }
}

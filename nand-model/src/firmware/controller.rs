//! The firmware's state, its event loop, and the gate that keeps commands from blocked dies.

use std::collections::VecDeque;

use super::collect::Collection;
use super::flush::Eviction;
use super::ftl::Ftl;
use super::host::InFlight;
use super::layout::{Layout, Times};
use super::rain::Stripes;
use super::scrub::ScrubQueue;
use super::shift::Heat;
use super::slab::Slab;
use super::stopwatch::Stopwatch;
use super::tenant::{Tenant, WriteSet};
use super::upi::Observations;
use super::{FirmwareOptions, FirmwareStats};
use crate::scheduler::{Command, Scheduler};
use crate::{Class, Completion, DriveError, Medium, Origin};

/// The owner of commands that serve no one tenant.
pub(super) const NO_TENANT: u32 = u32::MAX;
/// One program runs and the next is ready. The rest wait here, where GC can hold them back.
pub(super) const PROGRAMS_PER_DIE: u32 = 2;

/// Why a command was issued, which says what follows it.
#[derive(Clone, Copy, Default)]
pub(super) enum Purpose {
    HostRead {
        request: u32,
    },
    /// One of the reads from which a page of the host's is rebuilt.
    RebuildRead {
        request: u32,
    },
    /// A read that will fail its ECC check.
    FailingRead {
        request: u32,
        logical: u32,
    },
    EvictionRead {
        eviction: u32,
    },
    Program {
        eviction: u32,
        index: u32,
    },
    /// The read of a page that GC moves to another die.
    RelocationRead {
        target_die: u32,
        page: u32,
    },
    CollectionStep {
        collecting_die: u32,
    },
    #[default]
    Unawaited,
}

#[derive(Clone, Copy, Default)]
struct Issued {
    purpose: Purpose,
    die: u32,
}

#[derive(Clone, Copy)]
pub(super) struct PageReadOrder {
    pub(super) purpose: Purpose,
    pub(super) bytes: u32,
    pub(super) tenant: u32,
    pub(super) is_for_host: bool,
}

#[derive(Default)]
pub(super) struct Die {
    pub(super) channel: u32,
    /// The dies among which one collects at a time.
    pub(super) turn: u32,
    pub(super) collection: Option<Collection>,
    /// How many collections block it.
    pub(super) holds: u32,
    parked_reads: Vec<PageReadOrder>,
    /// Evictions and the index of their program.
    pub(super) waiting_programs: VecDeque<(u32, u32)>,
    pub(super) issued_programs: u32,
    /// Programs that are planned, waiting or issued.
    pub(super) program_load: u32,
    pub(super) issued: u32,
    pub(super) owner: Option<u32>,
    pub(super) scrub: ScrubQueue,
}

pub(super) struct Controller {
    pub(super) options: FirmwareOptions,
    pub(super) layout: Layout,
    pub(super) times: Times,
    pub(super) stripes: Stripes,
    pub(super) ftl: Ftl,
    pub(super) scheduler: Scheduler,
    pub(super) now_ns: u64,
    pub(super) dies: Vec<Die>,
    /// The commands on each channel that are issued and will use it.
    pub(super) channel_load: Vec<u32>,
    /// The collections under way in each turn.
    pub(super) turn_load: Vec<u32>,
    pub(super) all_dies: WriteSet,
    pub(super) tenants: Vec<Tenant>,
    /// The tenant that flushes first when dies come free. It rotates, for fairness.
    pub(super) first_to_flush: u32,
    commands: Slab<Issued>,
    pub(super) requests: Slab<InFlight>,
    pub(super) evictions: Slab<Eviction>,
    pub(super) heat: Heat,
    pub(super) observations: Observations,
    /// Runs while any die collects.
    pub(super) collecting: Stopwatch,
    pub(super) stats: FirmwareStats,
}

impl Controller {
    pub(super) fn new(medium: Medium, options: &FirmwareOptions) -> Result<Self, DriveError> {
        let layout = Layout::new(medium.config(), options)?;
        let geometry = layout.geometry;
        let dies = (0..geometry.dies()).map(|die| Die {
            channel: geometry.channel_of(die),
            turn: super::collect::turn_of(&layout, options.gc, die),
            ..Die::default()
        });
        Ok(Self {
            options: options.clone(),
            times: Times::new(medium.config()),
            stripes: Stripes::new(&layout),
            scheduler: Scheduler::new(medium.config()),
            ftl: Ftl::new(layout, medium)?,
            now_ns: 0,
            dies: dies.collect(),
            channel_load: vec![0; geometry.channels as usize],
            turn_load: vec![0; geometry.dies() as usize],
            all_dies: WriteSet::new(&layout, (0..geometry.dies()).collect()),
            tenants: Vec::new(),
            first_to_flush: 0,
            commands: Slab::default(),
            requests: Slab::default(),
            evictions: Slab::default(),
            heat: Heat::default(),
            observations: Observations::new(&layout, options),
            collecting: Stopwatch::default(),
            stats: FirmwareStats::default(),
            layout,
        })
    }

    /// Plays every event up to `now_ns`, each at its own time.
    pub(super) fn advance(&mut self, now_ns: u64) -> Result<(), DriveError> {
        while let Some(event_ns) = self.scheduler.next_event_ns().filter(|&ns| ns <= now_ns) {
            self.set_time(event_ns)?;
            self.scheduler.advance(self.now_ns);
            while let Some((tag, completion)) = self.scheduler.pop_finished() {
                self.complete(tag as u32, &completion)?;
            }
        }
        self.set_time(now_ns)
    }

    fn set_time(&mut self, now_ns: u64) -> Result<(), DriveError> {
        self.now_ns = self.now_ns.max(now_ns);
        if self.now_ns >= self.observations.window_end_ns {
            self.end_window()?;
        }
        Ok(())
    }

    pub(super) fn issue(
        &mut self,
        die: u32,
        command: Command,
        purpose: Purpose,
    ) -> Result<(), DriveError> {
        let tag = self.commands.take();
        self.commands[tag] = Issued { purpose, die };
        let state = &mut self.dies[die as usize];
        state.issued += 1;
        self.channel_load[state.channel as usize] += uses_channel(purpose);
        self.scheduler.submit(self.now_ns, command.tag(tag.into())).map(drop)
    }

    /// Issues a read, or parks it until no collection blocks the die.
    pub(super) fn order_read(&mut self, die: u32, read: PageReadOrder) -> Result<(), DriveError> {
        let state = &mut self.dies[die as usize];
        if state.holds > 0 {
            state.parked_reads.push(read);
            if read.is_for_host {
                self.tenants[read.tenant as usize].stalled.start(self.now_ns);
            }
            return Ok(());
        }
        self.stats.page_reads += 1;
        if let Some(tenant) = self.tenants.get_mut(read.tenant as usize) {
            tenant.stats.page_reads += 1;
        }
        let class = if read.is_for_host { Class::Foreground } else { Class::Background };
        self.issue(
            die,
            Command::read(die, read.bytes, Origin::new(read.tenant, class)),
            read.purpose,
        )
    }

    /// Ends one collection's hold on a die.
    pub(super) fn release_die(&mut self, die: u32) -> Result<(), DriveError> {
        self.dies[die as usize].holds -= 1;
        if self.dies[die as usize].holds > 0 {
            return Ok(());
        }
        for read in std::mem::take(&mut self.dies[die as usize].parked_reads) {
            if read.is_for_host {
                self.tenants[read.tenant as usize].stalled.stop(self.now_ns);
            }
            self.order_read(die, read)?;
        }
        self.issue_programs(die)
    }

    pub(super) fn is_blocked(&self, plane: u32) -> bool {
        self.dies[self.layout.die_of_plane(plane) as usize].holds > 0
    }

    fn complete(&mut self, tag: u32, completion: &Completion) -> Result<(), DriveError> {
        let Issued { purpose, die } = self.commands[tag];
        self.commands.release(tag);
        let state = &mut self.dies[die as usize];
        state.issued -= 1;
        self.channel_load[state.channel as usize] -= uses_channel(purpose);
        match purpose {
            Purpose::HostRead { request } => self.page_arrived(request, completion, false),
            Purpose::RebuildRead { request } => self.page_arrived(request, completion, true),
            Purpose::FailingRead { request, logical } => {
                self.read_failed(request, logical, completion)
            }
            Purpose::EvictionRead { eviction } => self.eviction_read_done(eviction),
            Purpose::Program { eviction, index } => self.program_done(eviction, index),
            Purpose::RelocationRead { target_die, page } => self.relocate(die, target_die, page),
            Purpose::CollectionStep { collecting_die } => self.collection_step(collecting_die),
            Purpose::Unawaited => Ok(()),
        }?;
        if self.options.scrub {
            self.scrub_if_idle(self.dies[die as usize].channel)?;
        }
        Ok(())
    }
}

fn uses_channel(purpose: Purpose) -> u32 {
    u32::from(!matches!(purpose, Purpose::CollectionStep { .. }))
}

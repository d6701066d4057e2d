//! The timing of a drive, as a state machine with no tasks, locks or clock of its own.

mod blame;
mod command;
mod costs;
mod queue;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::fmt;
use std::ops::Range;

use blame::{Blame, BusyTotals};
pub use command::{Class, Command, CommandId, Completion, DieStatus, Operation, Origin, Span};
use costs::{Cost, Costs};
use queue::{DieQueue, FlowKey};
use smallvec::SmallVec;

use crate::geometry::check_index;
use crate::{DriveConfig, DriveError, Geometry, WaitCause, Waits};

/// About 292 years. Refusing later commands keeps every sum of times from overflowing.
const LAST_NS: u64 = u64::MAX / 2;

/// Decides when each command runs. A die runs one command at a time, a channel carries one
/// transfer at a time, and everything else overlaps.
///
/// [`Drive`](crate::Drive) puts it under a clock. It can also be driven by hand:
///
/// ```
/// use nand_model::{Class, Command, DriveConfig, Origin, Scheduler, WaitCause};
///
/// let mut scheduler = Scheduler::new(&DriveConfig::preset("ttflash")?)?;
/// scheduler.submit(0, Command::erase(0, Origin::new(1, Class::Gc)))?;
/// scheduler.submit(500_000, Command::read(0, 4096, Origin::new(1, Class::Foreground)).tag(7))?;
/// scheduler.advance(u64::MAX);
///
/// let (tag, read) = std::iter::from_fn(|| scheduler.pop_finished()).last().unwrap();
/// assert_eq!((tag, read.finished_ns), (7, 2_140_000));
/// assert_eq!(read.waits.get(WaitCause::Gc), 1_500_000);
/// # Ok::<(), nand_model::DriveError>(())
/// ```
pub struct Scheduler {
    geometry: Geometry,
    costs: Costs,
    shared_ready_line: bool,
    now_ns: u64,
    next_serial: u64,
    slots: Vec<Slot>,
    free_slots: Vec<u32>,
    dies: Vec<Die>,
    channels: Vec<Channel>,
    link_free_ns: u64,
    /// When each die's phase ends. Ties go by die, so other channels cannot affect their order.
    events: BinaryHeap<Reverse<(u64, u32)>>,
    finished: VecDeque<(u64, Completion)>,
    weights: BTreeMap<u32, u32>,
    timeline: Timeline,
}

struct Slot {
    command: Command,
    serial: u64,
    stage: Stage,
    cost: Cost,
    flow: FlowKey,
    weight: u32,
    submitted_ns: u64,
    started_ns: u64,
    /// Its waits so far. While it is queued, the die's totals on joining are subtracted, modulo
    /// 2⁶⁴, so adding the totals at its start leaves their growth.
    blame: Blame,
    /// The slots of commands that are held until this one has finished.
    followers: SmallVec<[u32; 2]>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Kept out of its die's queue until the command in this slot has finished.
    Held {
        behind: u32,
    },
    Queued,
    Running,
    Done,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Idle,
    Cells,
    AwaitingChannel,
    Transfer,
    /// Its program is over, but the channel's shared ready line still says busy.
    AwaitingReadyLine,
}

#[derive(Default)]
struct Die {
    channel: usize,
    phase: Phase,
    phase_end_ns: u64,
    /// The slot of the running command, unless idle.
    running: usize,
    queue: DieQueue,
    queued_ns: u64,
    pending_reads: u32,
    pending_writes: u32,
    pending_gc: u32,
    busy: BusyTotals,
}

#[derive(Default)]
struct Channel {
    /// The end of the transfer under way.
    busy_until_ns: Option<u64>,
    /// Dies in the order that they asked.
    waiting: Vec<(Class, usize)>,
}

#[derive(Default)]
struct Timeline {
    window_ns: Range<u64>,
    max_spans: usize,
    spans: Vec<Span>,
}

impl Scheduler {
    /// An idle drive at time 0.
    ///
    /// # Errors
    /// Those of [`DriveConfig::validate`].
    pub fn new(config: &DriveConfig) -> Result<Self, DriveError> {
        config.validate()?;
        Ok(Self::of_valid(config))
    }

    pub(crate) fn of_valid(config: &DriveConfig) -> Self {
        let geometry = config.geometry;
        let die = |die| Die { channel: geometry.channel_of(die) as usize, ..Die::default() };
        Self {
            geometry,
            costs: Costs::new(config),
            shared_ready_line: config.shared_ready_line,
            now_ns: 0,
            next_serial: 0,
            slots: Vec::new(),
            free_slots: Vec::new(),
            dies: (0..geometry.dies()).map(die).collect(),
            channels: (0..geometry.channels).map(|_| Channel::default()).collect(),
            link_free_ns: 0,
            events: BinaryHeap::new(),
            finished: VecDeque::new(),
            weights: BTreeMap::new(),
            timeline: Timeline::default(),
        }
    }

    /// Gives an owner its own queue at each die, and a share of the die's time in proportion to
    /// `weight`. Owners with weight 0, the default, share one first-come queue of weight 1.
    pub fn set_weight(&mut self, owner: u32, weight: u32) {
        self.weights.insert(owner, weight);
    }

    /// Advances to `now_ns` and queues a command.
    ///
    /// # Errors
    /// If the drive has no such die or planes, or time has passed 2⁶³ ns.
    #[inline]
    pub fn submit(&mut self, now_ns: u64, command: Command) -> Result<CommandId, DriveError> {
        check_index("die", command.die, self.dies.len() as u32)?;
        if command.operation == Operation::Program {
            check_index("plane", command.amount.saturating_sub(1), self.geometry.planes_per_die)?;
        }
        if now_ns.max(self.now_ns) > LAST_NS {
            return Err(DriveError::bad_command("modelled time ends after 292 years"));
        }
        self.advance(now_ns);

        let Origin { owner, class } = command.origin;
        let weight = self.weights.get(&owner).copied().filter(|weight| *weight > 0);
        let flow = FlowKey { class, weighted_owner: weight.map(|_| owner) };
        let cost = self.costs.of(&command);
        let id = self.occupy_slot(Slot {
            command,
            serial: self.next_serial,
            stage: Stage::Queued,
            cost,
            flow,
            weight: weight.unwrap_or(1),
            submitted_ns: self.now_ns,
            started_ns: 0,
            blame: Blame::default(),
            followers: SmallVec::new(),
        });
        self.admit(id.slot as usize);
        Ok(id)
    }

    /// When something next happens, unless the drive is idle.
    #[inline]
    pub fn next_event_ns(&self) -> Option<u64> {
        self.events.peek().map(|Reverse((at_ns, _))| *at_ns)
    }

    /// Runs everything up to and including `now_ns`. Time never goes back.
    #[inline]
    pub fn advance(&mut self, now_ns: u64) {
        while let Some(&Reverse((at_ns, die))) = self.events.peek()
            && at_ns <= now_ns
        {
            self.events.pop();
            self.now_ns = at_ns;
            self.end_phase(die as usize);
        }
        self.now_ns = self.now_ns.max(now_ns);
    }

    /// Takes the tag and completion of the next command that its die has finished. The host
    /// learns of it `controller_us` later, so `finished_ns` can lie that far ahead.
    #[inline]
    pub fn pop_finished(&mut self) -> Option<(u64, Completion)> {
        self.finished.pop_front()
    }

    /// What a die has to do. One that does not exist has nothing.
    pub fn die_status(&self, die: u32) -> DieStatus {
        let Some(state) = self.dies.get(die as usize) else { return DieStatus::default() };
        let free_ns = self.earliest_free_ns(die as usize);
        let is_writing = state.phase != Phase::Idle
            && self.slots[state.running].command.operation != Operation::Read;
        DieStatus {
            writing_until_ns: is_writing.then_some(free_ns),
            pending_writes: state.pending_writes,
            pending_reads: state.pending_reads,
            pending_gc: state.pending_gc,
            idle_at_ns: free_ns + state.queued_ns,
        }
    }

    /// Keeps the first `max_spans` commands that hold a die between the two times.
    pub fn record_timeline(&mut self, from_ns: u64, to_ns: u64, max_spans: usize) {
        self.timeline = Timeline { window_ns: from_ns..to_ns, max_spans, spans: Vec::new() };
    }

    /// Stops recording, and returns the finished spans in the order that they ended.
    pub fn take_timeline(&mut self) -> Vec<Span> {
        std::mem::take(&mut self.timeline).spans
    }

    /// Whether the command's die has yet to finish it.
    pub(crate) fn is_pending(&self, id: CommandId) -> bool {
        self.slot(id).is_some_and(|slot| slot.stage != Stage::Done)
    }

    /// Whether the command waits outside its die's queue for another.
    pub(crate) fn is_held(&self, id: CommandId) -> bool {
        self.slot(id).is_some_and(|slot| matches!(slot.stage, Stage::Held { .. }))
    }

    /// A time after the present, before which an unreported command will not be reported. It
    /// depends only on the channels of the command and of those it follows.
    pub(crate) fn earliest_finish_ns(&self, id: CommandId) -> u64 {
        let Some(mut slot) = self.slot(id) else { return self.now_ns };
        let unawaited_ns = if slot.command.write_back { slot.cost.cells_ns } else { 0 };
        let mut queued_ns = 0;
        while let Stage::Held { behind } = slot.stage {
            queued_ns += slot.cost.die_ns();
            slot = &self.slots[behind as usize];
        }
        if slot.stage == Stage::Queued {
            queued_ns += slot.cost.die_ns();
        }
        let free_ns = self.earliest_free_ns(slot.command.die as usize);
        free_ns + queued_ns - unawaited_ns + self.costs.controller_ns
    }

    fn slot(&self, id: CommandId) -> Option<&Slot> {
        self.slots.get(id.slot as usize).filter(|slot| slot.serial == id.serial)
    }

    #[inline]
    fn occupy_slot(&mut self, slot: Slot) -> CommandId {
        let serial = self.next_serial;
        self.next_serial += 1;
        if let Some(index) = self.free_slots.pop() {
            self.slots[index as usize] = slot;
            return CommandId { slot: index, serial };
        }
        self.slots.push(slot);
        CommandId { slot: self.slots.len() as u32 - 1, serial }
    }

    /// Holds, queues or starts a command that is in none of these states.
    #[inline]
    fn admit(&mut self, index: usize) {
        let command = &self.slots[index].command;
        let (die, owner) = (command.die as usize, command.origin.owner);
        let holds_it = |earlier: &&CommandId| {
            let is_elsewhere = self.slot(**earlier).is_some_and(|s| s.command.die != command.die);
            self.is_held(**earlier) || is_elsewhere && self.is_pending(**earlier)
        };
        if let Some(&CommandId { slot: behind, .. }) = command.after.iter().find(holds_it) {
            self.slots[index].stage = Stage::Held { behind };
            self.slots[behind as usize].followers.push(index as u32);
            return;
        }
        self.dies[die].count_pending(command, 1);
        if self.dies[die].phase == Phase::Idle {
            return self.start(die, index);
        }
        let totals = self.blame_so_far(die, owner);
        let slot = &mut self.slots[index];
        slot.stage = Stage::Queued;
        for (blame, total) in slot.blame.iter_mut().zip(totals) {
            *blame = blame.wrapping_sub(total);
        }
        self.dies[die].queue.push(slot.flow, CommandId { slot: index as u32, serial: slot.serial });
        self.dies[die].queued_ns += slot.cost.die_ns();
    }

    /// Blames the time that they were held on the command that has finished.
    fn admit_followers(&mut self, leader: usize) {
        let Command { origin, operation, .. } = self.slots[leader].command;
        for follower in std::mem::take(&mut self.slots[leader].followers) {
            let slot = &mut self.slots[follower as usize];
            let unblamed_ns = self.now_ns - slot.submitted_ns - slot.blame.iter().sum::<u64>();
            slot.blame[blame::cause_index(origin, operation, slot.command.origin.owner)] +=
                unblamed_ns;
            self.admit(follower as usize);
        }
    }

    /// The totals of a busy die, including the part of its command that has run.
    #[inline]
    fn blame_so_far(&self, die: usize, viewer: u32) -> Blame {
        let Slot { command, started_ns, .. } = &self.slots[self.dies[die].running];
        let mut totals = self.dies[die].busy.seen_by(viewer);
        totals[blame::cause_index(command.origin, command.operation, viewer)] +=
            self.now_ns - started_ns;
        totals
    }

    fn earliest_free_ns(&self, die: usize) -> u64 {
        let state = &self.dies[die];
        let Some(slot) = self.slots.get(state.running) else { return self.now_ns };
        let (after_cells_ns, after_transfer_ns) = match slot.command.operation {
            Operation::Read => (slot.cost.channel_ns, 0),
            _ => (0, slot.cost.cells_ns),
        };
        match state.phase {
            Phase::Idle => self.now_ns,
            Phase::Cells => state.phase_end_ns + after_cells_ns,
            Phase::Transfer => state.phase_end_ns + after_transfer_ns,
            Phase::AwaitingChannel => {
                let granted_ns = self.channels[state.channel].busy_until_ns.unwrap_or(self.now_ns);
                granted_ns + slot.cost.channel_ns + after_transfer_ns
            }
            Phase::AwaitingReadyLine => self
                .dies_beside(die)
                .filter(|other| self.is_programming(*other))
                .map(|other| self.earliest_free_ns(other))
                .fold(self.now_ns, u64::max),
        }
    }

    fn dies_beside(&self, die: usize) -> Range<usize> {
        let count = self.geometry.dies_per_channel as usize;
        let first = self.dies[die].channel * count;
        first..first + count
    }

    fn is_programming(&self, die: usize) -> bool {
        let die = &self.dies[die];
        !matches!(die.phase, Phase::Idle | Phase::AwaitingReadyLine)
            && self.slots[die.running].command.operation == Operation::Program
    }

    #[inline]
    fn start(&mut self, die: usize, index: usize) {
        let slot = &mut self.slots[index];
        slot.stage = Stage::Running;
        slot.started_ns = self.now_ns;
        self.dies[die].running = index;
        if !self.weights.is_empty() {
            self.dies[die].queue.charge(slot.flow, slot.cost.die_ns(), slot.weight);
        }
        if slot.command.operation == Operation::Program {
            self.request_channel(die);
        } else {
            let end_ns = self.now_ns + slot.cost.cells_ns;
            self.enter(die, Phase::Cells, end_ns);
        }
    }

    #[inline]
    fn enter(&mut self, die: usize, phase: Phase, end_ns: u64) {
        (self.dies[die].phase, self.dies[die].phase_end_ns) = (phase, end_ns);
        self.events.push(Reverse((end_ns, die as u32)));
    }

    #[inline]
    fn request_channel(&mut self, die: usize) {
        let state = &mut self.dies[die];
        let channel = &mut self.channels[state.channel];
        if channel.busy_until_ns.is_none() {
            self.start_transfer(die);
        } else {
            state.phase = Phase::AwaitingChannel;
            channel.waiting.push((self.slots[state.running].command.origin.class, die));
        }
    }

    #[inline]
    fn start_transfer(&mut self, die: usize) {
        let cost = self.slots[self.dies[die].running].cost;
        // The data streams between host and die, so the slower of link and channel decides.
        self.link_free_ns = self.link_free_ns.max(self.now_ns) + cost.link_ns;
        let end_ns = self.link_free_ns.max(self.now_ns + cost.channel_ns);
        self.channels[self.dies[die].channel].busy_until_ns = Some(end_ns);
        self.enter(die, Phase::Transfer, end_ns);
    }

    #[inline]
    fn release_channel(&mut self, channel: usize) {
        let channel = &mut self.channels[channel];
        channel.busy_until_ns = None;
        if let Some(first) = (0..channel.waiting.len()).min_by_key(|at| channel.waiting[*at].0) {
            let (_, die) = channel.waiting.remove(first);
            self.start_transfer(die);
        }
    }

    fn end_phase(&mut self, die: usize) {
        let Die { phase, running, channel, .. } = self.dies[die];
        if phase == Phase::Transfer {
            self.release_channel(channel);
        }
        let Slot { ref command, cost, .. } = self.slots[running];
        match (phase, command.operation) {
            (Phase::Cells, Operation::Read) => self.request_channel(die),
            (Phase::Transfer, Operation::Program) => {
                if command.write_back {
                    self.report(running, cost.channel_ns);
                }
                self.enter(die, Phase::Cells, self.now_ns + cost.cells_ns);
            }
            (Phase::Cells, Operation::Program) if self.shared_ready_line => {
                self.await_ready_line(die);
            }
            _ => self.finish(die),
        }
    }

    fn await_ready_line(&mut self, die: usize) {
        self.dies[die].phase = Phase::AwaitingReadyLine;
        if self.dies_beside(die).any(|other| self.is_programming(other)) {
            return;
        }
        for other in self.dies_beside(die) {
            if self.dies[other].phase == Phase::AwaitingReadyLine {
                self.finish(other);
            }
        }
    }

    #[inline]
    fn report(&mut self, index: usize, own_ns: u64) {
        let Slot { ref command, ref blame, submitted_ns, started_ns, .. } = self.slots[index];
        let mut waits = Waits::default();
        waits.add(WaitCause::Flash, own_ns + self.costs.controller_ns);
        waits.add(WaitCause::Channel, self.now_ns - started_ns - own_ns);
        if started_ns > submitted_ns {
            for (cause, ns) in blame::CAUSES.into_iter().zip(blame) {
                waits.add(cause, *ns);
            }
        }
        let finished_ns = self.now_ns + self.costs.controller_ns;
        let completion = Completion { submitted_ns, started_ns, finished_ns, waits };
        self.finished.push_back((command.tag, completion));
    }

    fn finish(&mut self, die: usize) {
        let index = self.dies[die].running;
        if !self.slots[index].command.write_back {
            self.report(index, self.slots[index].cost.die_ns());
        }
        let Slot { command, stage, started_ns, .. } = &mut self.slots[index];
        *stage = Stage::Done;
        self.free_slots.push(index as u32);
        let state = &mut self.dies[die];
        state.phase = Phase::Idle;
        state.count_pending(command, -1);
        state.busy.add(command.origin, command.operation, self.now_ns - *started_ns);
        self.timeline.record(command, *started_ns, self.now_ns);
        self.start_next(die);
        if !self.slots[index].followers.is_empty() {
            self.admit_followers(index);
        }
    }

    #[inline]
    fn start_next(&mut self, die: usize) {
        let Some(mut id) = self.dies[die].queue.choose() else { return };
        let must_go_first =
            |earlier: &&CommandId| self.slot(**earlier).is_some_and(|s| s.stage == Stage::Queued);
        while let Some(earlier) =
            self.slots[id.slot as usize].command.after.iter().find(must_go_first)
        {
            id = *earlier;
        }
        let (state, slot) = (&mut self.dies[die], &mut self.slots[id.slot as usize]);
        state.queue.remove(slot.flow, id);
        state.queued_ns -= slot.cost.die_ns();
        let totals = state.busy.seen_by(slot.command.origin.owner);
        for (blame, total) in slot.blame.iter_mut().zip(totals) {
            *blame = blame.wrapping_add(total);
        }
        self.start(die, id.slot as usize);
    }
}

impl Die {
    #[inline]
    fn count_pending(&mut self, command: &Command, change: i32) {
        let count = match command.operation {
            Operation::Read => &mut self.pending_reads,
            _ => &mut self.pending_writes,
        };
        *count = count.wrapping_add_signed(change);
        if command.origin.class == Class::Gc {
            self.pending_gc = self.pending_gc.wrapping_add_signed(change);
        }
    }
}

impl Timeline {
    #[inline]
    fn record(&mut self, command: &Command, start_ns: u64, end_ns: u64) {
        let overlaps = end_ns > self.window_ns.start && start_ns < self.window_ns.end;
        if overlaps && self.spans.len() < self.max_spans {
            let Command { die, operation, origin: Origin { owner, class }, .. } = *command;
            self.spans.push(Span { die, owner, class, operation, start_ns, end_ns });
        }
    }
}

impl fmt::Debug for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scheduler").field("now_ns", &self.now_ns).finish_non_exhaustive()
    }
}

//! Waiting for commands.
//!
//! No task runs the scheduler. A waiter sleeps until the earliest time at which its command could
//! be done, brings the scheduler up to date, and sleeps again if something got in the way.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::Drive;
use crate::scheduler::{Command, CommandId, Scheduler};
use crate::{Completion, DriveError, WaitCause, Waits};

type CompletionCell = Arc<OnceLock<Completion>>;

/// The scheduler, and the tickets of its unfinished commands.
pub(super) struct Dispatcher {
    pub(super) scheduler: Scheduler,
    /// Indexed by the commands' tags.
    pending: Vec<Option<CompletionCell>>,
    free_tags: Vec<usize>,
}

impl Dispatcher {
    pub(super) fn new(scheduler: Scheduler) -> Self {
        Self { scheduler, pending: Vec::new(), free_tags: Vec::new() }
    }

    pub(super) fn advance(&mut self, now_ns: u64) {
        self.scheduler.advance(now_ns);
        while let Some((tag, completion)) = self.scheduler.pop_finished() {
            if let Some(cell) = self.pending[tag as usize].take() {
                cell.get_or_init(|| completion);
            }
            self.free_tags.push(tag as usize);
        }
    }

    /// Queues a command at the time last advanced to.
    pub(super) fn submit(&mut self, command: Command) -> Result<Scheduled, DriveError> {
        let tag = self.free_tags.pop().unwrap_or_else(|| {
            self.pending.push(None);
            self.pending.len() - 1
        });
        let id = self.scheduler.submit(0, command.tag(tag as u64))?;
        let completion = CompletionCell::default();
        self.pending[tag] = Some(Arc::clone(&completion));
        Ok(Scheduled { id, earliest_finish_ns: self.scheduler.earliest_finish_ns(id), completion })
    }
}

#[derive(Clone)]
pub(super) struct Scheduled {
    pub(super) id: CommandId,
    earliest_finish_ns: u64,
    completion: CompletionCell,
}

/// A submitted command. Any task may wait for it, any number of times, or none may.
#[derive(Clone)]
pub struct Ticket {
    pub(super) drive: Drive,
    /// Absent under the native clock, where a command is done when it is submitted.
    pub(super) scheduled: Option<Scheduled>,
    pub(super) failure: Option<DriveError>,
    /// One bit for each page or block of the command, in the order given.
    pub(super) failed_entries: u16,
}

impl Ticket {
    /// Blocks until the command is done, and adds the time blocked to the task's
    /// [`Waits`](crate::Runtime::waits). A program or erase is then durable.
    ///
    /// # Errors
    /// [`DriveError::ProgramFailed`], [`DriveError::EraseFailed`] or [`DriveError::Unreadable`]
    /// for the first plane that failed, or [`DriveError::Io`] if the medium's file did;
    /// [`DriveError::PowerCut`] if the power went first.
    pub fn wait(&self) -> Result<Completion, DriveError> {
        let from_ns = self.drive.runtime().now_ns();
        let completion = self.block()?;
        self.drive.record_blocked(from_ns, &completion);
        self.failure.clone().map_or(Ok(completion), Err)
    }

    /// Whether [`wait`](Self::wait) would return at once.
    pub fn is_done(&self) -> bool {
        let Some(scheduled) = &self.scheduled else { return true };
        if scheduled.completion.get().is_none() {
            drop(self.drive.timer_at_present());
        }
        match scheduled.completion.get() {
            Some(completion) => completion.finished_ns <= self.drive.runtime().now_ns(),
            None => !self.drive.is_powered(),
        }
    }

    fn block(&self) -> Result<Completion, DriveError> {
        let runtime = self.drive.runtime();
        let Some(scheduled) = &self.scheduled else {
            let now_ns = runtime.now_ns();
            let (submitted_ns, started_ns, finished_ns) = (now_ns, now_ns, now_ns);
            let waits = Waits::default();
            return Ok(Completion { submitted_ns, started_ns, finished_ns, waits });
        };
        let sleep_until = |ns: u64| {
            if ns > runtime.now_ns() {
                runtime.sleep_until_ns(ns);
            }
        };
        if self.drive.is_powered() {
            sleep_until(scheduled.earliest_finish_ns);
        }
        loop {
            let dispatcher = self.drive.timer_at_present();
            if let Some(completion) = scheduled.completion.get() {
                drop(dispatcher);
                sleep_until(completion.finished_ns);
                return Ok(*completion);
            }
            if !self.drive.is_powered() {
                return Err(DriveError::PowerCut);
            }
            let wake_ns = dispatcher.scheduler.earliest_finish_ns(scheduled.id);
            drop(dispatcher);
            sleep_until(wake_ns);
        }
    }
}

impl Drive {
    /// Blocks until all the commands are done, and adds the time blocked to the task's
    /// [`Waits`](crate::Runtime::waits), split as the last command to finish waited.
    ///
    /// # Errors
    /// The first error of [`Ticket::wait`], once every command is done.
    pub fn wait_all(&self, tickets: &[Ticket]) -> Result<(), DriveError> {
        let from_ns = self.runtime().now_ns();
        let mut last: Option<Completion> = None;
        for ticket in tickets {
            let completion = ticket.block()?;
            if last.is_none_or(|last| completion.finished_ns > last.finished_ns) {
                last = Some(completion);
            }
        }
        if let Some(last) = &last {
            self.record_blocked(from_ns, last);
        }
        tickets.iter().find_map(|ticket| ticket.failure.clone()).map_or(Ok(()), Err)
    }

    /// Records exactly the time since `from_ns`. If that is less than the command's latency, the
    /// difference is taken from its queueing. If it is more, the excess is a wait for a CPU.
    fn record_blocked(&self, from_ns: u64, completion: &Completion) {
        use WaitCause::*;
        let mut left_ns = self.runtime().now_ns().saturating_sub(from_ns);
        if !self.shared.is_timed || left_ns == 0 {
            return;
        }
        if left_ns == completion.finished_ns - completion.submitted_ns {
            return self.runtime().record_waits(&completion.waits);
        }
        let mut waits = Waits::default();
        for cause in [Flash, Channel, OwnReads, OwnWrites, Erase, Neighbor, Gc, Migration] {
            let ns = completion.waits.get_ns(cause).min(left_ns);
            waits.add(cause, ns);
            left_ns -= ns;
        }
        waits.add(Cpu, left_ns);
        self.runtime().record_waits(&waits);
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let completion = self.scheduled.as_ref().and_then(|scheduled| scheduled.completion.get());
        f.debug_struct("Ticket").field("completion", &completion).finish_non_exhaustive()
    }
}

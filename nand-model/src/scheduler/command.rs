//! What goes into the scheduler, and what comes out.

use smallvec::SmallVec;

use crate::Waits;

/// Why a command is run. A die and a channel serve the classes in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Class {
    /// Someone is waiting for it.
    Foreground,
    /// The owner's work that can wait, such as writing out a buffer.
    Background,
    /// Garbage collection.
    Gc,
    /// Moving data to level wear.
    Migration,
}

impl Class {
    pub(super) const COUNT: usize = 4;
}

/// For whom a command is run, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub(crate) owner: u32,
    pub(crate) class: Class,
}

impl Origin {
    /// `owner` is any number that tells tenants apart.
    pub const fn new(owner: u32, class: Class) -> Self {
        Self { owner, class }
    }
}

/// What a die can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// Sense pages, then send them over the channel.
    Read,
    /// Receive pages over the channel, then program them.
    Program,
    /// Erase blocks.
    Erase,
    /// Sense a page and program it elsewhere in its plane, without the channel.
    Copyback,
}

/// Names a command that a [`Scheduler`](crate::Scheduler) has accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CommandId {
    pub(super) slot: u32,
    /// Counts all commands, so it tells users of one slot apart and orders them.
    pub(super) serial: u64,
}

/// One command to one die, as far as its timing goes.
#[derive(Clone, Debug)]
pub struct Command {
    pub(crate) die: u32,
    pub(crate) operation: Operation,
    pub(crate) origin: Origin,
    /// Bytes for a read, planes for a program, earlier erases for an erase.
    pub(super) amount: u32,
    pub(super) page: u32,
    pub(super) tag: u64,
    pub(super) after: SmallVec<[CommandId; 1]>,
    /// Report a program as finished when its data has reached the die.
    pub(crate) write_back: bool,
}

impl Command {
    /// Reads one page from each of some planes, and moves `bytes` in all over the channel.
    #[inline]
    pub fn read(die: u32, bytes: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Read, origin, bytes, 0)
    }

    /// Programs page number `page` of a block in each of `planes` planes.
    #[inline]
    pub fn program(die: u32, page: u32, planes: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Program, origin, planes, page)
    }

    /// Erases a block in each of some planes.
    #[inline]
    pub fn erase(die: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Erase, origin, 0, 0)
    }

    /// Copies a page to page number `page` of a block in the same plane.
    #[inline]
    pub fn copyback(die: u32, page: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Copyback, origin, 0, page)
    }

    /// For an erase: how many erases the block has been through, which may slow it.
    #[must_use]
    pub fn erase_count(mut self, erase_count: u32) -> Self {
        if self.operation == Operation::Erase {
            self.amount = erase_count;
        }
        self
    }

    /// A number to hand back with the completion.
    #[must_use]
    #[inline]
    pub fn tag(mut self, tag: u64) -> Self {
        self.tag = tag;
        self
    }

    /// Never runs before `earlier` has finished. One that is queued at the same die takes this
    /// command's turn if it has to; for any other, this command joins its queue only afterwards.
    /// It may be given more than once.
    #[must_use]
    pub fn after(mut self, earlier: CommandId) -> Self {
        if !self.after.contains(&earlier) {
            self.after.push(earlier);
        }
        self
    }

    #[inline]
    fn new(die: u32, operation: Operation, origin: Origin, amount: u32, page: u32) -> Self {
        let after = SmallVec::new();
        Self { die, operation, origin, amount, page, tag: 0, after, write_back: false }
    }
}

/// When a command ran, and what it waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Completion {
    /// When it was submitted.
    pub submitted_ns: u64,
    /// When its die took it up.
    pub started_ns: u64,
    /// When the host learns that it is done.
    pub finished_ns: u64,
    /// Adds up to exactly `finished_ns - submitted_ns`.
    pub waits: Waits,
}

/// What a die has to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DieStatus {
    /// If a program, erase or copyback is running, the earliest that it can end.
    pub writing_until_ns: Option<u64>,
    /// Programs, erases and copybacks that are queued or running.
    pub pending_writes: u32,
    /// Reads that are queued or running.
    pub pending_reads: u32,
    /// Commands of [`Class::Gc`] that are queued or running.
    pub pending_gc: u32,
    /// The earliest that all of them can be done.
    pub idle_at_ns: u64,
}

/// A stretch of time for which one command held a die.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// The die.
    pub die: u32,
    /// For whom it worked.
    pub owner: u32,
    /// Why.
    pub class: Class,
    /// What it did.
    pub operation: Operation,
    /// When it took the command up.
    pub start_ns: u64,
    /// When it was free again.
    pub end_ns: u64,
}

//! A command, as the scheduler sees it.

use smallvec::SmallVec;

use crate::{Operation, Origin};

/// Names a command that a scheduler has accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CommandId {
    pub(super) slot: u32,
    /// Rises with each command, so it orders them and tells apart those that reuse one slot.
    pub(super) serial: u64,
}

/// One command to one die, as far as its timing goes.
#[derive(Clone, Debug)]
pub(crate) struct Command {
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
    pub(crate) fn read(die: u32, bytes: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Read, origin, bytes, 0)
    }

    /// Programs page number `page` of a block in each of `planes` planes.
    #[inline]
    pub(crate) fn program(die: u32, page: u32, planes: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Program, origin, planes, page)
    }

    /// Erases a block in each of some planes.
    #[inline]
    pub(crate) fn erase(die: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Erase, origin, 0, 0)
    }

    /// Copies a page to page number `page` of a block in the same plane.
    #[inline]
    pub(crate) fn copyback(die: u32, page: u32, origin: Origin) -> Self {
        Self::new(die, Operation::Copyback, origin, 0, page)
    }

    /// For an erase: how many erases the block has been through, which may slow it.
    #[must_use]
    pub(crate) fn erase_count(mut self, erase_count: u32) -> Self {
        if self.operation == Operation::Erase {
            self.amount = erase_count;
        }
        self
    }

    /// A number to hand back with the completion.
    #[must_use]
    #[inline]
    pub(crate) fn tag(mut self, tag: u64) -> Self {
        self.tag = tag;
        self
    }

    /// Never runs before `earlier` has finished. One that is queued at the same die takes this
    /// command's turn if it has to; for any other, this command joins its queue only afterwards.
    /// It may be given more than once.
    #[must_use]
    pub(crate) fn after(mut self, earlier: CommandId) -> Self {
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

//! The states of an erase block, which are the same on every medium.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU64};

const OPEN: u8 = 0;
const APPENDING: u8 = 1;
const SEALED: u8 = 2;
const FREED: u8 = 3;

/// The length and state of an erase block: open, sealed or freed.
///
/// An open block admits one [`Appender`] at a time. A failed append seals it: its bytes stay, and
/// no more can be added. The length never shrinks and never passes the capacity, so readers below
/// it need no lock. Every [`Extent`](crate::Extent) has one, and other media can use it too.
///
/// ```
/// use flashblox_image::{LifeCycle, Refusal};
///
/// let block = LifeCycle::empty(4096);
/// let appender = block.begin_append(100)?;
/// assert_eq!(block.mark_freed(), Err(Refusal::Busy));
/// appender.finish(Ok::<_, Refusal>(100))?;
/// assert_eq!(block.written_bytes(), 100);
/// assert_eq!(block.begin_append(4000).err(), Some(Refusal::Full));
/// # Ok::<(), Refusal>(())
/// ```
#[derive(Debug)]
pub struct LifeCycle {
    written_bytes: AtomicU64,
    capacity_bytes: u64,
    state: AtomicU8,
}

/// Why a block cannot be changed now. The message follows the name of the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// An append is under way.
    #[error("is being written by another task")]
    Busy,
    /// The bytes do not fit.
    #[error("has no room for this write")]
    Full,
    /// It is sealed.
    #[error("takes no more writes after a reopen or a failed write")]
    Sealed,
    /// It has been freed.
    #[error("is free already")]
    Freed,
}

impl Refusal {
    #[cold]
    fn in_state(state: u8) -> Self {
        match state {
            APPENDING => Self::Busy,
            SEALED => Self::Sealed,
            _ => Self::Freed,
        }
    }
}

impl LifeCycle {
    /// A new, open block.
    pub fn empty(capacity_bytes: u64) -> Self {
        Self { written_bytes: 0.into(), capacity_bytes, state: OPEN.into() }
    }

    /// A block found at a reopen.
    pub fn sealed(bytes: u64) -> Self {
        Self { written_bytes: bytes.into(), capacity_bytes: bytes, state: SEALED.into() }
    }

    /// How many bytes can be read.
    #[inline]
    pub fn written_bytes(&self) -> u64 {
        self.written_bytes.load(Acquire)
    }

    /// Whether it has been marked as freed.
    #[inline]
    pub fn is_freed(&self) -> bool {
        self.state.load(Acquire) == FREED
    }

    /// Takes the sole right to append, if the block is open and has room for `bytes`.
    #[inline]
    pub fn begin_append(&self, bytes: u64) -> Result<Appender<'_>, Refusal> {
        self.state
            .compare_exchange(OPEN, APPENDING, Acquire, Relaxed)
            .map_err(Refusal::in_state)?;
        let appender = Appender { block: self, offset: self.written_bytes.load(Relaxed) };
        if !appender.has_room_for(bytes) {
            appender.cancel();
            return Err(Refusal::Full);
        }
        Ok(appender)
    }

    /// Ends all use of the block, unless it is being appended to or is free already.
    pub fn mark_freed(&self) -> Result<(), Refusal> {
        let free_if_idle = |state| matches!(state, OPEN | SEALED).then_some(FREED);
        self.state.fetch_update(SeqCst, SeqCst, free_if_idle).map(drop).map_err(Refusal::in_state)
    }

    /// Turns a freed block into a sealed one, for when its removal from the medium failed.
    pub fn unmark_freed(&self) {
        let _ = self.state.compare_exchange(FREED, SEALED, SeqCst, SeqCst);
    }
}

/// The sole right to append to a block. See [`LifeCycle::begin_append`].
#[derive(Debug)]
#[must_use = "the block stays busy until the append is finished or cancelled"]
pub struct Appender<'a> {
    block: &'a LifeCycle,
    offset: u64,
}

impl Appender<'_> {
    /// Where the new bytes go: the block's length so far.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Ends the append. `outcome` is the block's new length, or an error, which seals the block and
    /// is handed back.
    #[inline]
    pub fn finish<E>(self, outcome: Result<u64, E>) -> Result<(), E> {
        let Self { block, offset } = self;
        if let Ok(length) = outcome {
            block.written_bytes.store(length.min(block.capacity_bytes).max(offset), Release);
        }
        block.state.store(if outcome.is_ok() { OPEN } else { SEALED }, Release);
        outcome.map(drop)
    }

    /// Leaves the block open and unchanged.
    #[inline]
    pub fn cancel(self) {
        self.block.state.store(OPEN, Release);
    }

    /// Whether this is the right to add `bytes` to `block`.
    #[inline]
    pub(crate) fn permits(&self, block: &LifeCycle, bytes: u64) -> bool {
        std::ptr::eq(self.block, block) && self.has_room_for(bytes)
    }

    #[inline]
    fn has_room_for(&self, bytes: u64) -> bool {
        bytes <= self.block.capacity_bytes - self.offset
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_append_seals_and_keeps_the_length() {
        let block = LifeCycle::empty(10);
        block.begin_append(4).unwrap().finish(Ok::<_, ()>(4)).unwrap();
        assert_eq!(block.begin_append(4).unwrap().finish(Err("disk")), Err("disk"));
        assert_eq!(block.begin_append(0).err(), Some(Refusal::Sealed));
        assert_eq!(block.written_bytes(), 4);
    }

    // Copies to and from a mapping rely on this.
    #[test]
    fn no_caller_can_shrink_a_block_overfill_it_or_admit_a_second_appender() {
        let block = LifeCycle::empty(10);
        for claimed in [u64::MAX, 3] {
            let appender = block.begin_append(0).unwrap();
            block.unmark_freed();
            assert_eq!(block.begin_append(0).err(), Some(Refusal::Busy));
            appender.finish(Ok::<_, ()>(claimed)).unwrap();
            assert_eq!(block.written_bytes(), 10);
        }
    }
}

//! The handle of an erase block, and the states it passes through.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering, fence};

use crate::Error;
use crate::backend::BlockBackend;

const OPEN: u8 = 0;
const WRITING: u8 = 1;
/// Found at a reopen, or a write failed: the bytes stay, and no more can be added.
const SEALED: u8 = 2;
const FREED: u8 = 3;

/// The state, and the first fields of its backend.
const HANDLE_READ_BYTES: usize = 96;

/// An erase block of a [`VirtualSsd`](crate::VirtualSsd): appended to, read anywhere, and
/// freed whole. Clones name the same block.
#[derive(Clone)]
pub struct Block(Arc<State<dyn BlockBackend>>);

struct State<B: ?Sized> {
    /// Set once, by the virtual SSD that adopts the block, before any caller sees it.
    owner: AtomicU64,
    tag: u64,
    generation: u64,
    written_bytes: AtomicU64,
    status: AtomicU8,
    backend: B,
}

impl Block {
    /// The number given to [`alloc_block`](crate::VirtualSsd::alloc_block).
    #[inline]
    pub fn tag(&self) -> u64 {
        self.0.tag
    }

    /// A number that never repeats for bytes that may still be on the medium.
    #[inline]
    pub fn generation(&self) -> u64 {
        self.0.generation
    }

    /// How many bytes can be read. After a crash this covers all that was synced, and may
    /// cover more.
    #[inline]
    pub fn written_bytes(&self) -> u64 {
        self.0.written_bytes.load(Ordering::Acquire)
    }

    /// Where in memory a block of a mapped image starts. It is good only for prefetching.
    #[doc(hidden)]
    #[inline]
    pub fn mapped_address(&self) -> Option<usize> {
        self.0.backend.mapped_address()
    }

    /// Starts loading the part of the handle that a read needs.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_handle(&self) {
        flashblox_runtime::prefetch_bytes(Arc::as_ptr(&self.0).addr(), HANDLE_READ_BYTES);
    }

    /// A newly allocated block.
    pub(crate) fn empty(tag: u64, generation: u64, backend: impl BlockBackend) -> Self {
        Self(Arc::new(State {
            owner: AtomicU64::new(0),
            tag,
            generation,
            written_bytes: AtomicU64::new(0),
            status: AtomicU8::new(OPEN),
            backend,
        }))
    }

    /// A block found on the medium, which takes no more writes.
    pub(crate) fn found(
        tag: u64,
        generation: u64,
        written_bytes: u64,
        backend: impl BlockBackend,
    ) -> Self {
        let block = Self::empty(tag, generation, backend);
        block.0.written_bytes.store(written_bytes, Ordering::Release);
        block.0.status.store(SEALED, Ordering::Release);
        block
    }

    /// Gives a backend its own state back.
    pub(crate) fn backend<B: BlockBackend>(&self) -> Result<&B, Error> {
        let backend: &dyn Any = &self.0.backend;
        backend.downcast_ref().ok_or_else(|| self.refusal("belongs to another device"))
    }

    pub(crate) fn set_owner(&self, owner: u64) {
        self.0.owner.store(owner, Ordering::Relaxed);
    }

    /// Passes only a block that `owner` holds now.
    #[inline]
    pub(crate) fn check_held_by(&self, owner: u64) -> Result<(), Error> {
        if self.0.owner.load(Ordering::Relaxed) != owner {
            return Err(self.refusal("belongs to another virtual SSD"));
        }
        self.check_not_freed()
    }

    /// Runs `extend` as the only writer. It gets the old length and returns the new one.
    #[inline]
    pub(crate) fn append(
        &self,
        at_most_bytes: u64,
        extend: impl FnOnce(&dyn BlockBackend, u64) -> Result<u64, Error>,
    ) -> Result<(), Error> {
        let status = &self.0.status;
        status
            .compare_exchange(OPEN, WRITING, Ordering::Acquire, Ordering::Relaxed)
            .map_err(|found| self.unavailable(found))?;
        let written_bytes = self.written_bytes();
        if written_bytes > at_most_bytes {
            status.store(OPEN, Ordering::Release);
            return Err(self.refusal("has no room for this write"));
        }
        let outcome = extend(&self.0.backend, written_bytes)
            .map(|length| self.0.written_bytes.store(length, Ordering::Release));
        status.store(if outcome.is_ok() { OPEN } else { SEALED }, Ordering::Release);
        outcome
    }

    #[inline]
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        let outcome = self.0.backend.read(offset, buffer);
        // A block freed during the read may hold another tenant's bytes by now.
        fence(Ordering::Acquire);
        self.check_not_freed().inspect_err(|_| buffer.fill(0)).and(outcome)
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.0.status.load(Ordering::Acquire) == SEALED
    }

    /// Ends all use of the block, unless it is being written or is free already.
    pub(crate) fn mark_freed(&self) -> Result<(), Error> {
        let free_if_idle = |status| matches!(status, OPEN | SEALED).then_some(FREED);
        match self.0.status.fetch_update(Ordering::SeqCst, Ordering::SeqCst, free_if_idle) {
            Ok(_) => Ok(()),
            Err(found) => Err(self.unavailable(found)),
        }
    }

    /// Makes the block readable again after a removal that failed.
    pub(crate) fn unmark_freed(&self) {
        self.0.status.store(SEALED, Ordering::SeqCst);
    }

    #[inline]
    fn check_not_freed(&self) -> Result<(), Error> {
        match self.0.status.load(Ordering::Acquire) {
            FREED => Err(self.unavailable(FREED)),
            _ => Ok(()),
        }
    }

    #[cold]
    fn unavailable(&self, status: u8) -> Error {
        match status {
            WRITING => self.refusal("is being written by another task"),
            SEALED => self.refusal("takes no more writes after a reopen or a failed write"),
            _ => Error::NotFound { what: format!("the freed block with tag {}", self.tag()) },
        }
    }

    #[cold]
    pub(crate) fn refusal(&self, why: &str) -> Error {
        let (tag, bytes) = (self.tag(), self.written_bytes());
        Error::invalid(format!("the block with tag {tag} and {bytes} written bytes {why}"))
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Block")
            .field("tag", &self.tag())
            .field("generation", &self.generation())
            .field("written_bytes", &self.written_bytes())
            .finish()
    }
}

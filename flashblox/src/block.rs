//! The handle of an erase block, on any medium.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering, fence};

use flashblox_image::{Extent, LifeCycle, Refusal};

use crate::Error;
use crate::backend::BlockBackend;
use crate::error::from_image;

/// A read touches this much of the state: the owner, and the first fields of an extent.
const HANDLE_READ_BYTES: usize = 96;

/// An erase block of a [`VirtualSsd`](crate::VirtualSsd): appended to, read anywhere, and
/// freed whole. Clones name the same block.
#[derive(Clone)]
pub struct Block(Arc<State>);

#[repr(C)]
struct State {
    /// Set once, by the virtual SSD that adopts the block, before any caller sees it.
    owner: AtomicU64,
    storage: Storage,
    tag: u64,
    generation: u64,
}

/// An extent brings its own life cycle, because the safety of its memory map depends on it.
enum Storage {
    Image(Extent),
    Drive(LifeCycle, Box<dyn BlockBackend>),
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
        self.life_cycle().written_bytes()
    }

    /// Where in memory a block of a mapped image starts. It is good only for prefetching.
    #[doc(hidden)]
    #[inline]
    pub fn mapped_address(&self) -> Option<usize> {
        match &self.0.storage {
            Storage::Image(extent) => extent.mapped_address(),
            Storage::Drive(..) => None,
        }
    }

    /// Starts loading the part of the handle that a read needs.
    #[doc(hidden)]
    #[inline]
    pub fn prefetch_handle(&self) {
        flashblox_runtime::prefetch_bytes(Arc::as_ptr(&self.0).addr(), HANDLE_READ_BYTES);
    }

    pub(crate) fn in_image(extent: Extent) -> Self {
        Self::new(extent.tag(), extent.generation(), Storage::Image(extent))
    }

    pub(crate) fn on_drive(
        tag: u64,
        generation: u64,
        life_cycle: LifeCycle,
        backend: impl BlockBackend,
    ) -> Self {
        Self::new(tag, generation, Storage::Drive(life_cycle, Box::new(backend)))
    }

    fn new(tag: u64, generation: u64, storage: Storage) -> Self {
        Self(Arc::new(State { owner: AtomicU64::new(0), storage, tag, generation }))
    }

    /// The extent that [`in_image`](Self::in_image) was given.
    pub(crate) fn extent(&self) -> Result<&Extent, Error> {
        match &self.0.storage {
            Storage::Image(extent) => Ok(extent),
            Storage::Drive(..) => Err(self.refusal("belongs to another device")),
        }
    }

    /// The backend that [`on_drive`](Self::on_drive) was given.
    pub(crate) fn backend<B: BlockBackend>(&self) -> Result<&B, Error> {
        let backend = match &self.0.storage {
            Storage::Image(_) => None,
            Storage::Drive(_, backend) => (&**backend as &dyn Any).downcast_ref(),
        };
        backend.ok_or_else(|| self.refusal("belongs to another device"))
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

    /// Calls `throttle` just before the write, so that a refused append is not charged.
    #[inline]
    pub(crate) fn append(&self, data: &[u8], throttle: impl FnOnce()) -> Result<(), Error> {
        let bytes = data.len() as u64;
        let appender = self.life_cycle().begin_append(bytes).map_err(|why| self.refused(why))?;
        if bytes == 0 {
            appender.cancel();
            return Ok(());
        }
        throttle();
        match &self.0.storage {
            Storage::Image(extent) => extent.finish_append(appender, data).map_err(from_image),
            Storage::Drive(_, backend) => {
                let offset = appender.offset();
                appender.finish(backend.write(offset, data).map(|()| offset + bytes))
            }
        }
    }

    /// A sealed block needs no padding, and neither does one in an image.
    pub(crate) fn pad(&self) -> Result<(), Error> {
        let appender = match self.life_cycle().begin_append(0) {
            Ok(appender) => appender,
            Err(Refusal::Sealed) => return Ok(()),
            Err(why) => return Err(self.refused(why)),
        };
        let length = match &self.0.storage {
            Storage::Image(_) => Ok(appender.offset()),
            Storage::Drive(_, backend) => backend.pad(appender.offset()),
        };
        appender.finish(length)
    }

    #[inline]
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        let outcome = match &self.0.storage {
            Storage::Image(extent) => extent.read(offset, buffer).map_err(from_image),
            Storage::Drive(_, backend) => backend.read(offset, buffer),
        };
        // A block freed during the read may hold another tenant's bytes by now.
        fence(Ordering::Acquire);
        self.check_not_freed().inspect_err(|_| buffer.fill(0)).and(outcome)
    }

    #[inline]
    pub(crate) fn read_onto(
        &self,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let old_len = out.len();
        let outcome = match &self.0.storage {
            Storage::Image(extent) => extent.read_onto(offset, bytes, out).map_err(from_image),
            Storage::Drive(_, backend) => {
                out.resize(old_len + bytes, 0);
                backend.read(offset, &mut out[old_len..])
            }
        };
        // As in `read`.
        fence(Ordering::Acquire);
        self.check_not_freed().and(outcome).inspect_err(|_| out.truncate(old_len))
    }

    pub(crate) fn read_ahead(&self, offset: u64, bytes: u64) {
        if let Storage::Image(extent) = &self.0.storage {
            extent.read_ahead(offset, bytes);
        }
    }

    /// Ends all use of the block, unless it is being written or is free already.
    pub(crate) fn mark_freed(&self) -> Result<(), Error> {
        self.life_cycle().mark_freed().map_err(|why| self.refused(why))
    }

    /// Makes the block readable again after a removal that failed.
    pub(crate) fn unmark_freed(&self) {
        self.life_cycle().unmark_freed();
    }

    #[inline]
    fn life_cycle(&self) -> &LifeCycle {
        match &self.0.storage {
            Storage::Image(extent) => extent.life_cycle(),
            Storage::Drive(life_cycle, _) => life_cycle,
        }
    }

    #[inline]
    fn check_not_freed(&self) -> Result<(), Error> {
        if self.life_cycle().is_freed() { Err(self.refused(Refusal::Freed)) } else { Ok(()) }
    }

    #[cold]
    fn refused(&self, why: Refusal) -> Error {
        match why {
            Refusal::Freed => {
                Error::NotFound { what: format!("the freed block with tag {}", self.tag()) }
            }
            _ => self.refusal(&why.to_string()),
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

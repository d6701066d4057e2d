//! A virtual SSD: the checks, quota and rate limit that are the same on every medium.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use flashblox_runtime::Runtime;
use parking_lot::Mutex;

use crate::backend::{FoundSsd, SsdBackend};
use crate::observer::{BlockCall, Observer};
use crate::token_bucket::TokenBucket;
use crate::{Block, Device, Error, Isolation};

/// One tenant's share of a [`Device`]: a set of erase blocks.
///
/// Clones share the virtual SSD, and each keeps its device open.
#[derive(Clone)]
pub struct VirtualSsd {
    state: Arc<SsdState>,
    device: Device,
}

/// What all handles of one virtual SSD share.
pub(crate) struct SsdState {
    /// Unique in the process. It is only ever compared, so its value cannot affect a simulation.
    identity: u64,
    name: String,
    isolation: Isolation,
    block_size: u64,
    rate_limit: Option<TokenBucket>,
    observer: OnceLock<Observer>,
    claimed: AtomicBool,
    held: Mutex<Allocations>,
    backend: Box<dyn SsdBackend>,
}

struct Allocations {
    by_generation: BTreeMap<u64, Block>,
    /// Allocations under way, which count against the quota.
    allocating: u64,
    removed: bool,
}

impl SsdState {
    pub(crate) fn new(ssd: FoundSsd) -> Self {
        static NEXT_IDENTITY: AtomicU64 = AtomicU64::new(1);
        let identity = NEXT_IDENTITY.fetch_add(1, Ordering::Relaxed);
        ssd.blocks.iter().for_each(|block| block.set_owner(identity));
        let by_generation = ssd.blocks.into_iter().map(|block| (block.generation(), block));
        let held =
            Allocations { by_generation: by_generation.collect(), allocating: 0, removed: false };
        Self {
            identity,
            name: ssd.name,
            isolation: ssd.spec.isolation,
            block_size: ssd.backend.block_size(),
            rate_limit: ssd.spec.rate_limit_bytes_per_s.map(TokenBucket::new),
            observer: OnceLock::new(),
            claimed: AtomicBool::new(false),
            held: Mutex::new(held),
            backend: ssd.backend,
        }
    }
}

/// The sole right to use a virtual SSD, given up when dropped. See [`VirtualSsd::claim`].
#[derive(Debug)]
#[must_use = "the claim ends when it is dropped"]
pub struct Claim(VirtualSsd);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.state.claimed.store(false, Ordering::Release);
    }
}

impl VirtualSsd {
    pub(crate) fn new(device: Device, state: Arc<SsdState>) -> Self {
        Self { state, device }
    }

    /// The name it was allocated under.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// The level it was allocated with.
    pub fn isolation(&self) -> Isolation {
        self.state.isolation
    }

    /// The device it is part of.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The clock and tasks that its device runs on.
    #[inline]
    pub fn runtime(&self) -> &Runtime {
        self.device.runtime()
    }

    /// Whether every change is refused with [`Error::ReadOnly`].
    pub fn is_read_only(&self) -> bool {
        self.device.is_read_only()
    }

    /// The bytes in an erase block.
    #[inline]
    pub fn block_size(&self) -> u64 {
        self.state.block_size
    }

    /// The bytes in the medium's smallest read. A range within one page is the cheapest to read.
    pub fn page_size(&self) -> u64 {
        self.state.backend.page_size()
    }

    /// The most blocks it can hold at once: `u64::MAX` on an image without a quota.
    pub fn capacity_blocks(&self) -> u64 {
        self.state.backend.capacity_blocks()
    }

    /// The owner that its commands carry in a modelled drive's counters and timeline. An image has
    /// none.
    pub fn owner(&self) -> Option<u32> {
        self.state.backend.owner()
    }

    /// Keeps other claimants out, and keeps the virtual SSD from being removed.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`] while another [`Claim`] lives.
    pub fn claim(&self) -> Result<Claim, Error> {
        self.device.process().check()?;
        self.check_room(&self.state.held.lock(), 0)?;
        if self.state.claimed.swap(true, Ordering::Acquire) {
            return Err(self.locked());
        }
        Ok(Claim(self.clone()))
    }

    /// Allocates an empty block. `tag` is the caller's own, and is kept with the block.
    ///
    /// # Errors
    ///
    /// [`Error::NoSpace`] if the quota or the disk is used up. Erases under way are waited for.
    pub fn alloc_block(&self, tag: u64) -> Result<Block, Error> {
        self.alloc_block_with_hint(tag, 0)
    }

    /// As [`alloc_block`](Self::alloc_block). Blocks whose data lives about equally long should share
    /// a `hint`. A conventional drive places them by it; other media need none.
    pub fn alloc_block_with_hint(&self, tag: u64, hint: u8) -> Result<Block, Error> {
        self.device.check_writable()?;
        {
            let mut held = self.state.held.lock();
            self.check_room(&held, 1)?;
            held.allocating += 1;
        }
        let outcome = self.state.backend.alloc_block_with_hint(tag, hint);
        let mut held = self.state.held.lock();
        held.allocating -= 1;
        let block = outcome?;
        block.set_owner(self.state.identity);
        held.by_generation.insert(block.generation(), block.clone());
        Ok(block)
    }

    /// Makes sure that the next `blocks` allocations will not lack space, in place of any
    /// earlier reservation.
    ///
    /// # Errors
    ///
    /// [`Error::NoSpace`] if the quota or the disk is short. What was reserved stays reserved.
    pub fn reserve_blocks(&self, blocks: u64) -> Result<(), Error> {
        self.device.check_writable()?;
        self.check_room(&self.state.held.lock(), blocks)?;
        self.state.backend.reserve_blocks(blocks)
    }

    /// Appends any number of bytes that fit. They can be read at once, and are durable after
    /// [`pad`](Self::pad) and [`sync`](Self::sync).
    ///
    /// # Errors
    ///
    /// A block takes one writer at a time. It takes no more writes once the medium has failed
    /// one, or after a reopen; its earlier bytes can still be read.
    #[inline]
    pub fn write_data(&self, block: &Block, data: &[u8]) -> Result<(), Error> {
        self.device.check_writable()?;
        block.check_held_by(self.state.identity)?;
        self.tell(block, BlockCall::Write(data.len() as u64));
        block.append(data, || self.keep_to_rate(data.len() as u64))
    }

    /// Appends as many zeros as the medium needs before it can make every written byte durable.
    /// An image, or a drive with a capacitor, needs none.
    pub fn pad(&self, block: &Block) -> Result<(), Error> {
        self.device.check_writable()?;
        block.check_held_by(self.state.identity)?;
        block.pad()
    }

    /// Makes the blocks, their tags, and their bytes up to the last [`pad`](Self::pad) survive
    /// a power cut. A full block needs no padding. Another task may append meanwhile.
    ///
    /// # Errors
    ///
    /// After a failure, no later call reports the same bytes durable.
    pub fn sync(&self, blocks: &[&Block]) -> Result<(), Error> {
        self.device.check_writable()?;
        blocks.iter().try_for_each(|block| block.check_held_by(self.state.identity))?;
        blocks.iter().for_each(|block| self.tell(block, BlockCall::Sync));
        self.state.backend.sync(blocks)
    }

    /// Fills `buffer` from `offset` on. Any number of tasks may read while one appends.
    ///
    /// # Errors
    ///
    /// The range must lie within [`Block::written_bytes`], and the block must not be free.
    #[inline]
    pub fn read_data(&self, block: &Block, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.admit_read(block, offset, buffer.len() as u64)?;
        if buffer.is_empty() { Ok(()) } else { block.read(offset, buffer) }
    }

    /// As [`read_data`](Self::read_data), but appends the bytes to `out`, which saves zeroing a
    /// buffer first. A failure leaves `out` as it was.
    #[inline]
    pub fn read_onto(
        &self,
        block: &Block,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        self.admit_read(block, offset, bytes as u64)?;
        if bytes == 0 { Ok(()) } else { block.read_onto(offset, bytes, out) }
    }

    /// Hints that a range will soon be read, and does not wait. An image otherwise fetches only the
    /// pages that each read touches. A drive ignores the hint, and so does a range past the end.
    pub fn read_ahead(&self, block: &Block, offset: u64, bytes: u64) {
        if block.check_held_by(self.state.identity).is_ok() {
            block.read_ahead(offset, bytes);
        }
    }

    #[inline]
    fn admit_read(&self, block: &Block, offset: u64, bytes: u64) -> Result<(), Error> {
        self.device.process().check()?;
        block.check_held_by(self.state.identity)?;
        if offset.checked_add(bytes).is_none_or(|end| end > block.written_bytes()) {
            return Err(block.refusal(&format!("cannot give {bytes} bytes at offset {offset}")));
        }
        if bytes > 0 {
            self.tell(block, BlockCall::Read { offset, bytes });
            self.keep_to_rate(bytes);
        }
        Ok(())
    }

    /// Gives a block back. Its clones fail from then on.
    ///
    /// After a crash a freed block may be listed again, with any content.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`] while a [follower](crate::ImageOptions::follow) can see it. It is then
    /// kept, and takes no more writes.
    pub fn free_block(&self, block: Block) -> Result<(), Error> {
        self.device.check_writable()?;
        block.check_held_by(self.state.identity)?;
        block.mark_freed()?;
        self.tell(&block, BlockCall::Free);
        let outcome = self.state.backend.free_block(&block);
        if matches!(outcome, Err(Error::Locked { .. })) {
            block.unmark_freed();
            return outcome;
        }
        self.state.held.lock().by_generation.remove(&block.generation());
        outcome
    }

    /// Every allocated block, in order of generation.
    pub fn list_blocks(&self) -> Vec<Block> {
        if !self.device.process().is_current() {
            return Vec::new();
        }
        self.state.held.lock().by_generation.values().cloned().collect()
    }

    /// Returns an image's unreserved free space to the file system now. A drive has none to return.
    pub fn trim(&self) -> Result<(), Error> {
        self.device.check_writable()?;
        self.check_room(&self.state.held.lock(), 0)?;
        self.state.backend.trim()
    }

    /// Its blocks that keep an image file longer than the used and reserved blocks need, furthest
    /// first. A drive has none.
    ///
    /// To shorten the file, [`trim`](Self::trim), copy these to new blocks, free them, drop their
    /// handles and trim again. After a trim, new blocks take the lowest free places.
    #[doc(hidden)]
    pub fn outlying_blocks(&self) -> Vec<Block> {
        let blocks = self.list_blocks();
        if blocks.is_empty() { blocks } else { self.state.backend.outlying_blocks(blocks) }
    }

    /// Lets it be read through this virtual SSD.
    pub(crate) fn adopt(&self, block: Block) -> Block {
        block.set_owner(self.state.identity);
        block
    }

    #[inline]
    pub(crate) fn observer(&self) -> &OnceLock<Observer> {
        &self.state.observer
    }

    /// The backend, if it is a `B`.
    pub(crate) fn backend<B: SsdBackend>(&self) -> Option<&B> {
        let backend: &dyn Any = &*self.state.backend;
        backend.downcast_ref()
    }

    /// Removes the virtual SSD from its medium.
    pub(crate) fn remove(&self) -> Result<(), Error> {
        let _claim = self.claim()?;
        let blocks: Vec<Block> = {
            let mut held = self.state.held.lock();
            if held.allocating > 0 {
                return Err(self.locked());
            }
            held.removed = true;
            held.by_generation.values().cloned().collect()
        };
        let marked = blocks.iter().take_while(|block| block.mark_freed().is_ok()).count();
        let outcome = if marked == blocks.len() {
            self.state.backend.dealloc(&blocks)
        } else {
            Err(self.locked())
        };
        let mut held = self.state.held.lock();
        if outcome.is_ok() {
            held.by_generation.clear();
        } else {
            held.removed = false;
            blocks[..marked].iter().for_each(Block::unmark_freed);
        }
        outcome
    }

    /// Passes if the virtual SSD still exists and can take `blocks` more.
    fn check_room(&self, held: &Allocations, blocks: u64) -> Result<(), Error> {
        let name = self.name();
        if held.removed {
            return Err(Error::NotFound { what: format!("virtual SSD {name:?}") });
        }
        let capacity = self.capacity_blocks();
        let free = capacity.saturating_sub(held.by_generation.len() as u64 + held.allocating);
        if blocks > free {
            return Err(Error::no_space(format!(
                "virtual SSD {name:?} has {free} of its {capacity} blocks of {} bytes free, \
                 and needs {blocks}",
                self.block_size()
            )));
        }
        Ok(())
    }

    fn locked(&self) -> Error {
        Error::Locked { what: format!("virtual SSD {:?}", self.name()) }
    }

    #[inline]
    fn keep_to_rate(&self, bytes: u64) {
        if let Some(bucket) = &self.state.rate_limit {
            bucket.wait_for(bytes, self.runtime());
        }
    }
}

impl fmt::Debug for VirtualSsd {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("VirtualSsd")
            .field("name", &self.name())
            .field("isolation", &self.isolation())
            .field("block_size", &self.block_size())
            .finish()
    }
}

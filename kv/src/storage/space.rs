//! The store's share of a virtual SSD: taking blocks, reading them and giving them back.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use flashblox::{Block, Lock, Runtime, Sighting, Signal, VirtualSsd};
use parking_lot::Mutex;

use super::extent::FORMAT_VERSION;
use super::read_ahead::Warmth;
use super::{BlockName, Extent};
use crate::error::{Error, Result, UnlessDamaged};

/// Repacking fills a block before it frees one, and leaves one partly empty behind it.
const MIN_REPACKING_BLOCKS: u64 = 2;

/// What the host fetches for a miss.
const PAGE_BYTES: u64 = 4096;

/// A read of this much always asks ahead, as that costs little beside its copying.
const LONG_READ_BYTES: u64 = 64 << 10;

/// Each pinned block costs a system call to retry, so retries are this far apart for each.
const RETRY_NS_PER_PINNED_BLOCK: u64 = 200_000;

/// A block that the store needs. When the last holder lets go, it is queued to be freed.
///
/// The newest durable version of the tree is always a holder, and so is every reader of an older
/// one. So a block is freed only after what replaces it is durable and no reader needs it.
pub(crate) struct Held {
    pub(crate) block: Block,
    unused: Arc<Unused>,
}

impl Held {
    #[inline]
    pub(crate) fn name(&self) -> BlockName {
        BlockName::of_tag(self.block.tag())
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if !self.unused.only_unpins {
            self.unused.blocks.lock().push(self.block.clone());
            self.unused.signal.notify_all();
        }
    }
}

/// Freeing may wait for flash, so it is not done by whoever happens to drop a block.
struct Unused {
    blocks: Mutex<Vec<Block>>,
    signal: Arc<Signal>,
    /// A follower frees nothing. Dropping a block ends its pin.
    only_unpins: bool,
}

/// Unused blocks that could not be freed, because a follower has pinned them.
#[derive(Default)]
struct Pinned {
    blocks: Vec<Block>,
    retry_ns: u64,
}

pub(crate) type BlockSet = BTreeMap<BlockName, Arc<Held>>;

pub(crate) struct Space {
    pub(crate) ssd: VirtualSsd,
    pub(crate) block_bytes: u64,
    unused: Arc<Unused>,
    /// Held while blocks are freed, so that nobody misses space that is on its way back.
    freeing: Lock<Pinned>,
    held_blocks: AtomicU64,
    /// What is left of the last reservation.
    reserved_blocks: AtomicU64,
    manifest_blocks: AtomicU64,
    repacking_blocks: AtomicU64,
    /// See `stake_repacking_room`.
    is_staked: AtomicBool,
    warmth: Warmth,
    /// How many reads of tables have met damage.
    bad_reads: AtomicU64,
}

impl Space {
    /// Takes hold of every block on `ssd`. `signal` is notified when one becomes unused.
    pub(crate) fn open(ssd: VirtualSsd, signal: Arc<Signal>) -> Result<(Space, BlockSet)> {
        let only_unpins = ssd.is_follower();
        let unused = Arc::new(Unused { blocks: Mutex::default(), signal, only_unpins });
        let mut found = BlockSet::new();
        for block in ssd.list_blocks() {
            let name = BlockName::of_tag(block.tag());
            Space::check_tag(&ssd, block.tag())?;
            if found.insert(name, Arc::new(Held { block, unused: unused.clone() })).is_some() {
                return Err(Error::damaged(name, "two blocks have this name"));
            }
        }
        let (block_bytes, held_blocks) = (ssd.block_size(), AtomicU64::new(found.len() as u64));
        let (freeing, reserved_blocks) = (Lock::new(Pinned::default()), AtomicU64::new(0));
        Ok((
            Space {
                ssd,
                block_bytes,
                unused,
                freeing,
                held_blocks,
                reserved_blocks,
                manifest_blocks: AtomicU64::new(1),
                repacking_blocks: AtomicU64::new(0),
                is_staked: false.into(),
                warmth: Warmth::default(),
                bad_reads: AtomicU64::new(0),
            },
            found,
        ))
    }

    /// Passes if this release can read the block.
    pub(crate) fn check_tag(ssd: &VirtualSsd, tag: u64) -> Result<()> {
        let what = || format!("virtual SSD {:?}", ssd.name());
        let version =
            BlockName::format_version(tag).ok_or_else(|| Error::NotAStore { what: what() })?;
        if version > FORMAT_VERSION {
            let (found, supported) = (version.into(), FORMAT_VERSION.into());
            return Err(Error::NewerFormat { what: what(), found, supported });
        }
        Ok(())
    }

    /// For a follower: takes hold of those blocks that are still there.
    pub(crate) fn pin(&self, blocks: &[Sighting]) -> Result<Vec<Arc<Held>>> {
        let held = |block| Arc::new(Held { block, unused: self.unused.clone() });
        Ok(self.ssd.pin_blocks(blocks)?.into_iter().map(held).collect())
    }

    /// For a follower: how many blocks the writer holds.
    pub(crate) fn note_followed_blocks(&self, blocks: u64) {
        self.held_blocks.store(blocks, Relaxed);
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        self.ssd.runtime()
    }

    pub(crate) fn held_blocks(&self) -> u64 {
        self.held_blocks.load(Relaxed)
    }

    pub(crate) fn reserved_blocks(&self) -> u64 {
        self.reserved_blocks.load(Relaxed)
    }

    /// The last free blocks, which are left to the manifest and to work that is sure to free more.
    pub(crate) fn last_blocks(&self) -> u64 {
        MIN_REPACKING_BLOCKS
            + self.manifest_blocks.load(Relaxed)
            + self.repacking_blocks.load(Relaxed)
    }

    pub(crate) fn leave_room_for_manifest(&self, blocks: u64) {
        self.manifest_blocks.store(blocks, Relaxed);
    }

    pub(crate) fn leave_room_for_repacking(&self, bytes: u64) {
        self.repacking_blocks.store((bytes + self.block_bytes / 2) / self.block_bytes, Relaxed);
    }

    /// For a removal that is sure to free more: sets `blocks` aside, and until `end_stake` lets
    /// all work have the last blocks but the manifest's.
    pub(crate) fn stake_repacking_room(&self, blocks: u64) -> Result<()> {
        self.reserve(blocks + self.manifest_blocks.load(Relaxed))?;
        self.is_staked.store(true, Relaxed);
        Ok(())
    }

    pub(crate) fn is_staked(&self) -> bool {
        self.is_staked.load(Relaxed)
    }

    pub(crate) fn end_stake(&self) {
        self.is_staked.store(false, Relaxed);
    }

    pub(crate) fn capacity_bytes(&self) -> u64 {
        self.ssd.capacity_blocks().saturating_mul(self.block_bytes)
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.capacity_bytes().saturating_sub(self.held_blocks() * self.block_bytes)
    }

    pub(crate) fn allocate(&self, name: BlockName, takes_last_blocks: bool) -> Result<Arc<Held>> {
        let kept_blocks = match self.is_staked() {
            true => self.manifest_blocks.load(Relaxed),
            false => self.last_blocks(),
        };
        if !takes_last_blocks && self.reserved_blocks.load(Relaxed) <= kept_blocks {
            self.reserve(kept_blocks + 1)?;
        }
        let block = self
            .retry_after_freeing(|| self.ssd.alloc_block_with_hint(name.tag(), name.stream().0))?;
        self.held_blocks.fetch_add(1, Relaxed);
        self.reserved_blocks.update(Relaxed, Relaxed, |blocks| blocks.saturating_sub(1));
        Ok(Arc::new(Held { block, unused: self.unused.clone() }))
    }

    pub(crate) fn reserve(&self, blocks: u64) -> Result<()> {
        self.retry_after_freeing(|| self.ssd.reserve_blocks(blocks))?;
        self.reserved_blocks.store(blocks, Relaxed);
        Ok(())
    }

    fn retry_after_freeing<T>(&self, call: impl Fn() -> Result<T, flashblox::Error>) -> Result<T> {
        match call() {
            Err(flashblox::Error::NoSpace { .. }) => {
                self.free_all_unused()?;
                Ok(call()?)
            }
            outcome => Ok(outcome?),
        }
    }

    pub(crate) fn has_unused(&self) -> bool {
        !self.unused.blocks.lock().is_empty()
    }

    /// Must not be called once the store has let go of its current version.
    pub(crate) fn free_unused(&self) -> Result<()> {
        let mut pinned = self.freeing.lock();
        let mut blocks = std::mem::take(&mut *self.unused.blocks.lock());
        if !pinned.blocks.is_empty() && pinned.retry_ns <= self.runtime().now_ns() {
            let pause_ns = pinned.blocks.len() as u64 * RETRY_NS_PER_PINNED_BLOCK;
            pinned.retry_ns = self.runtime().now_ns() + pause_ns;
            blocks.append(&mut pinned.blocks);
        }
        // The order of drops follows hash tables; the order of erases must not.
        blocks.sort_by_key(Block::tag);
        let mut outcome = Ok(());
        for block in blocks {
            match self.ssd.free_block(block.clone()) {
                Err(flashblox::Error::Locked { .. }) => pinned.blocks.push(block),
                freed => {
                    self.held_blocks.fetch_sub(1, Relaxed);
                    outcome = outcome.and(freed);
                }
            }
        }
        Ok(outcome?)
    }

    /// Like `free_unused`, and does not put off the blocks that followers had pinned.
    pub(crate) fn free_all_unused(&self) -> Result<()> {
        self.freeing.lock().retry_ns = 0;
        self.free_unused()
    }

    pub(crate) fn sync<'a>(&self, blocks: impl IntoIterator<Item = &'a Arc<Held>>) -> Result<()> {
        let blocks: Vec<&Block> = blocks.into_iter().map(|held| &held.block).collect();
        if !blocks.is_empty() {
            self.ssd.sync(&blocks)?;
        }
        Ok(())
    }

    /// Reads `extent`, and allocates only once its bytes are known to be there.
    #[inline]
    pub(crate) fn read<'a>(
        &self,
        extent: Extent,
        find: impl Fn(BlockName) -> Option<&'a Block>,
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_onto(extent, find, &mut bytes).map(|()| bytes)
    }

    /// Like `read`, but adds to `bytes`.
    #[inline]
    pub(crate) fn read_onto<'a>(
        &self,
        extent: Extent,
        find: impl Fn(BlockName) -> Option<&'a Block>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        if extent.bytes >= LONG_READ_BYTES {
            self.read_ahead(extent, &find);
        } else if self.warmth.watches(extent.address) {
            return self.watch_read(extent, &find, bytes);
        }
        self.copy(extent, find, bytes)
    }

    #[inline(never)]
    fn watch_read<'a>(
        &self,
        extent: Extent,
        find: &dyn Fn(BlockName) -> Option<&'a Block>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        if self.is_cold() && extent.address % PAGE_BYTES + extent.bytes > PAGE_BYTES {
            self.read_ahead(extent, find);
        }
        bytes.reserve(extent.bytes as usize);
        self.warmth.time(self.runtime(), || self.copy(extent, find, bytes))
    }

    #[inline]
    fn copy<'a>(
        &self,
        extent: Extent,
        find: impl Fn(BlockName) -> Option<&'a Block>,
        bytes: &mut Vec<u8>,
    ) -> Result<()> {
        for piece in extent.pieces(self.block_bytes) {
            let block = find(piece.block)
                .filter(|block| piece.offset + piece.bytes <= block.written_bytes())
                .ok_or_else(|| self.damage(extent, "the block is missing or too short"))?;
            self.ssd.read_onto(block, piece.offset, piece.bytes as usize, bytes)?;
        }
        Ok(())
    }

    /// Whether small reads have lately had to wait for the medium.
    #[inline]
    pub(crate) fn is_cold(&self) -> bool {
        self.warmth.is_cold()
    }

    /// Has the host fetch `extent`, and does not wait for it.
    pub(crate) fn read_ahead<'a>(
        &self,
        extent: Extent,
        find: impl Fn(BlockName) -> Option<&'a Block>,
    ) {
        for piece in extent.pieces(self.block_bytes) {
            let Some(block) = find(piece.block) else { return };
            self.ssd.read_ahead(block, piece.offset, piece.bytes);
        }
    }

    /// Like `read_onto`, with zeros for the pages that are missing or cannot be read. Gives the
    /// address at which the last of those ends, or zero.
    pub(crate) fn read_what_is_left<'a>(
        &self,
        extent: Extent,
        find: impl Fn(BlockName) -> Option<&'a Block>,
        bytes: &mut Vec<u8>,
    ) -> Result<u64> {
        let (start, page_bytes) = (bytes.len(), self.ssd.page_size());
        if self.read_onto(extent, &find, bytes).unless_damaged()?.is_some() {
            return Ok(0);
        }
        bytes.truncate(start);
        let (mut address, mut bad_end) = (extent.address, 0);
        while address < extent.end() {
            let block = find(BlockName::new(extent.stream, address / self.block_bytes));
            let written_bytes = block.map_or(0, Block::written_bytes);
            let mut end = (address + 1).next_multiple_of(page_bytes).min(extent.end());
            if let left_bytes @ 1.. = written_bytes.saturating_sub(address % self.block_bytes) {
                end = end.min(address + left_bytes);
            }
            let page = Extent { address, bytes: end - address, ..extent };
            if self.read_onto(page, &find, bytes).unless_damaged()?.is_none() {
                bad_end = end;
            }
            bytes.resize(start + (end - extent.address) as usize, 0);
            address = end;
        }
        Ok(bad_end)
    }

    pub(crate) fn bad_reads(&self) -> u64 {
        self.bad_reads.load(SeqCst)
    }

    pub(crate) fn note_bad_read(&self) {
        self.bad_reads.fetch_add(1, SeqCst);
    }

    #[cold]
    pub(crate) fn damage(&self, extent: Extent, reason: &str) -> Error {
        let place =
            format!("{} of virtual SSD {:?}", extent.place(self.block_bytes), self.ssd.name());
        Error::damaged(place, reason)
    }
}

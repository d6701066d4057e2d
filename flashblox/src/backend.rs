//! What a medium supplies beneath the public types.
//!
//! The front end, which is `Device`, `VirtualSsd` and `Block`, checks names, bounds, ownership,
//! quotas and read-only access before it calls a backend. It keeps the lists of virtual SSDs and
//! blocks. `tests/conformance` holds every backend to the same promises.

use std::any::Any;

use crate::{Block, Error, VirtualSsdSpec};

/// A medium. The front end never runs two of these calls at once.
pub(crate) trait DeviceBackend: Any + Send + Sync {
    /// Durably makes an empty virtual SSD. The name is valid and unused.
    fn alloc_virtual_ssd(
        &self,
        name: &str,
        spec: &VirtualSsdSpec,
    ) -> Result<Box<dyn SsdBackend>, Error>;

    /// Called once, when the last device or virtual SSD handle is dropped. [`Block`] handles
    /// may outlive this, but no call reaches a backend through them.
    fn close(&self);
}

/// One virtual SSD.
pub(crate) trait SsdBackend: Any + Send + Sync {
    fn block_size(&self) -> u64;

    fn page_size(&self) -> u64;

    /// The most blocks it may hold, which the front end enforces. `u64::MAX` if it has no quota.
    fn capacity_blocks(&self) -> u64;

    /// The number that its commands carry on a modelled drive.
    fn owner(&self) -> Option<u32> {
        None
    }

    /// Returns an empty, open block, whose generation no live block has.
    fn alloc_block(&self, tag: u64) -> Result<Block, Error>;

    /// Only a medium that mixes blocks' pages has a use for hints.
    fn alloc_block_with_hint(&self, tag: u64, _hint: u8) -> Result<Block, Error> {
        self.alloc_block(tag)
    }

    /// Sets room aside for the next `blocks` allocations, which are within the quota.
    fn reserve_blocks(&self, blocks: u64) -> Result<(), Error>;

    /// The blocks are this virtual SSD's own, and were not free when the call began.
    fn sync(&self, blocks: &[&Block]) -> Result<(), Error>;

    /// Called at most once for a block, with no write under way. A read may be under way; the
    /// front end discards what it returns.
    fn free_block(&self, block: &Block) -> Result<(), Error>;

    fn trim(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Those of `blocks` that keep the medium longer than it need be, furthest first.
    fn outlying_blocks(&self, _blocks: Vec<Block>) -> Vec<Block> {
        Vec::new()
    }

    /// Durably removes the virtual SSD and its remaining `blocks`, all or nothing. No write or
    /// allocation is under way, and none follows a success.
    fn dealloc(&self, blocks: &[Block]) -> Result<(), Error>;
}

/// One erase block on a drive. The [`Block`] handle holds it, so reaching it takes no lookup.
pub(crate) trait BlockBackend: Any + Send + Sync {
    /// Appends `data`, which is not empty and fits. `offset` is the length so far. Never runs
    /// beside another `write` or `pad` of this block, nor after one has failed.
    fn write(&self, offset: u64, data: &[u8]) -> Result<(), Error>;

    /// Pads a block of `written_bytes`, and returns its new length.
    fn pad(&self, written_bytes: u64) -> Result<u64, Error> {
        Ok(written_bytes)
    }

    /// Fills `buffer`, which is not empty and lies within the written bytes.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error>;
}

/// A virtual SSD that a backend found while opening its medium.
pub(crate) struct FoundSsd {
    pub(crate) name: String,
    pub(crate) spec: VirtualSsdSpec,
    pub(crate) backend: Box<dyn SsdBackend>,
    /// Sealed, with distinct generations.
    pub(crate) blocks: Vec<Block>,
}

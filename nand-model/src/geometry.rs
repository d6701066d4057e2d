//! The shape of a drive, and addresses within it.

use std::fmt;

use crate::DriveError;

/// How many of each part a drive has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// Buses between the controller and the dies.
    pub channels: u32,
    /// Dies (LUNs) that share each channel.
    pub dies_per_channel: u32,
    /// Planes of a die. One command can work on all of them.
    pub planes_per_die: u32,
    /// Erase blocks of a plane.
    pub blocks_per_plane: u32,
    /// Pages of an erase block.
    pub pages_per_block: u32,
    /// Data bytes of a page, the unit of programming.
    pub page_bytes: u32,
    /// The unit of error correction. A read moves whole sectors over the channel.
    pub sector_bytes: u32,
    /// Out-of-band bytes that the host may store with each page.
    pub oob_bytes: u32,
}

impl Geometry {
    /// Dies of the whole drive.
    pub fn dies(&self) -> u32 {
        self.channels.saturating_mul(self.dies_per_channel)
    }

    /// The channel that a die is wired to.
    pub fn channel_of(&self, die: u32) -> u32 {
        die / self.dies_per_channel.max(1)
    }

    /// Erase blocks of the whole drive.
    pub fn blocks(&self) -> u64 {
        let planes = u64::from(self.dies()) * u64::from(self.planes_per_die);
        planes.saturating_mul(self.blocks_per_plane.into())
    }

    /// Data bytes of one erase block.
    pub fn block_bytes(&self) -> u64 {
        u64::from(self.pages_per_block) * u64::from(self.page_bytes)
    }

    /// Data bytes of the whole drive.
    pub fn capacity_bytes(&self) -> u64 {
        self.blocks().saturating_mul(self.block_bytes())
    }

    /// Sectors of one page. A page smaller than `sector_bytes` is one sector.
    pub fn sectors_per_page(&self) -> u32 {
        self.page_bytes.div_ceil(self.sector_bytes.max(1))
    }

    /// Bytes that cross the channel to read part of a page. An empty part reads the
    /// out-of-band bytes alone.
    pub(crate) fn transfer_bytes(&self, offset: u32, len: u32) -> u32 {
        if len == 0 {
            return self.oob_bytes;
        }
        let sectors = (offset + len).div_ceil(self.sector_bytes) - offset / self.sector_bytes;
        (sectors * self.sector_bytes).min(self.page_bytes)
    }

    #[inline]
    pub(crate) fn check_block(&self, address: BlockAddress) -> Result<(), DriveError> {
        check_index("die", address.die, self.dies())?;
        check_index("plane", address.plane, self.planes_per_die)?;
        check_index("block", address.block, self.blocks_per_plane)
    }

    #[inline]
    pub(crate) fn check_page(&self, address: PageAddress) -> Result<(), DriveError> {
        self.check_block(address.block)?;
        check_index("page", address.page, self.pages_per_block)
    }
}

#[inline]
pub(crate) fn check_index(part: &'static str, index: u32, count: u32) -> Result<(), DriveError> {
    if index < count { Ok(()) } else { Err(DriveError::OutOfRange { part, index, count }) }
}

/// One erase block of one plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockAddress {
    /// The die, numbered across the drive: `channel * dies_per_channel + n`.
    pub die: u32,
    /// The plane within the die.
    pub plane: u32,
    /// The block within the plane.
    pub block: u32,
}

impl BlockAddress {
    /// The address of a block.
    pub const fn new(die: u32, plane: u32, block: u32) -> Self {
        Self { die, plane, block }
    }

    /// The address of one of this block's pages.
    pub const fn page(self, page: u32) -> PageAddress {
        PageAddress { block: self, page }
    }
}

/// One page of one plane.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageAddress {
    /// The block that holds the page.
    pub block: BlockAddress,
    /// The page within the block.
    pub page: u32,
}

impl fmt::Display for BlockAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "die {} plane {} block {}", self.die, self.plane, self.block)
    }
}

impl fmt::Display for PageAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} page {}", self.block, self.page)
    }
}

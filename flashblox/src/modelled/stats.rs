//! What a modelled drive reports of its tenants and its wear.

use crate::wear_policy::DieWear;

/// What a virtual SSD has asked of its flash since the device was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlashStats {
    /// Bytes given to [`write_data`](crate::VirtualSsd::write_data).
    pub written_bytes: u64,
    /// Zeros added by [`pad`](crate::VirtualSsd::pad).
    pub padding_bytes: u64,
    /// Pages programmed with written bytes and padding.
    pub data_pages: u64,
    /// Pages programmed with parity.
    pub parity_pages: u64,
    /// Pages copied to level wear, or out of bad blocks.
    pub moved_pages: u64,
    /// Reads of a page that were answered from parity, because it was busy or unreadable.
    pub rebuilt_pages: u64,
    /// Erase blocks freed.
    pub freed_blocks: u64,
}

impl FlashStats {
    /// All pages programmed over data pages: 1 apart from parity, swaps and bad blocks.
    pub fn write_amplification(&self) -> f64 {
        1.0 + (self.parity_pages + self.moved_pages) as f64 / self.data_pages.max(1) as f64
    }
}

/// The wear of a modelled drive over its whole life. It counts blocks of single planes.
///
/// [`Drive::block_info`](nand_model::Drive::block_info) gives each block's own erase count.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wear {
    /// Each channel's dies.
    pub channels: Vec<Vec<DieWear>>,
    /// Blocks out of use because they, or their partners in other planes, went bad.
    pub retired_blocks: u64,
    /// Channel swaps begun.
    pub swaps: u64,
    /// Erases that swaps, and moves within a die, have cost.
    pub swap_erases: u64,
    /// Whether data is being moved to level wear.
    pub is_swapping: bool,
}

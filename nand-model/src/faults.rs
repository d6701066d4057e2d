//! Faults of the cells, drawn from a seed or placed by hand.

use crate::{BlockAddress, PageAddress};

/// The chances of faults, and the seed that decides where they fall and what a power cut does.
///
/// Every chance is 0 until it is set. One at or below 0 means never, and one at or above 1
/// always. Each die draws from its own stream, so work on one die never moves another's faults.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Faults {
    pub(crate) seed: u64,
    pub(crate) program_failures: f64,
    pub(crate) erase_failures: f64,
    pub(crate) unreadable_pages: f64,
    pub(crate) flipped_bits: f64,
    pub(crate) silent_tears: bool,
}

impl Faults {
    /// No faults yet, and a seed.
    pub fn new(seed: u64) -> Self {
        Self { seed, ..Self::default() }
    }

    /// The chance that programming a page fails, which makes its block bad.
    #[must_use]
    pub fn program_failures(self, chance: f64) -> Self {
        Self { program_failures: chance, ..self }
    }

    /// The chance that erasing a block fails, which makes it bad.
    #[must_use]
    pub fn erase_failures(self, chance: f64) -> Self {
        Self { erase_failures: chance, ..self }
    }

    /// The chance that a page programs without complaint and can never be read.
    #[must_use]
    pub fn unreadable_pages(self, chance: f64) -> Self {
        Self { unreadable_pages: chance, ..self }
    }

    /// The chance that one bit of the data given for a page is flipped, unnoticed by the drive.
    #[must_use]
    pub fn flipped_bits(self, chance: f64) -> Self {
        Self { flipped_bits: chance, ..self }
    }

    /// Lets half of the programs that a power cut interrupts read back without an error: with
    /// their out-of-band bytes, a prefix of their data, and zeros after it.
    #[must_use]
    pub fn silent_tears(self, silent_tears: bool) -> Self {
        Self { silent_tears, ..self }
    }
}

/// One fault, for [`Drive::inject`](crate::Drive::inject).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The block's next program or erase fails, and it is bad from then on.
    BadBlock(BlockAddress),
    /// A programmed page is unreadable until its block is erased.
    UnreadablePage(PageAddress),
    /// One data bit of a programmed page is flipped, unnoticed by the drive.
    FlippedBit {
        /// The page.
        page: PageAddress,
        /// The bit: `8 * byte + n`, where `n` is 0 for the lowest.
        bit: u32,
    },
}

impl Fault {
    pub(crate) fn block(self) -> BlockAddress {
        match self {
            Fault::BadBlock(block) => block,
            Fault::UnreadablePage(page) | Fault::FlippedBit { page, .. } => page.block,
        }
    }
}

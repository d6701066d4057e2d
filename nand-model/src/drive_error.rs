//! What a modelled drive can refuse or fail with.

use std::io;
use std::sync::Arc;

use crate::{BlockAddress, PageAddress};

/// An error of the NAND model.
///
/// A broken rule is reported when a command is submitted, and changes nothing. A failure of
/// the cells is reported by the command's [`Ticket`](crate::Ticket).
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DriveError {
    /// A setting is unknown or impossible.
    #[error("{field}: {reason}")]
    #[non_exhaustive]
    Config {
        /// The setting, spelt as [`DriveConfig::set`](crate::DriveConfig::set) takes it.
        field: String,
        /// What is wrong, and what would be right.
        reason: String,
    },
    /// An address lies outside the geometry.
    #[error("there is no {part} {index}: they are numbered from 0 and there are {count}")]
    #[non_exhaustive]
    OutOfRange {
        /// The part of the address.
        part: &'static str,
        /// Its value.
        index: u32,
        /// How many there are.
        count: u32,
    },
    /// A command that no die can run, such as a multi-plane command across two dies.
    #[error("impossible command: {reason}")]
    #[non_exhaustive]
    BadCommand {
        /// The rule that it breaks.
        reason: String,
    },
    /// A page was read before it was programmed.
    #[error("{page} is erased and holds nothing to read")]
    #[non_exhaustive]
    NotProgrammed {
        /// The page.
        page: PageAddress,
    },
    /// A page was programmed twice without an erase.
    #[error("{page} is already programmed: erase its block first")]
    #[non_exhaustive]
    NotErased {
        /// The page.
        page: PageAddress,
    },
    /// A page was programmed before an earlier page of its block.
    #[error("{page} is out of order: page {expected} must be programmed next")]
    #[non_exhaustive]
    OutOfOrder {
        /// The page.
        page: PageAddress,
        /// The block's first erased page.
        expected: u32,
    },
    /// A program failed. The page is used up and its block is bad.
    #[error("programming {page} failed")]
    #[non_exhaustive]
    ProgramFailed {
        /// The page.
        page: PageAddress,
    },
    /// An erase failed. The block is bad.
    #[error("erasing {block} failed")]
    #[non_exhaustive]
    EraseFailed {
        /// The block.
        block: BlockAddress,
    },
    /// A page has more errors than can be corrected.
    #[error("{page} is unreadable")]
    #[non_exhaustive]
    Unreadable {
        /// The page.
        page: PageAddress,
    },
    /// The firmware could not move a page, because it was unreadable.
    #[error("logical page {logical_page} was lost when its flash page became unreadable")]
    #[non_exhaustive]
    Lost {
        /// The page, among those of all tenants.
        logical_page: u64,
    },
    /// The firmware has too few addresses, dies or good blocks.
    #[error("out of space: {reason}")]
    #[non_exhaustive]
    NoSpace {
        /// What is short.
        reason: String,
    },
    /// The drive has lost power, or has given up its medium.
    #[error("the drive has lost power")]
    PowerCut,
    /// The file behind the medium failed.
    #[error(transparent)]
    Io(Arc<io::Error>),
}

impl DriveError {
    pub(crate) fn config(field: &str, reason: impl Into<String>) -> Self {
        Self::Config { field: field.to_owned(), reason: reason.into() }
    }

    #[cfg(feature = "firmware")]
    pub(crate) fn no_space(reason: impl Into<String>) -> Self {
        Self::NoSpace { reason: reason.into() }
    }

    pub(crate) fn bad_command(reason: impl Into<String>) -> Self {
        Self::BadCommand { reason: reason.into() }
    }
}

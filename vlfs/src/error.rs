//! The one error type of the file system.

use std::ffi::{OsStr, OsString};
use std::io;

use flashblox_kv::Error as StoreError;

/// The result of a call to the file system.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. [`errno`](Self::errno) gives the number that POSIX has for it.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call makes no sense for this name. Nothing was changed.
    #[error("{name:?}: {}", io::Error::from_raw_os_error(*errno))]
    #[non_exhaustive]
    Name {
        /// The entry or path.
        name: OsString,
        /// Such as `ENOENT` or `ENOTEMPTY`.
        errno: i32,
    },
    /// The call makes no sense for this node. Nothing was changed.
    #[error("inode {inode}: {}", io::Error::from_raw_os_error(*errno))]
    #[non_exhaustive]
    Node {
        /// Its number.
        inode: u64,
        /// Such as `EISDIR` or `EFBIG`.
        errno: i32,
    },
    /// The store's keys are readable, but are no sound file system. Something else has written them.
    #[error("the file system is malformed: {reason}")]
    #[non_exhaustive]
    Malformed {
        /// What is wrong, and where.
        reason: String,
    },
    /// A later release wrote the file system. It was left untouched.
    #[error("the file system has layout version {found}, but this release reads up to {supported}")]
    #[non_exhaustive]
    NewerFormat {
        /// The version in the store.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// The store is full, damaged or read-only, or has failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Error {
    /// The system's number for this error: `ENOSPC` for a full store, and `EIO` for damage.
    pub fn errno(&self) -> i32 {
        match self {
            Self::Name { errno, .. } | Self::Node { errno, .. } => *errno,
            Self::Store(StoreError::NoSpace { .. }) => libc::ENOSPC,
            Self::Store(StoreError::ReadOnly) => libc::EROFS,
            Self::Store(StoreError::TooLarge { .. }) => libc::EFBIG,
            Self::Store(_) | Self::Malformed { .. } | Self::NewerFormat { .. } => libc::EIO,
        }
    }

    pub(crate) fn of_name(name: &OsStr, errno: i32) -> Self {
        Self::Name { name: name.into(), errno }
    }

    pub(crate) fn of_node(inode: u64, errno: i32) -> Self {
        Self::Node { inode, errno }
    }

    pub(crate) fn malformed(reason: impl Into<String>) -> Self {
        Self::Malformed { reason: reason.into() }
    }
}

/// The file system's error is inside, for [`io::Error::downcast`] to give back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        io::Error::new(io::Error::from_raw_os_error(error.errno()).kind(), error)
    }
}

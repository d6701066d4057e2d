//! The one error type of the store.

use std::io;
use std::sync::Arc;

/// The result of a call to the store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message names the cause and the place.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The disk or the virtual SSD is full, even after cleaning. Reads and removals still work.
    #[error("out of space: {reason}")]
    #[non_exhaustive]
    NoSpace {
        /// What is short.
        reason: String,
    },
    /// Another handle or process has the store open.
    #[error("{what} is in use by another handle or process")]
    #[non_exhaustive]
    Locked {
        /// The file or virtual SSD.
        what: String,
    },
    /// A write to a store that was opened read-only.
    #[error("the store is open read-only")]
    ReadOnly,
    /// A store or keyspace does not exist. A missing key is `None`, not an error.
    #[error("{what} does not exist")]
    #[non_exhaustive]
    NotFound {
        /// What was looked for.
        what: String,
    },
    /// The file or virtual SSD holds something else. It was left untouched.
    #[error("{what} is not a flashblox store")]
    #[non_exhaustive]
    NotAStore {
        /// The file or virtual SSD.
        what: String,
    },
    /// A later release wrote the store. It was left untouched.
    #[error("{what} has format version {found}, but this release reads up to version {supported}")]
    #[non_exhaustive]
    NewerFormat {
        /// The file or virtual SSD.
        what: String,
        /// The version on the medium.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// Stored bytes are not what was written.
    #[error("damage in {place}: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// Where the damage is.
        place: String,
        /// What is wrong there.
        reason: String,
    },
    /// Something that a transaction read has changed. Nothing was written; run it again.
    #[error("the transaction conflicts with a write made since it began")]
    Conflict,
    /// The caller gave up a transaction with [`Error::abort`]. Nothing was written.
    #[error("the transaction was aborted: {reason}")]
    #[non_exhaustive]
    Aborted {
        /// What was passed to [`Error::abort`].
        reason: Arc<dyn std::error::Error + Send + Sync>,
    },
    /// A key, value, batch or name is over its limit. Nothing was written.
    #[error("a {what} of {bytes} bytes is over the limit of {limit_bytes} bytes")]
    #[non_exhaustive]
    TooLarge {
        /// `"key"`, `"value"`, `"batch"` or `"keyspace name"`.
        what: &'static str,
        /// Its size.
        bytes: u64,
        /// The largest size allowed.
        limit_bytes: u64,
    },
    /// An argument or a setting that cannot be used.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong with it.
        reason: String,
    },
    /// The operating system reported a failure.
    #[error("cannot {action}: {source}")]
    #[non_exhaustive]
    Io {
        /// What the store was doing.
        action: String,
        /// What the system said.
        source: Arc<io::Error>,
    },
    /// The modelled drive has lost its power.
    #[error("the power was cut")]
    PowerCut,
}

impl Error {
    /// An error with which the closure of [`Db::transact`](crate::Db::transact) gives up.
    pub fn abort(reason: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Aborted { reason: reason.into().into() }
    }

    pub(crate) fn damaged(place: impl ToString, reason: impl Into<String>) -> Self {
        Self::Damaged { place: place.to_string(), reason: reason.into() }
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }

    pub(crate) fn io(action: impl Into<String>, source: io::Error) -> Self {
        Self::Io { action: action.into(), source: Arc::new(source) }
    }

    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self, Self::NoSpace { .. })
    }

    #[inline]
    pub(crate) fn check_size(what: &'static str, bytes: usize, limit_bytes: usize) -> Result<()> {
        if bytes > limit_bytes {
            return Err(Self::TooLarge {
                what,
                bytes: bytes as u64,
                limit_bytes: limit_bytes as u64,
            });
        }
        Ok(())
    }
}

/// For work that can go on without what it failed to read.
pub(crate) trait UnlessDamaged<T> {
    /// `None` in place of `Error::Damaged`.
    fn unless_damaged(self) -> Result<Option<T>>;
}

impl<T> UnlessDamaged<T> for Result<T> {
    #[inline]
    fn unless_damaged(self) -> Result<Option<T>> {
        match self {
            Err(Error::Damaged { .. }) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

impl From<flashblox::Error> for Error {
    #[cold]
    fn from(error: flashblox::Error) -> Self {
        use flashblox::Error as Below;
        match error {
            Below::NoSpace { reason, .. } => Self::NoSpace { reason },
            Below::Locked { what, .. } => Self::Locked { what },
            Below::ReadOnly => Self::ReadOnly,
            Below::NotFound { what, .. } => Self::NotFound { what },
            Below::NotAnImage { what, .. } => Self::NotAStore { what },
            Below::NewerFormat { what, found, supported, .. } => {
                Self::NewerFormat { what, found, supported }
            }
            Below::Damaged { place, reason, .. } => Self::Damaged { place, reason },
            Below::Io { action, source, .. } => Self::Io { action, source },
            Below::PowerCut => Self::PowerCut,
            other => Self::invalid(other.to_string()),
        }
    }
}

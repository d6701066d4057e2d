//! The one error type of the store.

use std::sync::Arc;
use std::{fmt, io};

/// The result of a call to the store.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message names the cause and the place.
///
/// [`source`](std::error::Error::source) goes on where the message ends, so a report of the whole
/// chain has each cause once. The error converts to an [`io::Error`] of the nearest kind.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// The disk or the virtual SSD is full, even after cleaning. Reads and removals still work.
    #[non_exhaustive]
    NoSpace {
        /// What is short.
        reason: String,
    },
    /// Another handle or process has the store open.
    #[non_exhaustive]
    Locked {
        /// The file or virtual SSD.
        what: String,
    },
    /// A write to a store that was opened read-only.
    ReadOnly,
    /// A store or keyspace does not exist. A missing key is `None`, not an error.
    #[non_exhaustive]
    NotFound {
        /// What was looked for.
        what: String,
    },
    /// The file or virtual SSD holds something else. It was left untouched.
    #[non_exhaustive]
    NotAStore {
        /// The file or virtual SSD.
        what: String,
    },
    /// A later release wrote the store. It was left untouched.
    #[non_exhaustive]
    NewerFormat {
        /// The file or virtual SSD.
        what: String,
        /// The version on the medium.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// Stored bytes are not what was written. [`Db::salvage`](crate::Db::salvage) copies what is left.
    #[non_exhaustive]
    Damaged {
        /// Where the damage is.
        place: String,
        /// What is wrong there.
        reason: String,
    },
    /// Something that a transaction read has changed. Nothing was written; run it again.
    Conflict,
    /// The caller gave up a transaction with [`Error::abort`]. Nothing was written.
    #[non_exhaustive]
    Aborted {
        /// What was passed to [`Error::abort`].
        reason: Arc<dyn std::error::Error + Send + Sync>,
    },
    /// A key, value, batch or name is over its limit. Nothing was written.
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
    #[non_exhaustive]
    Invalid {
        /// What is wrong with it.
        reason: String,
    },
    /// The operating system reported a failure.
    #[non_exhaustive]
    Io {
        /// What the store was doing.
        action: String,
        /// What the system said.
        source: Arc<io::Error>,
        /// The part of that which the message leaves to `source()`: its number, with its kind.
        #[doc(hidden)]
        code: Arc<io::Error>,
    },
    /// The modelled drive has lost its power.
    PowerCut,
    /// A [`Watcher`](crate::Watcher) fell behind. Its next commit is one made after this error.
    #[non_exhaustive]
    Lagged {
        /// How many commits under its prefix it will never get.
        missed_commits: u64,
    },
    /// A [`Watcher`](crate::Watcher) has had all its commits, and the store has closed.
    Closed,
    /// A table was opened with another key type or codec than its own. It was left untouched.
    #[non_exhaustive]
    WrongType {
        /// Its name.
        table: String,
        /// What it holds.
        found: String,
        /// What was asked for.
        wanted: String,
    },
    /// A table's value could not be encoded, or stored bytes are not of the table's types.
    #[non_exhaustive]
    Codec {
        /// What was being done, and with which key.
        action: String,
        /// What the codec said.
        reason: Arc<dyn std::error::Error + Send + Sync>,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSpace { reason } => write!(out, "out of space: {reason}"),
            Self::Locked { what } => write!(out, "{what} is in use by another handle or process"),
            Self::ReadOnly => write!(out, "the store is open read-only"),
            Self::NotFound { what } => write!(out, "{what} does not exist"),
            Self::NotAStore { what } => write!(out, "{what} is not a flashblox store"),
            Self::NewerFormat { what, found, supported } => write!(
                out,
                "{what} has format version {found}, but this release reads up to version {supported}"
            ),
            Self::Damaged { place, reason } => write!(
                out,
                "damage in {place}: {reason}; `blox salvage` or `Db::salvage` copies what is left"
            ),
            Self::Conflict => {
                write!(out, "the transaction conflicts with a write made since it began")
            }
            Self::Aborted { reason } => write!(out, "the transaction was aborted: {reason}"),
            Self::TooLarge { what, bytes, limit_bytes } => {
                write!(out, "a {what} of {bytes} bytes is over the limit of {limit_bytes} bytes")
            }
            Self::Invalid { reason } => write!(out, "{reason}"),
            Self::Io { action, source, code } => {
                let (words, number) = (source.to_string(), format!(" ({code})"));
                write!(out, "cannot {action}: {}", words.strip_suffix(&number).unwrap_or(&words))
            }
            Self::PowerCut => write!(out, "the power was cut"),
            Self::Lagged { missed_commits } => {
                write!(out, "the watcher fell behind and missed {missed_commits} commits")
            }
            Self::Closed => write!(out, "the store has closed"),
            Self::WrongType { table, found, wanted } => {
                write!(out, "table {table:?} holds {found}, but was opened for {wanted}")
            }
            Self::Codec { action, reason } => write!(out, "cannot {action}: {reason}"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Aborted { reason } | Self::Codec { reason, .. } => reason.source(),
            Self::Io { source, code, .. } => source.source().or(Some(&**code)),
            _ => None,
        }
    }
}

/// The store's error is inside, for [`io::Error::downcast`] to give back.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use io::ErrorKind as Kind;
        let kind = match &error {
            Error::Io { source, .. } => source.kind(),
            Error::NoSpace { .. } => Kind::StorageFull,
            Error::Locked { .. } => Kind::ResourceBusy,
            Error::ReadOnly => Kind::ReadOnlyFilesystem,
            Error::NotFound { .. } => Kind::NotFound,
            Error::NewerFormat { .. } => Kind::Unsupported,
            Error::NotAStore { .. } | Error::Damaged { .. } | Error::Codec { .. } => {
                Kind::InvalidData
            }
            Error::TooLarge { .. } | Error::Invalid { .. } | Error::WrongType { .. } => {
                Kind::InvalidInput
            }
            _ => Kind::Other,
        };
        io::Error::new(kind, error)
    }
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
        Self::shared_io(action.into(), Arc::new(source))
    }

    fn shared_io(action: String, source: Arc<io::Error>) -> Self {
        let code = match source.raw_os_error() {
            Some(number) => format!("os error {number}"),
            None => format!("error kind {:?}", source.kind()),
        };
        Self::Io { action, code: Arc::new(io::Error::new(source.kind(), code)), source }
    }

    pub(crate) fn is_no_space(&self) -> bool {
        matches!(self, Self::NoSpace { .. })
    }

    #[inline]
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }

    /// What is wrong and where, if this is damage.
    pub(crate) fn as_cause(&self) -> Option<String> {
        let Self::Damaged { place, reason } = self else { return None };
        Some(format!("{reason}, in {place}"))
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
            Below::Io { action, source, .. } => Self::shared_io(action, source),
            Below::PowerCut => Self::PowerCut,
            other => Self::invalid(other.to_string()),
        }
    }
}

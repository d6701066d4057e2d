//! What a device can refuse or fail with.

use std::io;
use std::sync::Arc;

use flashblox_image::ImageError;
use flashblox_runtime::Forked;
use nand_model::DriveError;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A quota, the disk or the drive has too little room.
    #[error("out of space: {reason}")]
    #[non_exhaustive]
    NoSpace {
        /// What is short, and by how much.
        reason: String,
    },
    /// Another handle or process holds the image or virtual SSD.
    #[error("{what} is in use by another handle or process")]
    #[non_exhaustive]
    Locked {
        /// The image or virtual SSD.
        what: String,
    },
    /// The device was opened read-only.
    #[error("the device is open read-only")]
    ReadOnly,
    /// The image, virtual SSD or block does not exist, or no longer does.
    #[error("{what} does not exist")]
    #[non_exhaustive]
    NotFound {
        /// What was looked for.
        what: String,
    },
    /// A virtual SSD of that name exists already.
    #[error("a virtual SSD named {name:?} already exists")]
    #[non_exhaustive]
    AlreadyExists {
        /// The name asked for.
        name: String,
    },
    /// An argument is impossible.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong, and what would be right.
        reason: String,
    },
    /// The file or drive holds something else. It was left untouched.
    #[error("{what} is not a FlashBlox image")]
    #[non_exhaustive]
    NotAnImage {
        /// The file or drive.
        what: String,
    },
    /// A later release wrote the file or drive. It was left untouched.
    #[error("{what} has format version {found}, but this release reads up to version {supported}")]
    #[non_exhaustive]
    NewerFormat {
        /// The file or drive.
        what: String,
        /// The version it holds.
        found: u32,
        /// The newest version this release reads.
        supported: u32,
    },
    /// Stored bytes are unreadable or fail their check.
    #[error("damage in {place}: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// Where the damage is.
        place: String,
        /// What is wrong there.
        reason: String,
    },
    /// The host or the drive refused an operation.
    #[error("cannot {action}: {source}")]
    #[non_exhaustive]
    Io {
        /// What was being done, such as `sync app.blox`.
        action: String,
        /// The refusal.
        source: Arc<io::Error>,
    },
    /// The modelled drive or host lost power, or the host killed the process. Open it again,
    /// after a reboot if the power is off.
    #[error("the power was cut")]
    PowerCut,
}

impl Error {
    pub(crate) fn no_space(reason: impl Into<String>) -> Self {
        Self::NoSpace { reason: reason.into() }
    }

    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }

    pub(crate) fn damaged(place: impl Into<String>, reason: impl Into<String>) -> Self {
        Self::Damaged { place: place.into(), reason: reason.into() }
    }

    pub(crate) fn io(action: impl Into<String>, source: io::Error) -> Self {
        Self::Io { action: action.into(), source: Arc::new(source) }
    }
}

impl From<Forked> for Error {
    #[cold]
    fn from(forked: Forked) -> Self {
        Self::invalid(forked.to_string())
    }
}

impl From<DriveError> for Error {
    fn from(error: DriveError) -> Self {
        match error {
            DriveError::PowerCut => Self::PowerCut,
            DriveError::Config { .. } => Self::invalid(error.to_string()),
            DriveError::NoSpace { reason, .. } => Self::no_space(reason),
            DriveError::Unreadable { .. } | DriveError::Lost { .. } => {
                Self::damaged("the drive", error.to_string())
            }
            DriveError::Io(source) => Self::Io { action: "use the drive".into(), source },
            error => Self::io("use the drive", io::Error::other(error)),
        }
    }
}

#[cold]
pub(crate) fn from_image(error: ImageError) -> Error {
    match error {
        ImageError::NoSpace { .. } => Error::no_space(error.to_string()),
        ImageError::Locked { file, .. } => Error::Locked { what: file },
        ImageError::ReadOnly => Error::ReadOnly,
        ImageError::NotFound { file, .. } => Error::NotFound { what: file },
        ImageError::NotAnImage { file, .. } => Error::NotAnImage { what: file },
        ImageError::NewerFormat { file, found, supported, .. } => {
            Error::NewerFormat { what: file, found, supported }
        }
        ImageError::Damaged { file, offset, reason, .. } => {
            Error::damaged(format!("{file} at byte {offset}"), reason)
        }
        ImageError::Io { file, action, source, .. } => {
            Error::Io { action: format!("{action} {file}"), source }
        }
        ImageError::PowerCut => Error::PowerCut,
        _ => Error::invalid(error.to_string()),
    }
}

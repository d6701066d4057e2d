use std::io;
use std::sync::Arc;

use crate::file::simulated::PowerIsOff;

/// Why a call on an image failed. `file` is the image's path.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message shows what its fields hold")]
pub enum ImageError {
    /// The disk is full, or a quota or file size limit is reached.
    #[error("{file} cannot grow: {source}")]
    #[non_exhaustive]
    NoSpace { file: String, source: Arc<io::Error> },
    /// The file is open elsewhere, and one of the two would write.
    #[error("{file} is in use by another handle or process")]
    #[non_exhaustive]
    Locked { file: String },
    /// The image was opened read-only.
    #[error("the image is open read-only")]
    ReadOnly,
    /// There is no such file, and none was to be made.
    #[error("{file} does not exist")]
    #[non_exhaustive]
    NotFound { file: String },
    /// The file holds something else. It was left untouched.
    #[error("{file} is not a FlashBlox image")]
    #[non_exhaustive]
    NotAnImage { file: String },
    /// A later release wrote the file. It was left untouched.
    #[error("{file} has format version {found}, but this release reads up to version {supported}")]
    #[non_exhaustive]
    NewerFormat { file: String, found: u32, supported: u32 },
    /// The file is cut short, or its header or a label fails its check.
    #[error("damage in {file} at byte {offset}: {reason}")]
    #[non_exhaustive]
    Damaged { file: String, offset: u64, reason: String },
    /// An argument is impossible.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid { reason: String },
    /// The host refused an operation.
    #[error("cannot {action} {file}: {source}")]
    #[non_exhaustive]
    Io { file: String, action: &'static str, source: Arc<io::Error> },
    /// The host of a [`SimulatedFile`](crate::SimulatedFile) lost power, or killed the process.
    #[error("the power was cut")]
    PowerCut,
}

impl ImageError {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { reason: reason.into() }
    }

    pub(crate) fn damaged(file: &str, offset: u64, reason: impl Into<String>) -> Self {
        Self::Damaged { file: file.into(), offset, reason: reason.into() }
    }

    #[cold]
    pub(crate) fn from_io(file: &str, action: &'static str, source: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        if source.get_ref().is_some_and(|inner| inner.is::<PowerIsOff>()) {
            return Self::PowerCut;
        }
        let (file, source) = (file.into(), Arc::new(source));
        // Freeing space does not mend a failed sync, whatever its cause.
        if matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge) && action != "sync" {
            Self::NoSpace { file, source }
        } else {
            Self::Io { file, action, source }
        }
    }
}

//! Why a workload cannot be read or started.

use std::io;
use std::path::PathBuf;

/// Why a workload cannot be read or started. Operations that fail during a run are counted in
/// its [`Measurements`](crate::Measurements) instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file cannot be read, or is not what it should be.
    #[error("{}: {reason}", path.display())]
    #[non_exhaustive]
    File {
        /// The file.
        path: PathBuf,
        /// What is wrong, and on which line if that is known.
        reason: String,
    },
    /// A property is missing or has an impossible value.
    #[error("{reason}")]
    #[non_exhaustive]
    Property {
        /// The property's name.
        name: String,
        /// Where it was set, what is wrong and what would be right.
        reason: String,
    },
    /// The host refused another thread.
    #[error("cannot start a client thread: {0}")]
    Spawn(io::Error),
}

impl Error {
    pub(crate) fn property(name: &str, problem: impl std::fmt::Display) -> Self {
        Self::Property { name: name.to_owned(), reason: format!("{name} {problem}") }
    }
}

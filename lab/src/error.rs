//! Why an experiment could not start or finish.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

/// Why an experiment could not start or finish.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is unknown or impossible.
    #[error("{message}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong, and what would be right.
        message: String,
    },
    /// A line of a scenario or trace cannot be used.
    #[error("{file}, line {line}: {message}")]
    #[non_exhaustive]
    Line {
        /// The file's path, or the name of a built-in scenario.
        file: String,
        /// Counted from 1.
        line: u64,
        /// What is wrong, and what would be right.
        message: String,
    },
    /// A file could not be read.
    #[error("{}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// The file.
        path: PathBuf,
        /// What the operating system said.
        cause: io::Error,
    },
    /// The drive, a store or a workload failed during the run.
    #[error("{message}")]
    #[non_exhaustive]
    Failed {
        /// What failed, and where.
        message: String,
    },
}

impl Error {
    pub(crate) fn invalid(message: impl Display) -> Self {
        Self::Invalid { message: message.to_string() }
    }

    pub(crate) fn at_line(file: impl Display, line: u64, message: impl Display) -> Self {
        Self::Line { file: file.to_string(), line, message: message.to_string() }
    }

    pub(crate) fn io(path: impl Into<PathBuf>, cause: io::Error) -> Self {
        Self::Io { path: path.into(), cause }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self::Failed { message: message.to_string() }
    }
}

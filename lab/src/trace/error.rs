//! Why a trace cannot be read or played.

use std::io;
use std::path::PathBuf;

/// Why a trace cannot be read or played.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// The file could not be opened or read.
    #[error("cannot read {}: {error}", path.display())]
    #[non_exhaustive]
    Io {
        /// The trace file.
        path: PathBuf,
        /// What the system or the decompressor reported.
        error: io::Error,
    },
    /// One line does not fit the format.
    #[error("{}, line {line}: {problem}", path.display())]
    #[non_exhaustive]
    Line {
        /// The trace file.
        path: PathBuf,
        /// Counted from 1.
        line: u64,
        /// What is wrong with the line.
        problem: String,
    },
    /// The file as a whole is no usable trace.
    #[error("{}: {problem}", path.display())]
    #[non_exhaustive]
    File {
        /// The trace file.
        path: PathBuf,
        /// What is wrong with the file.
        problem: String,
    },
    /// A setting is missing or out of range.
    #[error("{0}")]
    Setting(String),
}

impl TraceError {
    /// Whether the cure is another setting rather than another file.
    pub fn is_usage(&self) -> bool {
        matches!(self, Self::Setting(_))
    }
}

impl From<TraceError> for crate::Error {
    fn from(error: TraceError) -> Self {
        match error {
            TraceError::Io { path, error } => Self::io(path, error),
            TraceError::Line { path, line, problem } => {
                Self::at_line(path.display(), line, problem)
            }
            TraceError::File { .. } => Self::failed(error),
            TraceError::Setting(_) => Self::invalid(error),
        }
    }
}

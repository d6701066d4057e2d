//! Why some bytes are not text.

pub(crate) const NOT_TEXT: &str = "a NUL character; this is not a text file";

/// Why some bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {reason}")]
#[non_exhaustive]
pub struct TextError {
    /// Counted from 1.
    pub line: u64,
    /// What is wrong there.
    pub reason: String,
}

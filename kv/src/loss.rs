//! What is remembered of entries that damage has made unreadable.

use crate::error::Error;
use crate::key::{self, Span};

/// A short hash by which a lost key is recognised when it is read or written again.
pub(crate) type Fingerprint = [u8; 3];

/// From a `key::hash`. It is mixed again, so that it says more than the filter has said.
#[inline]
pub(crate) fn fingerprint(hash: u64) -> Fingerprint {
    let [.., a, b, c] = hash.wrapping_mul(0xd134_2543_de82_ef95).to_le_bytes();
    [a, b, c]
}

/// Some entries in `span` are lost.
///
/// In a version that the manifest records, a lost key that has an older entry stands above it as
/// a `Body::Lost`, so no older entry can show. The loss then stands for the other, unnamed keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Loss {
    pub(crate) span: Span,
    /// The table that had them.
    pub(crate) table: u64,
    /// None of them was newer than this.
    pub(crate) sequence: u64,
    /// The unnamed keys, in key order. `None` if any key of the span may be one.
    pub(crate) unnamed: Option<Vec<Fingerprint>>,
}

impl Loss {
    pub(crate) fn has_unnamed_keys(&self) -> bool {
        self.unnamed.as_ref().is_none_or(|unnamed| !unnamed.is_empty())
    }

    /// Whether `key` may be one of the unnamed keys.
    pub(crate) fn may_have(&self, key: &[u8]) -> bool {
        let is_listed = |all: &Vec<Fingerprint>| all.contains(&fingerprint(key::hash(key)));
        self.span.contains(key) && self.unnamed.as_ref().is_none_or(is_listed)
    }

    pub(crate) fn cause(&self) -> String {
        format!("part of table {} cannot be read", self.table)
    }

    /// For a read that needs it.
    #[cold]
    pub(crate) fn error(&self) -> Error {
        let [start, end] = [&self.span.start, &self.span.end].map(|key| key::quoted(key));
        Error::damaged(
            format!("table {}", self.table),
            format!("keys from {start} to {end} are lost"),
        )
    }
}

/// For a read that meets a `Body::Lost`.
#[cold]
pub(crate) fn lost_entry(key: &[u8]) -> Error {
    Error::damaged("a table", format!("the entry for key {} is lost", key::quoted(key)))
}

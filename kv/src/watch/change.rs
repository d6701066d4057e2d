//! What a watcher is told.

use std::time::SystemTime;

use crate::bytes::Bytes;

/// One write of a commit, as a [`Watcher`](crate::Watcher) gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change<K = Bytes, V = Bytes> {
    /// A key was set.
    #[non_exhaustive]
    Insert {
        /// The key.
        key: K,
        /// Its new value.
        value: V,
        /// When it expires. No change is reported then.
        expiry: Option<SystemTime>,
    },
    /// A key was removed, whether or not it had a value.
    #[non_exhaustive]
    Remove {
        /// The key.
        key: K,
    },
    /// All keys in a range were removed.
    #[non_exhaustive]
    RemoveRange {
        /// The part of the range that lies under the watched prefix.
        range: KeySpan,
    },
    /// Any key in a range may have been set or removed, in bulk. Read the range to learn how.
    #[non_exhaustive]
    Ingest {
        /// The part of the range that lies under the watched prefix.
        range: KeySpan,
    },
    /// The keyspace was dropped, with all its keys. Nothing follows.
    DropKeyspace,
}

/// The keys that a [`Change`] or a [`Damage`](crate::Damage) covers. It serves wherever a range of keys is asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySpan {
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
}

impl KeySpan {
    /// The least key in it.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The least key beyond it, unless it reaches to the end of the keyspace.
    pub fn end(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// Whether `key` lies in it.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        self.start() <= key.as_ref() && self.end().is_none_or(|end| key.as_ref() < end)
    }
}

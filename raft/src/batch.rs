//! Conditions and changes that take effect together.

use std::time::Duration;

use flashblox_kv::KeyRange;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::error::{Error, Result};
use crate::keys::{Span, check_key, named_key};

/// The largest [`Batch`]: its names, keys and values, and 64 bytes for each condition or change.
pub const MAX_BATCH_BYTES: usize = 4 << 20;

/// More than the encoding of a condition, a change or a write adds.
pub(crate) const OVERHEAD_BYTES: usize = 64;

/// Changes to any keyspaces, made in order and all at once if all its conditions hold.
///
/// A keyspace is any name of 1 to 255 bytes. It need not be made, and exists while it has keys.
///
/// ```
/// let archive = flashblox_raft::Batch::new()
///     .expect("inbox", "17", Some(b"Hello"))
///     .remove("inbox", "17")
///     .insert("archive", "17", "Hello");
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[must_use = "a batch does nothing until it is written"]
pub struct Batch {
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) conditions: Vec<Condition>,
    pub(crate) changes: Vec<Change>,
}

/// A keyspace, a key, and the value that it must have.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Condition(pub(crate) String, pub(crate) ByteBuf, pub(crate) Option<ByteBuf>);

/// Each starts with its keyspace. Tuples keep field names out of the log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Change {
    /// Key, value, and time to live in milliseconds.
    Insert(String, ByteBuf, ByteBuf, Option<u64>),
    Remove(String, ByteBuf),
    /// The first key, and the first that stays.
    RemoveRange(String, ByteBuf, Option<ByteBuf>),
}

fn owned(bytes: impl AsRef<[u8]>) -> ByteBuf {
    ByteBuf::from(bytes.as_ref())
}

impl Batch {
    /// An empty batch.
    pub fn new() -> Batch {
        Batch::default()
    }

    /// Adds a condition: that `key` has `value` before the batch. `None` is no value.
    pub fn expect(mut self, keyspace: &str, key: impl AsRef<[u8]>, value: Option<&[u8]>) -> Batch {
        self.conditions.push(Condition(keyspace.into(), owned(key), value.map(owned)));
        self
    }

    /// Sets `key` to `value`, for good.
    pub fn insert(self, keyspace: &str, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Batch {
        self.with(Change::Insert(keyspace.into(), owned(key), owned(value), None))
    }

    /// Sets `key` to `value` for `ttl`, which runs from the time that the leader logs the write.
    pub fn insert_with_ttl(
        self,
        keyspace: &str,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Batch {
        let ttl_ms = u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        self.with(Change::Insert(keyspace.into(), owned(key), owned(value), Some(ttl_ms)))
    }

    /// Removes `key`, if it is there.
    pub fn remove(self, keyspace: &str, key: impl AsRef<[u8]>) -> Batch {
        self.with(Change::Remove(keyspace.into(), owned(key)))
    }

    /// Removes the keys in `range`, at a fixed cost.
    pub fn remove_range(self, keyspace: &str, range: impl KeyRange) -> Batch {
        self.remove_span(keyspace, Span::of_range(range))
    }

    /// Removes the keys that start with `prefix`, at a fixed cost.
    pub fn remove_prefix(self, keyspace: &str, prefix: impl AsRef<[u8]>) -> Batch {
        self.remove_span(keyspace, Span::of_prefix(prefix.as_ref()))
    }

    /// Removes a keyspace with all its keys, at a fixed cost.
    pub fn drop_keyspace(self, keyspace: &str) -> Batch {
        self.remove_range(keyspace, ..)
    }

    /// Adds the condition that `key` is `expected`, and sets it to `new`. `None` is no value.
    pub fn compare_and_swap(
        self,
        keyspace: &str,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Batch {
        let batch = self.expect(keyspace, &key, expected);
        match new {
            Some(value) => batch.insert(keyspace, key, value),
            None => batch.remove(keyspace, key),
        }
    }

    fn remove_span(self, keyspace: &str, Span { start, end }: Span) -> Batch {
        self.with(Change::RemoveRange(keyspace.into(), start.into(), end.map(ByteBuf::from)))
    }

    fn with(mut self, change: Change) -> Batch {
        self.changes.push(change);
        self
    }

    pub(crate) fn has_inserts(&self) -> bool {
        self.changes.iter().any(|change| matches!(change, Change::Insert(..)))
    }

    /// Its size, if it is within the limits.
    pub(crate) fn checked_bytes(&self) -> Result<usize> {
        let mut bytes = 0;
        let mut add = |keyspace: &str, key: &[u8], other: Option<&ByteBuf>| {
            bytes += OVERHEAD_BYTES + keyspace.len() + key.len() + other.map_or(0, |it| it.len());
            check_key(keyspace, key)
        };
        for Condition(keyspace, key, value) in &self.conditions {
            add(keyspace, key, value.as_ref())?;
        }
        for change in &self.changes {
            match change {
                Change::Insert(keyspace, key, value, _) => add(keyspace, key, Some(value))?,
                Change::Remove(keyspace, key) => add(keyspace, key, None)?,
                Change::RemoveRange(keyspace, start, end) => {
                    add(keyspace, named_key(start), end.as_ref())?;
                    end.iter().try_for_each(|end| check_key(keyspace, named_key(end)))?;
                }
            }
        }
        if bytes > MAX_BATCH_BYTES {
            return Err(Error::invalid(format!(
                "a batch of {bytes} bytes is over the limit of {MAX_BATCH_BYTES} bytes"
            )));
        }
        Ok(bytes)
    }
}

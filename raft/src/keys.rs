//! The limits on keys, and ranges of them.

use std::ops::Bound;

use flashblox_kv::KeyRange;

use crate::error::{Error, Result};

/// The longest key. The store's own limit leaves room for the keyspace's name and an expiry.
pub const MAX_KEY_BYTES: usize = 65_000;

const MAX_NAME_BYTES: usize = 255;

pub(crate) fn check_key(keyspace: &str, key: &[u8]) -> Result<()> {
    let refusal = match (keyspace.len(), key.len()) {
        (1..=MAX_NAME_BYTES, ..=MAX_KEY_BYTES) => return Ok(()),
        (1..=MAX_NAME_BYTES, bytes) => {
            format!("a key of {bytes} bytes is over the limit of {MAX_KEY_BYTES} bytes")
        }
        (bytes, _) => format!("a keyspace's name has 1 to {MAX_NAME_BYTES} bytes, not {bytes}"),
    };
    Err(Error::invalid(refusal))
}

/// The keys from `start` up to but not including `end`, or to the end of the keyspace.
pub(crate) struct Span {
    pub(crate) start: Vec<u8>,
    pub(crate) end: Option<Vec<u8>>,
}

impl Span {
    pub(crate) fn of_range(range: impl KeyRange) -> Span {
        let just_after = |key: &[u8]| [key, &[0]].concat();
        let (start, end) = range.bounds();
        let start = match start {
            Bound::Included(key) => key.to_vec(),
            Bound::Excluded(key) => just_after(key),
            Bound::Unbounded => Vec::new(),
        };
        let end = match end {
            Bound::Included(key) => Some(just_after(key)),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Span { start, end }
    }

    pub(crate) fn of_prefix(prefix: &[u8]) -> Span {
        Span { start: prefix.to_vec(), end: prefix_end(prefix) }
    }
}

/// An end of a [`Span`] without the zero that may put it just after a key of the longest kind.
pub(crate) fn named_key(end: &[u8]) -> &[u8] {
    end.strip_suffix(&[0]).unwrap_or(end)
}

/// The first key after all that start with `prefix`, if there is one.
pub(crate) fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

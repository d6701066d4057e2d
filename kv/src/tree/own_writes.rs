//! What a transaction has written, to be laid over its snapshot. A clone is cheap, and stays as it is.

use std::sync::Arc;

use crate::bytes::Bytes;
use crate::key::{Direction, Key, Span};
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::shared_tree::{Item, SharedTree};
use crate::value::{Body, Entry, ExpiryFloor, Value};

/// Newer than all that is stored.
const ENTRY_SEQUENCE: u64 = u64::MAX;

/// Hides all that is stored, but none of the transaction's own entries.
const RANGE_TOMBSTONE_SEQUENCE: u64 = ENTRY_SEQUENCE - 1;

#[derive(Clone, Default)]
pub(crate) struct OwnWrites {
    entries: SharedTree<Arc<OwnEntry>>,
    pub(super) range_tombstones: RangeTombstones,
}

struct OwnEntry {
    key: Key,
    /// `None` is a tombstone.
    value: Option<Bytes>,
    expires_ms: Option<u64>,
}

impl Item for Arc<OwnEntry> {
    type Total = u64;

    fn key(&self) -> &[u8] {
        &self.key
    }

    fn total(&self) -> u64 {
        1
    }
}

impl OwnEntry {
    fn entry(&self) -> Entry<'_> {
        let body = self.value.as_deref().map_or(Body::Tombstone, Body::Inline);
        let value = Value { body, expires_ms: self.expires_ms };
        Entry { key: &self.key, sequence: ENTRY_SEQUENCE, value }
    }
}

impl OwnWrites {
    /// Sets a value and its expiry, or a tombstone.
    pub(crate) fn put(&mut self, key: Key, write: Option<(&[u8], Option<u64>)>) {
        let (value, expires_ms) =
            write.map_or((None, None), |(value, at)| (Some(value.into()), at));
        self.entries.insert(Arc::new(OwnEntry { key, value, expires_ms }));
    }

    pub(crate) fn remove_span(&mut self, span: Span) {
        while let Some(covered) = self.first_in(&span).cloned() {
            self.entries.remove(&covered.key);
        }
        self.range_tombstones.lay_over(RangeTombstone { span, sequence: RANGE_TOMBSTONE_SEQUENCE });
    }

    /// The value of `key`, if these writes decide it.
    pub(crate) fn get(&self, key: &[u8], now_ms: u64) -> Option<Option<Bytes>> {
        let Some(own) = self.entries.get(key) else {
            return self.range_tombstones.containing(key).map(|_| None);
        };
        let is_live = own.entry().is_live(ExpiryFloor::default(), || now_ms);
        Some(own.value.as_ref().filter(|_| is_live).cloned())
    }

    pub(crate) fn touch(&self, span: &Span) -> bool {
        self.first_in(span).is_some() || self.range_tombstones.overlaps(span)
    }

    fn first_in(&self, span: &Span) -> Option<&Arc<OwnEntry>> {
        self.entries.first_from(&span.start).filter(|own| own.key < span.end)
    }
}

pub(crate) struct OwnWritesCursor {
    entries: SharedTree<Arc<OwnEntry>>,
    direction: Direction,
    current: Option<Arc<OwnEntry>>,
}

impl OwnWritesCursor {
    pub(super) fn new(writes: &OwnWrites, direction: Direction) -> Self {
        OwnWritesCursor { entries: writes.entries.clone(), direction, current: None }
    }

    pub(super) fn seek(&mut self, boundary: &[u8]) {
        self.current = match self.direction {
            Direction::Forward => self.entries.first_from(boundary).cloned(),
            Direction::Backward => self.entries.last_before(boundary).cloned(),
        };
    }

    pub(super) fn advance(&mut self) {
        self.current = self.current.as_ref().and_then(|current| match self.direction {
            Direction::Forward => self.entries.first_after(&current.key).cloned(),
            Direction::Backward => self.entries.last_before(&current.key).cloned(),
        });
    }

    pub(super) fn entry(&self) -> Option<Entry<'_>> {
        self.current.as_deref().map(OwnEntry::entry)
    }
}

//! The iterator over a table.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::key_range::Encoded;
use super::table::{decode_key, decode_value};
use super::{Codec, Key, KeyPrefix, MessagePack};
use crate::api::Iter;
use crate::api::catalog::KeyspaceState;
use crate::api::reads::Reads;
use crate::bytes::Bytes;
use crate::error::Result;
use crate::key::Span;

/// A table's keys and values in key order, from either end, as they were when it was made.
///
/// An entry that does not decode is an error, and the iterator goes on after it. An error of the
/// store ends it.
#[must_use = "iterators are lazy"]
pub struct TableIter<K, V, C = MessagePack> {
    entries: Iter,
    table: Arc<KeyspaceState>,
    types: PhantomData<fn(C) -> (K, V)>,
}

impl<K: Key, V, C: Codec<V>> TableIter<K, V, C> {
    pub(super) fn new(reads: Reads<'_>, span: Span) -> Self {
        let table = reads.keyspace.state.clone();
        TableIter { entries: reads.scan(span), table, types: PhantomData }
    }

    /// Only the keys. This reads no large value, and decodes none.
    pub fn keys(self) -> impl DoubleEndedIterator<Item = Result<K>> + Send {
        self.entries.keys().map(move |key| decode_key(&self.table.name, &key?))
    }

    /// Only the values.
    pub fn values(self) -> impl DoubleEndedIterator<Item = Result<V>> + Send {
        self.entries.map(move |entry| {
            entry.and_then(|(key, value)| decode_value::<V, C>(&self.table.name, &key, &value))
        })
    }

    /// As [`Iter::try_count`]: how many entries are left. It decodes none.
    pub fn try_count(self) -> Result<u64> {
        self.entries.try_count()
    }

    /// As [`Iter::seek`]: starts over with the part of its range that is also in `prefix..`.
    pub fn seek(&mut self, prefix: impl KeyPrefix<K>) {
        self.entries.seek(Encoded::of(&prefix).bytes);
    }

    /// As [`Iter::seek_back`]: starts over with the part of its range that is also in `..=prefix`.
    pub fn seek_back(&mut self, prefix: impl KeyPrefix<K>) {
        let end = Encoded::of(&prefix).span(self.table.id).end;
        self.entries.restart_within(Span { end, ..Span::everything() });
    }

    fn decode(&self, entry: Result<(Bytes, Bytes)>) -> Result<(K, V)> {
        let ((key, value), name) = (entry?, &self.table.name);
        Ok((decode_key(name, &key)?, decode_value::<V, C>(name, &key, &value)?))
    }
}

impl<K: Key, V, C: Codec<V>> Iterator for TableIter<K, V, C> {
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.entries.next().map(|entry| self.decode(entry))
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K: Key, V, C: Codec<V>> DoubleEndedIterator for TableIter<K, V, C> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.entries.next_back().map(|entry| self.decode(entry))
    }
}

impl<K, V, C> fmt::Debug for TableIter<K, V, C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TableIter").field("table", &self.table.name).finish_non_exhaustive()
    }
}

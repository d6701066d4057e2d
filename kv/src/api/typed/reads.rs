//! The reads that a table and its views have in common.

use super::table::decode_value;
use super::{AsKey, Codec, key};
use crate::api::reads::Reads;
use crate::error::Result;

pub(super) fn get<K, V, C: Codec<V>>(reads: Reads<'_>, key: &impl AsKey<K>) -> Result<Option<V>> {
    let key = key::encode(key);
    reads
        .get(&key)?
        .map(|value| decode_value::<V, C>(reads.keyspace.name(), &key, &value))
        .transpose()
}

/// The public read methods of a type over `K`, `V` and `C` that has a method `reads`.
macro_rules! typed_read_methods {
    () => {
        /// The value of `key`.
        pub fn get(&self, key: impl AsKey<K>) -> Result<Option<V>> {
            super::reads::get::<K, V, C>(self.reads(), &key)
        }

        /// The value of each key, in the order given, and all from one moment.
        pub fn get_many(
            &self,
            keys: impl IntoIterator<Item = impl AsKey<K>>,
        ) -> Result<Vec<Option<V>>> {
            self.reads().at_one_moment(|reads| {
                keys.into_iter().map(|key| super::reads::get::<K, V, C>(reads, &key)).collect()
            })
        }

        /// Whether `key` has a value.
        pub fn contains_key(&self, key: impl AsKey<K>) -> Result<bool> {
            self.reads().contains_key(&key::encode(&key))
        }

        /// The entries in `range`, in key order.
        pub fn range(&self, range: impl TableRange<K>) -> TableIter<K, V, C> {
            let reads = self.reads();
            TableIter::new(reads, key_range::range_span(reads.keyspace, &range))
        }

        /// The entries whose keys start with `prefix`.
        pub fn prefix(&self, prefix: impl KeyPrefix<K>) -> TableIter<K, V, C> {
            let reads = self.reads();
            TableIter::new(reads, key_range::prefix_span(reads.keyspace, &prefix))
        }

        /// All entries.
        pub fn iter(&self) -> TableIter<K, V, C> {
            self.range(..)
        }

        /// The entry with the least key.
        pub fn first_key_value(&self) -> Result<Option<(K, V)>> {
            self.iter().next().transpose()
        }

        /// The entry with the greatest key.
        pub fn last_key_value(&self) -> Result<Option<(K, V)>> {
            self.iter().next_back().transpose()
        }

        /// The exact number of keys. This walks over all of them.
        pub fn len(&self) -> Result<u64> {
            self.reads().len()
        }

        /// Whether there is no key.
        pub fn is_empty(&self) -> Result<bool> {
            self.reads().is_empty()
        }

        /// As [`Keyspace::estimated_len`](crate::Keyspace::estimated_len).
        pub fn estimated_len(&self) -> u64 {
            self.reads().estimated_len()
        }
    };
}

pub(super) use typed_read_methods;

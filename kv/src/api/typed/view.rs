//! A table within a batch, a snapshot or a transaction.

use std::borrow::Borrow;
use std::fmt;
use std::time::{Duration, SystemTime};

use super::reads::typed_read_methods;
use super::{
    AsKey, Codec, Key, KeyPrefix, MessagePack, Table, TableIter, TableRange, key, key_range,
};
use crate::api::keyspace::unix_ms;
use crate::api::reads::Reads;
use crate::api::writes::Writes;
use crate::api::{Batch, Snapshot, Transaction};
use crate::error::Result;

/// A [`Table`] as part of `S`, which is a borrowed [`Batch`], [`Snapshot`] or [`Transaction`].
///
/// It has the table's reads where `S` reads, and its writes where `S` writes. A value that cannot
/// be encoded makes the commit fail as a whole.
///
/// ```
/// # let db = flashblox_kv::Db::in_memory()?;
/// let balances = db.table::<String, i64>("balances")?;
/// let mut batch = db.batch();
/// batch.table(&balances).insert("ada", 100).insert("alan", 0);
/// batch.commit()?;
///
/// let before = db.snapshot();
/// db.transact(|tx| {
///     let mut balances = tx.table(&balances);
///     for (name, amount) in [("ada", -30), ("alan", 30)] {
///         let balance = balances.get(name)?.unwrap_or(0);
///         balances.insert(name, balance + amount);
///     }
///     Ok(())
/// })?;
/// assert_eq!(balances.get("ada")?, Some(70));
/// assert_eq!(before.table(&balances).get("ada")?, Some(100));
/// # Ok::<(), flashblox_kv::Error>(())
/// ```
pub struct TableView<'a, S, K, V, C = MessagePack> {
    scope: S,
    table: &'a Table<K, V, C>,
}

impl Batch {
    /// Adds writes to a table.
    pub fn table<'a, K, V, C>(
        &mut self,
        table: &'a Table<K, V, C>,
    ) -> TableView<'a, &mut Self, K, V, C> {
        TableView { scope: self, table }
    }
}

impl Snapshot {
    /// Reads a table as it was.
    pub fn table<'a, K, V, C>(&self, table: &'a Table<K, V, C>) -> TableView<'a, &Self, K, V, C> {
        TableView { scope: self, table }
    }
}

impl Transaction {
    /// Reads and writes a table.
    pub fn table<'a, K, V, C>(
        &mut self,
        table: &'a Table<K, V, C>,
    ) -> TableView<'a, &mut Self, K, V, C> {
        TableView { scope: self, table }
    }

    /// Reads a table through a shared reference.
    pub fn read_table<'a, K, V, C>(
        &self,
        table: &'a Table<K, V, C>,
    ) -> TableView<'a, &Self, K, V, C> {
        TableView { scope: self, table }
    }
}

macro_rules! reading_views {
    ($($scope:ty),*) => {$(
        impl<K: Key, V, C: Codec<V>> TableView<'_, $scope, K, V, C> {
            typed_read_methods!();

            fn reads(&self) -> Reads<'_> {
                self.scope.reads(self.table.keyspace())
            }
        }
    )*};
}

reading_views!(&Snapshot, &Transaction, &mut Transaction);

macro_rules! writing_views {
    ($($scope:ty),*) => {$(
        impl<K: Key, V, C: Codec<V>> TableView<'_, $scope, K, V, C> {
            /// Adds [`Table::insert`].
            pub fn insert(&mut self, key: impl AsKey<K>, value: impl Borrow<V>) -> &mut Self {
                insert(&mut self.scope.writes, self.table, key, value, None);
                self
            }

            /// Adds [`Table::insert_with_ttl`]. The time runs from this call.
            pub fn insert_with_ttl(
                &mut self,
                key: impl AsKey<K>,
                value: impl Borrow<V>,
                ttl: Duration,
            ) -> &mut Self {
                let expires_ms = Some(self.table.keyspace().expiry_after(ttl));
                insert(&mut self.scope.writes, self.table, key, value, expires_ms);
                self
            }

            /// Adds [`Table::insert_with_expiry`].
            pub fn insert_with_expiry(
                &mut self,
                key: impl AsKey<K>,
                value: impl Borrow<V>,
                expiry: SystemTime,
            ) -> &mut Self {
                insert(&mut self.scope.writes, self.table, key, value, Some(unix_ms(expiry)));
                self
            }

            /// Adds [`Table::remove`].
            pub fn remove(&mut self, key: impl AsKey<K>) -> &mut Self {
                self.scope.writes.remove(self.table.keyspace(), &key::encode(&key));
                self
            }

            /// Adds [`Table::remove_range`].
            pub fn remove_range(&mut self, range: impl TableRange<K>) -> &mut Self {
                let keyspace = self.table.keyspace();
                self.scope.writes.remove_span(keyspace, key_range::range_span(keyspace, &range));
                self
            }

            /// Adds [`Table::remove_prefix`].
            pub fn remove_prefix(&mut self, prefix: impl KeyPrefix<K>) -> &mut Self {
                let keyspace = self.table.keyspace();
                self.scope.writes.remove_span(keyspace, key_range::prefix_span(keyspace, &prefix));
                self
            }
        }
    )*};
}

writing_views!(&mut Batch, &mut Transaction);

fn insert<K: Key, V, C: Codec<V>>(
    writes: &mut Writes,
    table: &Table<K, V, C>,
    key: impl AsKey<K>,
    value: impl Borrow<V>,
    expires_ms: Option<u64>,
) {
    match table.encode_value(value) {
        Ok(value) => writes.insert(table.keyspace(), &key::encode(&key), &value, expires_ms),
        Err(error) => writes.refuse(table.keyspace(), error),
    }
}

impl<S, K, V, C> fmt::Debug for TableView<'_, S, K, V, C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TableView").field("table", self.table).finish_non_exhaustive()
    }
}

//! A keyspace with the types of its keys and values.

use std::any::type_name;
use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::time::{Duration, SystemTime};

use super::reads::typed_read_methods;
use super::{
    AsKey, Codec, CodecError, Key, KeyPrefix, MessagePack, TableIter, TableRange, key, key_range,
};
use crate::api::catalog::TableType;
use crate::api::reads::Reads;
use crate::api::{Db, Keyspace, Watcher};
use crate::error::{Error, Result};
use crate::watch::Change;

/// An error quotes this much of a key.
const QUOTED_KEY_BYTES: usize = 64;

/// An ordered map from `K` to `V`, kept in a keyspace. See [the module](crate::typed).
///
/// Keys may be given in any borrowed form, and values by reference or not.
pub struct Table<K, V, C = MessagePack> {
    keyspace: Keyspace,
    types: PhantomData<fn(C) -> (K, V)>,
}

impl Db {
    /// The table called `name`, made if it is absent. It is the keyspace of that name.
    ///
    /// The key type and the codec are stored with it. The value type is not, so that it can gain and
    /// lose fields. A plain keyspace becomes a table if its first and last entries decode.
    ///
    /// # Errors
    ///
    /// [`Error::WrongType`] if it has another key type or codec, or is a plain keyspace that does
    /// not decode. [`Error::NotFound`] if it is absent and the store is read-only.
    pub fn table<K: Key, V>(&self, name: &str) -> Result<Table<K, V>>
    where
        MessagePack: Codec<V>,
    {
        self.table_with_codec(name)
    }

    /// Like [`table`](Self::table), with values stored by `C`.
    pub fn table_with_codec<K: Key, V, C: Codec<V>>(&self, name: &str) -> Result<Table<K, V, C>> {
        let wanted = TableType { key: K::name(), codec: C::NAME.into() };
        let wrong_type = |found: String| Error::WrongType {
            table: name.into(),
            found,
            wanted: wanted.to_string(),
        };
        if let Some(plain) = self.find_keyspace(name).filter(|it| it.state.table_type().is_none()) {
            let table = Table::<K, V, C> { keyspace: plain, types: PhantomData };
            match table.first_key_value().and_then(|_| table.last_key_value()) {
                Err(Error::Codec { action, reason }) => {
                    return Err(wrong_type(format!("plain bytes (cannot {action}: {reason})")));
                }
                outcome => drop(outcome?),
            }
        }
        let state = self.store.catalog.open(&self.store.engine, name, None, Some(&wanted))?;
        match state.table_type().filter(|found| **found != wanted) {
            Some(found) => Err(wrong_type(found.to_string())),
            None => Ok(Table { keyspace: self.sibling(state), types: PhantomData }),
        }
    }
}

impl<K: Key, V, C: Codec<V>> Table<K, V, C> {
    /// The keyspace that holds the stored bytes.
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    /// The bytes under which `key` is stored.
    pub fn encode_key(&self, key: impl AsKey<K>) -> Vec<u8> {
        key::encode(&key)
    }

    /// The bytes as which `value` is stored.
    pub fn encode_value(&self, value: impl Borrow<V>) -> Result<Vec<u8>> {
        C::encode(value.borrow()).map_err(|reason| {
            let action =
                format!("encode a {} for table {:?}", type_name::<V>(), self.keyspace.name());
            codec_error(action, reason)
        })
    }

    typed_read_methods!();

    /// Sets `key` to `value`.
    pub fn insert(&self, key: impl AsKey<K>, value: impl Borrow<V>) -> Result<()> {
        self.keyspace.insert(key::encode(&key), self.encode_value(value)?)
    }

    /// Sets `key` to `value` for `ttl`.
    pub fn insert_with_ttl(
        &self,
        key: impl AsKey<K>,
        value: impl Borrow<V>,
        ttl: Duration,
    ) -> Result<()> {
        self.keyspace.insert_with_ttl(key::encode(&key), self.encode_value(value)?, ttl)
    }

    /// Sets `key` to `value` until `expiry`.
    pub fn insert_with_expiry(
        &self,
        key: impl AsKey<K>,
        value: impl Borrow<V>,
        expiry: SystemTime,
    ) -> Result<()> {
        self.keyspace.insert_with_expiry(key::encode(&key), self.encode_value(value)?, expiry)
    }

    /// As [`Keyspace::update`]: sets `key` to what `change` makes of its value, atomically.
    pub fn update(
        &self,
        key: impl AsKey<K>,
        mut change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        let (key, mut new) = (key::encode(&key), None);
        self.keyspace.try_update(&key, |old| {
            let old = old.map(|old| decode_value::<V, C>(self.keyspace.name(), &key, old));
            new = change(old.transpose()?);
            new.as_ref().map(|new| self.encode_value(new)).transpose()
        })?;
        Ok(new)
    }

    /// Removes `key`, if it is there.
    pub fn remove(&self, key: impl AsKey<K>) -> Result<()> {
        self.keyspace.remove(key::encode(&key))
    }

    /// Removes all keys in `range`, at a cost that does not depend on how many there are.
    pub fn remove_range(&self, range: impl TableRange<K>) -> Result<()> {
        self.keyspace.remove_span(&key_range::range_span(&self.keyspace, &range))
    }

    /// Removes all keys that start with `prefix`, at a cost that does not depend on their number.
    pub fn remove_prefix(&self, prefix: impl KeyPrefix<K>) -> Result<()> {
        self.keyspace.remove_span(&key_range::prefix_span(&self.keyspace, &prefix))
    }

    /// Removes all keys. The table keeps its types.
    pub fn clear(&self) -> Result<()> {
        self.keyspace.clear()
    }

    /// As [`Keyspace::watch`]. The prefix `()` watches the whole table.
    ///
    /// A commit with a change that does not decode is an error, and the watcher goes on after it.
    pub fn watch(&self, prefix: impl KeyPrefix<K>) -> Watcher<K, V> {
        let prefix = key_range::prefix_span(&self.keyspace, &prefix);
        Watcher::new(&self.keyspace, prefix, decode_change::<K, V, C>)
    }

    fn reads(&self) -> Reads<'_> {
        self.keyspace.reads()
    }
}

pub(super) fn decode_key<K: Key>(table: &str, key: &[u8]) -> Result<K> {
    key::decode(key).ok_or_else(|| {
        let action = format!("decode key {} of table {table:?}", quote(key));
        codec_error(action, format!("it is not a {}", K::name()).into())
    })
}

pub(super) fn decode_value<V, C: Codec<V>>(table: &str, key: &[u8], value: &[u8]) -> Result<V> {
    C::decode(value).map_err(|reason| {
        let (key, wanted) = (quote(key), type_name::<V>());
        codec_error(
            format!("decode the value of key {key} in table {table:?} as a {wanted}"),
            reason,
        )
    })
}

fn decode_change<K: Key, V, C: Codec<V>>(table: &str, change: Change) -> Result<Change<K, V>> {
    Ok(match change {
        Change::Insert { key, value, expiry } => {
            let value = decode_value::<V, C>(table, &key, &value)?;
            Change::Insert { key: decode_key(table, &key)?, value, expiry }
        }
        Change::Remove { key } => Change::Remove { key: decode_key(table, &key)? },
        Change::RemoveRange { range } => Change::RemoveRange { range },
        Change::Ingest { range } => Change::Ingest { range },
        Change::DropKeyspace => Change::DropKeyspace,
    })
}

fn codec_error(action: String, reason: CodecError) -> Error {
    Error::Codec { action, reason: reason.into() }
}

fn quote(key: &[u8]) -> String {
    let (shown, rest) = key.split_at(key.len().min(QUOTED_KEY_BYTES));
    format!("\"{}\"{}", shown.escape_ascii(), if rest.is_empty() { "" } else { "..." })
}

impl<K, V, C> Clone for Table<K, V, C> {
    fn clone(&self) -> Self {
        Table { keyspace: self.keyspace.clone(), types: PhantomData }
    }
}

impl<K, V, C> fmt::Debug for Table<K, V, C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Table").field("name", &self.keyspace.name()).finish_non_exhaustive()
    }
}

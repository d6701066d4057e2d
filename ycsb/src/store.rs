//! What the driver needs of a store.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use flashblox_kv::{Db, Keyspace};
use parking_lot::RwLock;

/// Any failure of a store. The driver counts it and keeps the first one's message.
pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// An ordered map of bytes that many clients can use at once.
pub trait Store: Send + Sync + 'static {
    /// Puts the key's value in `value`, which is empty, and says whether there was one.
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError>;

    /// Sets the key's value. It need not be synced.
    fn write(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError>;

    /// Visits the values of up to `limit` keys in order, from `start` inclusive.
    fn scan(
        &self,
        start: &[u8],
        limit: usize,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError>;
}

impl Store for Keyspace {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        Ok(self.get(key)?.map(|found| *value = found.into()).is_some())
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        Ok(self.insert(key, value)?)
    }

    fn scan(
        &self,
        start: &[u8],
        limit: usize,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        for entry in self.range(start..).take(limit) {
            visit(&entry?.1);
        }
        Ok(())
    }
}

/// Uses the default keyspace.
impl Store for Db {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        <Keyspace as Store>::read(self, key, value)
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        <Keyspace as Store>::write(self, key, value)
    }

    fn scan(
        &self,
        start: &[u8],
        limit: usize,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        <Keyspace as Store>::scan(self, start, limit, visit)
    }
}

/// A `BTreeMap` behind a lock: the baseline for a store that does no I/O. Clones share the map.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(Arc<RwLock<BTreeMap<Vec<u8>, Vec<u8>>>>);

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Store for MemoryStore {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool, StoreError> {
        Ok(self.0.read().get(key).map(|found| value.extend_from_slice(found)).is_some())
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<(), StoreError> {
        self.0.write().insert(key.to_vec(), value.to_vec());
        Ok(())
    }

    fn scan(
        &self,
        start: &[u8],
        limit: usize,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        let map = self.0.read();
        let from_start = map.range::<[u8], _>((Bound::Included(start), Bound::Unbounded));
        from_start.take(limit).for_each(|(_, value)| visit(value));
        Ok(())
    }
}

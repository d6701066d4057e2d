//! What the store should hold, as plain maps.

use std::collections::BTreeMap;
use std::ops::RangeBounds;

use super::steps::{Key, Write};
use crate::common::Pairs;

#[derive(Clone, Default)]
pub(super) struct Model {
    /// Each value, and when it expires.
    pub(super) spaces: [BTreeMap<Key, (Vec<u8>, u64)>; 3],
    pub(super) now_ms: u64,
}

impl Model {
    pub(super) fn apply(&mut self, space: usize, write: &Write) {
        let map = &mut self.spaces[space];
        match write {
            Write::Insert(key, value, ttl_ms) => {
                map.insert(
                    key.clone(),
                    (value.bytes(), ttl_ms.map_or(u64::MAX, |ttl_ms| self.now_ms + ttl_ms)),
                );
            }
            Write::Remove(key) => drop(map.remove(key)),
            Write::RemoveRange(bounds) => map.retain(|key, _| !bounds.contains(key)),
            Write::RemovePrefix(prefix) => map.retain(|key, _| !key.starts_with(prefix)),
        }
    }

    pub(super) fn get(&self, space: usize, key: &Key) -> Option<Vec<u8>> {
        self.spaces[space]
            .get(key)
            .filter(|(_, at_ms)| *at_ms > self.now_ms)
            .map(|(value, _)| value.clone())
    }

    pub(super) fn range(&self, space: usize, bounds: &impl RangeBounds<Key>) -> Pairs {
        let keys = self.spaces[space].keys().filter(|key| bounds.contains(key));
        keys.filter_map(|key| Some((key.clone(), self.get(space, key)?))).collect()
    }
}

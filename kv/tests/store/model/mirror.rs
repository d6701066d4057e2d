//! A copy of the keys under a prefix, kept from nothing but what a watcher is told.

use std::collections::BTreeMap;
use std::time::SystemTime;

use flashblox_kv::{Change, Iter, Keyspace, Watcher};

use super::steps::Key;

/// Each value, and when it expires.
type Entries = BTreeMap<Key, (Vec<u8>, Option<SystemTime>)>;

pub(super) struct Mirror {
    keyspace: Keyspace,
    prefix: Key,
    watcher: Watcher,
    entries: Entries,
}

fn read(entries: Iter) -> Entries {
    let entries = entries.with_expiry().map(Result::unwrap);
    entries.map(|(key, value, expiry)| (key.into(), (value.into(), expiry))).collect()
}

impl Mirror {
    pub(super) fn new(keyspace: Keyspace, prefix: &Key) -> Mirror {
        let (watcher, entries) = (keyspace.watch(prefix), read(keyspace.prefix(prefix)));
        Mirror { keyspace, prefix: prefix.clone(), watcher, entries }
    }

    /// Takes the commits that wait, of which there may be `most`. False if the keyspace has gone.
    pub(super) fn catch_up(&mut self, most: usize) -> bool {
        for _ in 0..most {
            let Some(commit) = self.watcher.try_recv().unwrap() else { return true };
            assert!(!commit.is_empty());
            if commit == [Change::DropKeyspace] {
                assert!(self.keyspace.len().is_err() && self.watcher.next().is_none());
                return false;
            }
            commit.into_iter().for_each(|change| self.apply(change));
        }
        assert_eq!(self.watcher.try_recv().unwrap(), None, "a commit came in pieces");
        true
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Insert { key, value, expiry, .. } => {
                self.entries.insert(key.into(), (value.into(), expiry));
            }
            Change::Remove { key, .. } => {
                assert!(key.starts_with(&self.prefix));
                self.entries.remove(&key[..]);
            }
            Change::RemoveRange { range, .. } => {
                assert!(range.start().starts_with(&self.prefix));
                self.entries.retain(|key, _| !range.contains(key));
            }
            Change::Ingest { range, .. } => {
                self.entries.retain(|key, _| !range.contains(key));
                self.entries.extend(read(self.keyspace.range(range)));
            }
            other => panic!("{other:?}"),
        }
    }

    pub(super) fn check(mut self, now: SystemTime) {
        self.entries.retain(|_, (_, expiry)| expiry.is_none_or(|expiry| expiry > now));
        assert_eq!(self.entries, read(self.keyspace.prefix(&self.prefix)));
    }
}

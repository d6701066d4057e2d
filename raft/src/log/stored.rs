//! The log in its keyspace. All here blocks, and runs on the log's worker.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use flashblox_kv::{Db, Keyspace};
use openraft::storage::LogFlushed;
use openraft::{LogId, LogIdOptionExt, LogState, RaftLogId, RaftTypeConfig, Vote};
use tokio::sync::watch;

use crate::error::{Error, Result};
use crate::record;

const KEYSPACE: &str = "raft.log";
const ENTRY_TAG: u8 = b'e';
const VOTE: &str = "vote";
const PURGED: &str = "purged";
const COMMITTED: &str = "committed";
const MEMBER: &str = "member";

/// The size is published in these steps, so that few appends wake its watcher.
const SIZE_STEP_BYTES: u64 = 16 << 10;

fn entry_key(index: u64) -> [u8; 9] {
    let mut key = [ENTRY_TAG; 9];
    key[1..].copy_from_slice(&index.to_be_bytes());
    key
}

/// A stored entry starts with its offset: the bytes that were appended before it. So the size of
/// any stretch of the log takes two reads.
struct StoredEntry<'a> {
    index: u64,
    offset: u64,
    encoded: &'a [u8],
}

impl<'a> StoredEntry<'a> {
    fn parse(key: &[u8], value: &'a [u8]) -> Result<Self> {
        let (index, _) =
            record::split_number(key.get(1..).unwrap_or_default(), "a key of the log")?;
        let (offset, encoded) = record::split_number(value, format_args!("log entry {index}"))?;
        Ok(StoredEntry { index, offset, encoded })
    }

    fn decode<C: RaftTypeConfig>(&self) -> Result<C::Entry> {
        record::decode(self.encoded, format_args!("log entry {}", self.index))
    }

    fn offsets(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.encoded.len() as u64)
    }
}

pub(super) struct StoredLog<C: RaftTypeConfig> {
    db: Db,
    keyspace: Keyspace,
    committed: Option<LogId<C::NodeId>>,
    purged: Option<LogId<C::NodeId>>,
    /// Whether `purged` is ahead of the keyspace. See [`Self::purge`].
    is_purge_held: bool,
    /// From the first entry's offset to the next one's.
    offsets: Range<u64>,
    pub(super) size_bytes: watch::Sender<u64>,
    unsynced: Vec<LogFlushed<C>>,
    /// After a write has failed, a later one could leave a hole.
    failure: Option<Error>,
}

impl<C: RaftTypeConfig> StoredLog<C> {
    pub(super) fn open(db: &Db) -> Result<Self> {
        let keyspace = record::open_keyspace(db, KEYSPACE)?;
        let mut log = StoredLog {
            db: db.clone(),
            committed: record::read(&keyspace, COMMITTED)?.flatten(),
            purged: record::read(&keyspace, PURGED)?,
            is_purge_held: false,
            keyspace,
            offsets: 0..0,
            size_bytes: watch::Sender::new(0),
            unsynced: Vec::new(),
            failure: None,
        };
        log.measure()?;
        Ok(log)
    }

    /// Ties the log to one member. Under another id, its vote would be cast twice.
    pub(super) fn claim(&mut self, id: &C::NodeId) -> Result<()> {
        match record::read::<C::NodeId>(&self.keyspace, MEMBER)? {
            None => Ok(self.keyspace.insert(MEMBER, record::encode(id)?)?),
            Some(owner) if owner == *id => Ok(()),
            Some(owner) => Err(Error::invalid(format!(
                "the store belongs to member {owner}, not to member {id}"
            ))),
        }
    }

    pub(super) fn state(&self) -> Result<LogState<C>> {
        let last = self.entries_from(self.purged.next_index()).next_back().transpose()?;
        let last = last.map(|(key, value)| StoredEntry::parse(&key, &value)?.decode::<C>());
        let last = last.transpose()?.map(|entry| entry.get_log_id().clone());
        let purged = self.purged.clone();
        Ok(LogState { last_log_id: last.or(purged.clone()), last_purged_log_id: purged })
    }

    pub(super) fn vote(&self) -> Result<Option<Vote<C::NodeId>>> {
        record::read(&self.keyspace, VOTE)
    }

    pub(super) fn committed(&self) -> Option<LogId<C::NodeId>> {
        self.committed.clone()
    }

    /// The entries in `range` that fit `limit_bytes`, and the first in any case.
    pub(super) fn read(&self, range: Range<u64>, limit_bytes: usize) -> Result<Vec<C::Entry>> {
        let start = range.start.max(self.purged.next_index());
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for pair in self.keyspace.range(entry_key(start)..entry_key(range.end)) {
            let (key, value) = pair?;
            bytes += value.len();
            if bytes > limit_bytes && !entries.is_empty() {
                break;
            }
            entries.push(StoredEntry::parse(&key, &value)?.decode::<C>()?);
        }
        Ok(entries)
    }

    /// The last index that can be purged so that `keep_bytes` remain.
    pub(super) fn purge_point(&self, keep_bytes: u64) -> Result<Option<u64>> {
        let Some(goal) = self.offsets.end.checked_sub(keep_bytes) else { return Ok(None) };
        let (mut low, mut high) =
            (self.purged.next_index(), self.state()?.last_log_id.next_index());
        while low < high {
            let middle = low + (high - low) / 2;
            let key = entry_key(middle);
            match self.keyspace.get(key)? {
                Some(value) if StoredEntry::parse(&key, &value)?.offsets().end > goal => {
                    high = middle
                }
                _ => low = middle + 1,
            }
        }
        Ok((low > self.purged.next_index()).then(|| low - 1))
    }

    pub(super) fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Result<()> {
        self.change(|log| {
            log.keyspace.insert(VOTE, record::encode(vote)?)?;
            Ok(log.db.sync()?)
        })
    }

    /// A failure shows at the next write.
    pub(super) fn save_committed(&mut self, committed: Option<LogId<C::NodeId>>) {
        let _ = self.change(|log| {
            log.store_purge()?;
            log.keyspace.insert(COMMITTED, record::encode(&committed)?)?;
            log.committed = committed;
            Ok(())
        });
    }

    /// The callback waits for [`Self::sync_appends`].
    pub(super) fn append(&mut self, entries: &[(u64, Arc<[u8]>)], callback: LogFlushed<C>) {
        let written = self.change(|log| {
            log.store_purge()?;
            let (mut batch, mut value) = (log.db.batch(), Vec::new());
            for (index, encoded) in entries {
                value.clear();
                value.extend_from_slice(&log.offsets.end.to_be_bytes());
                value.extend_from_slice(encoded);
                batch.insert(&log.keyspace, entry_key(*index), &value);
                log.offsets.end = log.offsets.end.saturating_add(encoded.len() as u64);
            }
            Ok(batch.commit()?)
        });
        match written {
            Ok(()) => self.unsynced.push(callback),
            Err(error) => callback.log_io_completed(Err(io::Error::other(error))),
        }
    }

    /// One sync for all the appends that wait.
    pub(super) fn sync_appends(&mut self) {
        if !self.unsynced.is_empty() {
            let synced = self.change(|log| Ok(log.db.sync()?));
            for callback in self.unsynced.drain(..) {
                callback.log_io_completed(synced.clone().map_err(io::Error::other));
            }
            // The callbacks have just woken the watcher's runtime, so this need not.
            self.publish_size();
        }
    }

    /// It syncs, because a snapshot that replaces the entries may be installed in another store.
    pub(super) fn truncate(&mut self, first: u64) -> Result<()> {
        self.change(|log| {
            log.keyspace.remove_range(entry_key(first)..=entry_key(u64::MAX))?;
            log.db.sync()?;
            log.measure()
        })
    }

    /// openraft purges the log while it is still installing the snapshot that replaces it, so a
    /// crash then could lose both. Such a purge reaches past the committed entry. It is held in
    /// memory until the next append or commit, which openraft makes only after the install.
    pub(super) fn purge(&mut self, last: LogId<C::NodeId>) -> Result<()> {
        self.change(|log| {
            log.purged = log.purged.take().max(Some(last));
            log.is_purge_held = true;
            if log.purged <= log.committed { log.store_purge() } else { log.measure() }
        })
    }

    fn store_purge(&mut self) -> Result<()> {
        let Some(purged) = self.purged.as_ref().filter(|_| self.is_purge_held) else {
            return Ok(());
        };
        let mut batch = self.db.batch();
        batch.remove_range(&self.keyspace, entry_key(0)..=entry_key(purged.index));
        batch.insert(&self.keyspace, PURGED, record::encode(purged)?);
        batch.commit()?;
        self.is_purge_held = false;
        self.measure()
    }

    fn change(&mut self, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        if self.failure.is_none() {
            self.failure = change(self).err();
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn entries_from(&self, first: u64) -> flashblox_kv::Iter {
        self.keyspace.range(entry_key(first)..=entry_key(u64::MAX))
    }

    fn measure(&mut self) -> Result<()> {
        let mut entries = self.entries_from(self.purged.next_index());
        let mut offsets = Vec::new();
        for pair in entries.next().into_iter().chain(entries.next_back()) {
            let (key, value) = pair?;
            offsets.push(StoredEntry::parse(&key, &value)?.offsets());
        }
        let ends = offsets.first().zip(offsets.last());
        self.offsets = ends.map_or(0..0, |(first, last)| first.start..last.end);
        self.publish_size();
        Ok(())
    }

    fn publish_size(&self) {
        let bytes = self.offsets.end.saturating_sub(self.offsets.start);
        let bytes = bytes - bytes % SIZE_STEP_BYTES;
        self.size_bytes.send_if_modified(|shown| std::mem::replace(shown, bytes) != bytes);
    }
}

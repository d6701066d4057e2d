//! openraft's log and vote, in a store.

mod stored;
mod tail;

use std::fmt::{self, Debug};
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use flashblox_kv::Db;
use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{
    LogId, LogState, OptionalSend, RaftLogId, RaftLogReader, RaftTypeConfig, StorageError,
    StorageIOError, Vote,
};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::error::Result;
use crate::record;
use crate::worker::{Ended, Worker};
use stored::StoredLog;
use tail::Tail;

/// What one message to a follower carries at most, unless a single entry is larger.
const MESSAGE_BYTES: usize = 1 << 20;

type Stored<T, C> = Result<T, StorageError<<C as RaftTypeConfig>::NodeId>>;

/// openraft's log and vote for any type configuration, in the keyspace `raft.log` of a store.
///
/// A thread of its own does all writes, syncs and reads of the store, in order. Appends that wait
/// together share one sync, and their callbacks fire after it.
///
/// ```
/// use flashblox_raft::LogStore;
/// use flashblox_raft::flashblox_kv::Db;
/// use std::io::Cursor;
///
/// openraft::declare_raft_types!(Mine: D = String, R = u64);
///
/// let log = LogStore::<Mine>::open(&Db::in_memory()?)?; // for `openraft::Raft::new`
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LogStore<C: RaftTypeConfig> {
    reader: LogReader<C>,
    size_bytes: watch::Receiver<u64>,
    /// Whether the commit index waits for the next append, which saves waking the thread for it.
    /// A replica can afford that: its applied position is in the same store.
    defers_commit_index: bool,
}

/// Reads the entries of a [`LogStore`], for openraft's replication tasks.
#[derive(Clone)]
pub struct LogReader<C: RaftTypeConfig> {
    worker: Worker<StoredLog<C>>,
    tail: Arc<Mutex<Tail>>,
}

impl<C: RaftTypeConfig> LogStore<C> {
    /// Opens the log in `db`, and makes it if it is absent. It blocks, as opening the store does.
    ///
    /// A store has one log, which must be opened only once at a time.
    ///
    /// # Errors
    ///
    /// [`Error::Storage`](crate::Error::Storage) if the store fails, or the keyspace holds other
    /// data or a newer format.
    pub fn open(db: &Db) -> Result<Self> {
        Self::start(db, StoredLog::open(db)?)
    }

    /// Opens the log of member `id`, whose state machine has reached `applied`. Also gives the id
    /// of the last entry.
    pub(crate) fn open_for(
        db: &Db,
        id: &C::NodeId,
        applied: Option<LogId<C::NodeId>>,
    ) -> Result<(Self, Option<LogId<C::NodeId>>)> {
        let mut log = StoredLog::<C>::open(db)?;
        log.claim(id)?;
        let last = log.state()?.last_log_id;
        // A state that is ahead of the log means a crash between a snapshot's install and its
        // purge. openraft compares terms first, so it misses that behind a stale entry of a later term.
        let is_ahead =
            |applied: &LogId<_>| last.as_ref().is_some_and(|it| it.index < applied.index);
        if let Some(applied) = applied.filter(is_ahead) {
            log.purge(applied)?;
        }
        Ok((LogStore { defers_commit_index: true, ..Self::start(db, log)? }, last))
    }

    fn start(db: &Db, log: StoredLog<C>) -> Result<Self> {
        let size_bytes = log.size_bytes.subscribe();
        let worker = Worker::start(db.runtime(), "raft-log", log, StoredLog::sync_appends)?;
        let reader = LogReader { worker, tail: Arc::default() };
        Ok(LogStore { reader, size_bytes, defers_commit_index: false })
    }

    pub(crate) fn size_bytes(&self) -> watch::Receiver<u64> {
        self.size_bytes.clone()
    }

    pub(crate) fn reader(&self) -> LogReader<C> {
        self.reader.clone()
    }

    pub(crate) fn ended(&self) -> Ended {
        self.reader.worker.ended()
    }
}

impl<C: RaftTypeConfig> LogReader<C> {
    /// The last index that can be purged so that `keep_bytes` remain.
    pub(crate) async fn purge_point(&self, keep_bytes: u64) -> Result<Option<u64>> {
        self.worker.call(move |log| log.purge_point(keep_bytes)).await
    }

    async fn read(&self, range: Range<u64>, limit_bytes: usize) -> Stored<Vec<C::Entry>, C> {
        let in_memory = self.tail.lock().get(&range);
        let entries = match in_memory {
            Some(entries) => entries.iter().map(|it| record::decode(it, "a log entry")).collect(),
            None => self.worker.call(move |log| log.read(range, limit_bytes)).await,
        };
        Ok(entries.map_err(|error| StorageIOError::read_logs(&error))?)
    }
}

fn half_open(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&index) => index.saturating_add(1),
        Bound::Excluded(&index) => index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogReader<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> Stored<Vec<C::Entry>, C> {
        self.read(half_open(&range), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<C::Entry>, C> {
        // A replication task can outlive its leadership, and then a purge does not wait for it.
        // openraft would send what is left as if it began at `start`, and make a hole in the
        // follower's log. An empty answer becomes a heartbeat.
        let entries = self.read(start..end, MESSAGE_BYTES).await?.into_iter().zip(start..end);
        let unbroken = entries.take_while(|(entry, index)| entry.get_log_id().index == *index);
        Ok(unbroken.map(|(entry, _)| entry).collect())
    }
}

impl<C: RaftTypeConfig> RaftLogReader<C> for LogStore<C> {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + OptionalSend>(
        &mut self,
        range: R,
    ) -> Stored<Vec<C::Entry>, C> {
        self.reader.try_get_log_entries(range).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> Stored<Vec<C::Entry>, C> {
        self.reader.limited_get_log_entries(start, end).await
    }
}

impl<C: RaftTypeConfig> RaftLogStorage<C> for LogStore<C> {
    type LogReader = LogReader<C>;

    async fn get_log_state(&mut self) -> Stored<LogState<C>, C> {
        let state = self.reader.worker.call(|log| log.state()).await;
        Ok(state.map_err(|error| StorageIOError::read_logs(&error))?)
    }

    async fn get_log_reader(&mut self) -> LogReader<C> {
        self.reader()
    }

    async fn save_vote(&mut self, vote: &Vote<C::NodeId>) -> Stored<(), C> {
        let vote = vote.clone();
        let saved = self.reader.worker.call(move |log| log.save_vote(&vote)).await;
        Ok(saved.map_err(|error| StorageIOError::write_vote(&error))?)
    }

    async fn read_vote(&mut self) -> Stored<Option<Vote<C::NodeId>>, C> {
        let vote = self.reader.worker.call(|log| log.vote()).await;
        Ok(vote.map_err(|error| StorageIOError::read_vote(&error))?)
    }

    async fn save_committed(&mut self, committed: Option<LogId<C::NodeId>>) -> Stored<(), C> {
        let save = move |log: &mut StoredLog<C>| log.save_committed(committed);
        if self.defers_commit_index {
            self.reader.worker.defer(save);
        } else {
            self.reader.worker.send(save);
        }
        Ok(())
    }

    async fn read_committed(&mut self) -> Stored<Option<LogId<C::NodeId>>, C> {
        let committed = self.reader.worker.call(|log| Ok(log.committed())).await;
        Ok(committed.map_err(|error| StorageIOError::read_logs(&error))?)
    }

    async fn append<I>(&mut self, entries: I, callback: LogFlushed<C>) -> Stored<(), C>
    where
        I: IntoIterator<Item = C::Entry> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let encode =
            |entry: C::Entry| Ok((entry.get_log_id().index, record::encode(&entry)?.into()));
        let entries = entries.into_iter().map(encode).collect::<Result<Vec<(u64, Arc<[u8]>)>>>();
        let entries = entries.map_err(|error| StorageIOError::write_logs(&error))?;
        let mut tail = self.reader.tail.lock();
        entries.iter().for_each(|(index, encoded)| tail.push(*index, encoded.clone()));
        // A read that misses the tail queues behind this, so the entries are readable at once.
        self.reader.worker.send(move |log| log.append(&entries, callback));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId<C::NodeId>) -> Stored<(), C> {
        *self.reader.tail.lock() = Tail::default();
        let truncated = self.reader.worker.call(move |log| log.truncate(first.index)).await;
        Ok(truncated.map_err(|error| StorageIOError::write_logs(&error))?)
    }

    async fn purge(&mut self, last: LogId<C::NodeId>) -> Stored<(), C> {
        self.reader.tail.lock().purge(last.index);
        let purged = self.reader.worker.call(move |log| log.purge(last)).await;
        Ok(purged.map_err(|error| StorageIOError::write_logs(&error))?)
    }
}

impl<C: RaftTypeConfig> Debug for LogStore<C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LogStore").finish_non_exhaustive()
    }
}

impl<C: RaftTypeConfig> Debug for LogReader<C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LogReader").finish_non_exhaustive()
    }
}

//! The handle to one member of a replicated store.

mod members;
mod options;
mod proposal;
mod proposer;
mod quota;
mod read_index;
mod upkeep;

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use flashblox_kv::{Bytes, Db};
use openraft::error::{Fatal, ForwardToLeader};
use openraft::{LogId, Raft, RaftNetworkFactory};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

pub use options::Options;

use crate::TypeConfig;
use crate::command::{Outcome, Session, Write, unix_ms};
use crate::error::{Error, Result};
use crate::log::LogStore;
use crate::machine::{StateMachine, StateReader, View};
use crate::worker::{Ended, unblock};
use proposal::Request;
use proposer::Proposer;
use quota::Quota;
use read_index::ReadIndex;

/// Further callers wait for a place, within their timeout.
const QUEUED_REQUESTS: usize = 4096;

/// The metrics change at every entry, and to look at each would slow the writes.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// One member of a replicated store, with linearizable reads and writes.
///
/// Only the leader serves them; the others answer [`Error::NotLeader`]. Share it in an `Arc`. It
/// needs a tokio runtime with timers, and blocks none of its threads.
pub struct Replica {
    // First, so that a drop leaves the closing of the store to the storage threads.
    state: StateReader,
    tasks: JoinSet<()>,
    raft: Raft<TypeConfig>,
    requests: mpsc::Sender<Request>,
    read_index: ReadIndex,
    timeout: Duration,
    last_log_id_at_start: Option<LogId<u64>>,
    workers: [Ended; 2],
}

fn is_leader(raft: &Raft<TypeConfig>) -> bool {
    raft.metrics().borrow().state.is_leader()
}

impl Replica {
    /// Starts member `id` on `db`. It rejoins the group that it was in. A new one waits for
    /// [`initialize`](Self::initialize), or for a leader's [`add_member`](Self::add_member).
    ///
    /// `network` carries its messages to the other members. Pass theirs to [`raft`](Self::raft).
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] for bad options, or a store of another member; [`Error::Storage`].
    pub async fn start(
        id: u64,
        db: Db,
        network: impl RaftNetworkFactory<TypeConfig>,
        options: Options,
    ) -> Result<Replica> {
        let config = options.raft.clone().validate();
        let config = config.map_err(Error::invalid)?;
        let limit_bytes = options.capacity_bytes.map(quota::limit_bytes).transpose()?;
        let log_bytes = options.log_bytes.min(limit_bytes.map_or(u64::MAX, |bytes| bytes / 4));
        let quota = limit_bytes.map(|limit_bytes| Quota::new(db.clone(), limit_bytes));
        let folder = options.snapshot_folder.clone();
        let (machine, (log, last_log_id_at_start)) = unblock(move || {
            let (machine, applied) = StateMachine::open_with_position(&db, &folder)?;
            Ok((machine, LogStore::open_for(&db, &id, applied)?))
        })
        .await?;
        let (state, workers) = (machine.reader(), [log.ended(), machine.ended()]);
        let (reader, size_bytes) = (log.reader(), log.size_bytes());
        let raft = Raft::new(id, Arc::new(config), network, log, machine).await;
        let raft = raft.map_err(|fatal| Error::cannot(format!("start member {id}"), fatal))?;

        let (timeout, (requests, queue)) = (options.timeout, mpsc::channel(QUEUED_REQUESTS));
        let mut tasks = JoinSet::new();
        tasks.spawn(Proposer::new(raft.clone(), queue, timeout, quota).run());
        tasks.spawn(upkeep::expire_keys(raft.clone(), state.alarm.clone(), requests.clone()));
        tasks.spawn(upkeep::reassure_laggards(raft.clone()));
        tasks.spawn(upkeep::trim_log(raft.clone(), reader, size_bytes, log_bytes));
        let read_index = ReadIndex::default();
        Ok(Replica {
            state,
            tasks,
            raft,
            requests,
            read_index,
            timeout,
            last_log_id_at_start,
            workers,
        })
    }

    /// openraft's handle: for the messages of other members, and for metrics.
    pub fn raft(&self) -> &Raft<TypeConfig> {
        &self.raft
    }

    /// Opens a session, which writes need. It is valid at every member.
    pub async fn open_session(&self) -> Result<Session> {
        self.request(Request::OpenSession).await
    }

    /// Applies a write, once a majority has synced it.
    ///
    /// # Errors
    ///
    /// After [`Error::NotLeader`], [`Error::Unavailable`] or [`Error::Stopped`], or if the future is
    /// dropped, the write may or may not apply. Send a clone of it again, here or elsewhere.
    ///
    /// [`Error::Invalid`] is for a batch beyond the limits, which never applies. After
    /// [`Error::NoSpace`], [`Error::SessionExpired`], [`Error::Superseded`] or [`Error::Storage`],
    /// this attempt changed nothing, but an earlier one may have.
    pub async fn write(&self, write: Write) -> Result<Outcome> {
        let bytes = write.batch.checked_bytes()?;
        self.request(|reply| Request::Write { write, bytes, reply }).await
    }

    /// The value of `key`, after every write that was acknowledged before this call.
    pub async fn get(&self, keyspace: &str, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let (keyspace, key) = (keyspace.to_owned(), key.as_ref().to_vec());
        let view = self.view().await?;
        unblock(move || view.get(&keyspace, key)).await
    }

    /// The store after every write that was acknowledged before this call. It costs one round trip
    /// to a majority. If a key is due to expire, it first logs the time, which costs a write.
    pub async fn view(&self) -> Result<View> {
        let called_unix_ms = unix_ms(SystemTime::now());
        self.in_time(async {
            self.catch_up().await?;
            let alarm = *self.state.alarm.lock();
            if alarm.has_unlogged_expiry(called_unix_ms) {
                self.request(Request::Tick).await?;
            }
            Ok(self.stale_view())
        })
        .await
    }

    /// What this member has applied, which may be arbitrarily old. Any member serves it, at once.
    pub fn stale_view(&self) -> View {
        self.state.view()
    }

    /// Waits until the member has stopped, as it does when its storage fails, and gives the cause.
    pub async fn stopped(&self) -> Error {
        let mut metrics = self.raft.metrics();
        while metrics.borrow_and_update().running_state.is_ok() && metrics.changed().await.is_ok() {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let fatal = metrics.borrow().running_state.clone().err();
        self.with_cause(Error::stopped(fatal.unwrap_or(Fatal::Panicked)))
    }

    /// Stops the member, and closes its store as [`Db::close`] does.
    pub async fn shutdown(self) -> Result<()> {
        let Replica { state, mut tasks, raft, workers, .. } = self;
        tasks.shutdown().await;
        raft.shutdown().await.map_err(Error::stopped)?;
        drop(raft);
        for worker in workers {
            worker.wait().await;
        }
        unblock(move || Ok(state.into_db().close()?)).await
    }

    /// Confirms that this member leads, and waits until it has applied all that was committed.
    async fn catch_up(&self) -> Result<()> {
        let (committed, applied) = self.read_index.confirm(&self.raft).await?;
        // openraft lets a leader that restarts go on in its old term, with the commit index that it
        // had stored, which may be too low. Any entry that it started with may have been acknowledged.
        let goal = committed.max(self.last_log_id_at_start);
        if applied < goal {
            let (wait, index) = (self.raft.wait(None), goal.map(|id| id.index));
            wait.applied_index_at_least(index, "read").await.map_err(Error::stopped)?;
        }
        Ok(())
    }

    async fn request<T>(
        &self,
        make: impl FnOnce(oneshot::Sender<Result<T>>) -> Request,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.in_time(async {
            self.requests.send(make(reply)).await.map_err(Error::stopped)?;
            result.await.map_err(Error::stopped)?
        })
        .await
    }

    async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let result = tokio::time::timeout(self.timeout, self.while_leading(work)).await;
        result.unwrap_or(Err(Error::Unavailable)).map_err(|error| self.with_cause(error))
    }

    /// openraft never answers what a leader had accepted when it stepped down.
    async fn while_leading<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut work = pin!(work);
        loop {
            if let Ok(result) = tokio::time::timeout(POLL_INTERVAL, &mut work).await {
                return result;
            }
            let metrics = self.raft.metrics();
            let now = metrics.borrow();
            if now.running_state.is_ok() && !now.state.is_leader() {
                let leader_id = now.current_leader.filter(|id| *id != now.id);
                let members = now.membership_config.membership();
                let leader_node = leader_id.and_then(|id| members.get_node(&id).cloned());
                return Err(Error::not_leader(ForwardToLeader { leader_id, leader_node }));
            }
        }
    }

    fn with_cause(&self, error: Error) -> Error {
        match (error, self.state.failure.get()) {
            (Error::Stopped { .. }, Some(cause)) => Error::stopped(cause),
            (error, _) => error,
        }
    }
}

impl fmt::Debug for Replica {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let id = self.raft.metrics().borrow().id;
        formatter.debug_struct("Replica").field("id", &id).finish_non_exhaustive()
    }
}

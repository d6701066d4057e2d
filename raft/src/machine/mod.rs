//! openraft's state machine: a key-value store that changes only through the log.

mod alarm;
mod apply;
mod layout;
mod state;
mod view;

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use flashblox_kv::{Db, Keyspace};
use openraft::storage::RaftStateMachine;
use openraft::{Entry, LogId, OptionalSend, Snapshot, StorageError, StorageIOError};
use parking_lot::Mutex;

pub(crate) use alarm::Alarm;
pub use view::View;

use crate::TypeConfig;
use crate::command::Response;
use crate::error::{Error, Result};
use crate::snapshot::{Meta, SnapshotBuilder, SnapshotFile};
use crate::worker::{Ended, Worker};
use layout::Members;
use state::State;

type Stored<T> = Result<T, StorageError<u64>>;

/// A replicated key-value store, in the keyspace `raft.state` of a store.
///
/// Each entry's effects are one commit, with the applied position. A thread of its own makes them.
/// A [`Replica`](crate::Replica) opens one for you.
pub struct StateMachine {
    // First, so that the worker drops the store last.
    reader: StateReader,
    worker: Worker<State>,
}

/// What a replica needs of its state machine once openraft owns that.
#[derive(Clone)]
pub(crate) struct StateReader {
    db: Db,
    keyspace: Keyspace,
    pub(crate) alarm: Arc<Mutex<Alarm>>,
    /// The first failure of the store, which openraft may report as only "channel closed".
    pub(crate) failure: Arc<OnceLock<Error>>,
}

impl StateReader {
    pub(crate) fn view(&self) -> View {
        View::new(&self.db, &self.keyspace)
    }

    pub(crate) fn into_db(self) -> Db {
        self.db
    }
}

impl StateMachine {
    /// Opens the state machine in `db`, and makes it if it is absent. It blocks, as opening the
    /// store does. Snapshots pass through nameless files in `snapshot_folder`.
    ///
    /// A store has one state machine, which must be opened only once at a time.
    ///
    /// # Errors
    ///
    /// [`Error::Storage`](crate::Error::Storage) if the store fails, the keyspace holds other data
    /// or a newer format, or no file can be made in the folder.
    pub fn open(db: &Db, snapshot_folder: impl AsRef<Path>) -> Result<StateMachine> {
        Ok(Self::open_with_position(db, snapshot_folder.as_ref())?.0)
    }

    pub(crate) fn open_with_position(db: &Db, folder: &Path) -> Result<(Self, Option<LogId<u64>>)> {
        let state = State::open(db, folder)?;
        let (keyspace, alarm) = (state.keyspace.clone(), state.alarm.clone());
        let (applied, _) = state.position();
        let worker = Worker::start(db.runtime(), "raft-state", state, |_| ())?;
        let reader = StateReader { db: db.clone(), keyspace, alarm, failure: Arc::default() };
        Ok((StateMachine { reader, worker }, applied))
    }

    /// All that it has applied so far.
    pub fn view(&self) -> View {
        self.reader.view()
    }

    async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.worker
            .call(job)
            .await
            .inspect_err(|error| drop(self.reader.failure.set(error.clone())))
    }

    pub(crate) fn reader(&self) -> StateReader {
        self.reader.clone()
    }

    pub(crate) fn ended(&self) -> Ended {
        self.worker.ended()
    }
}

impl RaftStateMachine<TypeConfig> for StateMachine {
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<u64>>, Members)> {
        let position = self.call(|state| Ok(state.position())).await;
        Ok(position.map_err(|error| StorageIOError::read_state_machine(&error))?)
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Response>>
    where
        I: IntoIterator<Item = Entry<TypeConfig>> + OptionalSend,
        I::IntoIter: OptionalSend,
    {
        let entries = Vec::from_iter(entries);
        let apply = |state: &mut State| entries.into_iter().map(|it| state.apply(it)).collect();
        let responses = self.call(apply).await;
        Ok(responses.map_err(|error| StorageIOError::write_state_machine(&error))?)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder(self.call(State::take_snapshot).await)
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<SnapshotFile>> {
        let file = self.call(|state| state.begin_receiving()).await;
        Ok(Box::new(file.map_err(|error| StorageIOError::write_snapshot(None, &error))?))
    }

    async fn install_snapshot(&mut self, meta: &Meta, file: Box<SnapshotFile>) -> Stored<()> {
        let (signature, meta) = (meta.signature(), meta.clone());
        let installed = self.call(move |state| state.install(&meta, &file)).await;
        Ok(installed.map_err(|error| StorageIOError::write_snapshot(Some(signature), &error))?)
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<TypeConfig>>> {
        let export = self.call(State::current_snapshot).await;
        let export = export.map_err(|error| StorageIOError::read_snapshot(None, &error))?;
        Ok(export.map(SnapshotFile::snapshot_of))
    }
}

impl fmt::Debug for StateMachine {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("StateMachine").finish_non_exhaustive()
    }
}

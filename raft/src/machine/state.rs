//! The state machine in its keyspace. All here blocks, and runs on the machine's worker.

use std::path::{self, PathBuf};
use std::sync::Arc;

use flashblox_kv::{Db, Keyspace};
use openraft::{Entry, EntryPayload, LogId};
use parking_lot::Mutex;

use super::alarm::Alarm;
use super::apply::Effects;
use super::layout::{APPLIED, Applied, KEYSPACE, MEMBERS, Members, Path, QUEUE};
use crate::TypeConfig;
use crate::command::Response;
use crate::error::{Error, Result};
use crate::record;
use crate::snapshot::{self, Export, Meta, SnapshotFile};

pub(super) struct State {
    db: Db,
    pub(super) keyspace: Keyspace,
    snapshot_folder: PathBuf,
    applied: Applied,
    members: Members,
    next_due_ms: u64,
    pub(super) alarm: Arc<Mutex<Alarm>>,
    /// The last snapshot that was handed out, so that a retried transfer writes no second file.
    export: Option<Arc<Export>>,
}

impl State {
    pub(super) fn open(db: &Db, snapshot_folder: &path::Path) -> Result<State> {
        snapshot::scratch_file(snapshot_folder)?;
        let mut state = State {
            db: db.clone(),
            keyspace: record::open_keyspace(db, KEYSPACE)?,
            snapshot_folder: snapshot_folder.into(),
            applied: Applied::default(),
            members: Members::default(),
            next_due_ms: 0,
            alarm: Arc::default(),
            export: None,
        };
        state.load()?;
        Ok(state)
    }

    fn load(&mut self) -> Result<()> {
        self.applied = record::read(&self.keyspace, APPLIED)?.unwrap_or_default();
        self.members = record::read(&self.keyspace, MEMBERS)?.unwrap_or_default();
        self.next_due_ms = match self.keyspace.prefix([QUEUE]).keys().next().transpose()? {
            Some(queued) => Path::from_queued(&queued)?.0,
            None => u64::MAX,
        };
        self.set_alarm();
        Ok(())
    }

    pub(super) fn position(&self) -> (Option<LogId<u64>>, Members) {
        (self.applied.log_id, self.members.clone())
    }

    /// One commit, and no sync: the log has the entry, and a crash keeps a prefix of the commits.
    pub(super) fn apply(&mut self, entry: Entry<TypeConfig>) -> Result<Response> {
        // An unwritten snapshot that no transfer holds would only keep old blocks from being freed.
        self.export.take_if(|export| Arc::strong_count(export) == 1 && !export.is_written());
        let mut effects = Effects {
            transaction: self.db.transaction(),
            keyspace: &self.keyspace,
            applied: Applied { log_id: Some(entry.log_id), ..self.applied },
            next_due_ms: self.next_due_ms,
        };
        let (response, members) = match entry.payload {
            EntryPayload::Blank => (Response::default(), None),
            EntryPayload::Normal(command) => (effects.run(&command)?, None),
            EntryPayload::Membership(members) => {
                (Response::default(), Some(Members::new(Some(entry.log_id), members)))
            }
        };
        let Effects { mut transaction, applied, next_due_ms, .. } = effects;
        if let Some(members) = &members {
            transaction.insert(&self.keyspace, MEMBERS, record::encode(members)?);
        }
        transaction.insert(&self.keyspace, APPLIED, record::encode(&applied)?);
        transaction.commit()?;
        (self.applied, self.next_due_ms) = (applied, next_due_ms);
        if let Some(members) = members {
            self.members = members;
        }
        self.set_alarm();
        Ok(response)
    }

    fn set_alarm(&self) {
        *self.alarm.lock() = Alarm::new(&self.applied, self.next_due_ms);
    }

    /// The present state as a snapshot. It is synced, since openraft may then purge the log.
    pub(super) fn take_snapshot(&mut self) -> Result<Arc<Export>> {
        self.db.sync()?;
        let (last_log_id, last_membership) = self.position();
        // Members that have applied the same entries hold the same bytes.
        let snapshot_id = last_log_id.map_or_else(String::new, |id| id.to_string());
        let meta = Meta { last_log_id, last_membership, snapshot_id };
        let export = Export::new(meta, &self.db, &self.keyspace, &self.snapshot_folder);
        Ok(self.export.insert(Arc::new(export)).clone())
    }

    /// A snapshot at least as new as the last that was taken or installed.
    pub(super) fn current_snapshot(&mut self) -> Result<Option<Arc<Export>>> {
        match self.export.clone().filter(|export| !export.has_failed()) {
            None if self.applied.log_id.is_some() => self.take_snapshot().map(Some),
            export => Ok(export),
        }
    }

    pub(super) fn begin_receiving(&self) -> Result<SnapshotFile> {
        snapshot::scratch_file(&self.snapshot_folder).map(SnapshotFile::receiving)
    }

    /// Replaces the keyspace, applied position and all, in one durable step.
    pub(super) fn install(&mut self, meta: &Meta, file: &SnapshotFile) -> Result<()> {
        self.export = None;
        let mut ingestion = self.db.ingestion();
        ingestion.replace(&self.keyspace)?;
        let mut applied = Applied::default();
        file.read_pairs(|key, value| {
            if key == APPLIED.as_bytes() {
                applied = record::decode(value, "the snapshot's position")?;
            }
            Ok(ingestion.insert(&self.keyspace, key, value)?)
        })?;
        if applied.log_id != meta.last_log_id {
            let cause = "its file is that of another snapshot";
            return Err(Error::cannot(format!("install snapshot {}", meta.snapshot_id), cause));
        }
        ingestion.commit()?;
        self.load()
    }
}

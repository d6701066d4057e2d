//! What a command does. It depends on the log alone, so that all members agree.

use flashblox_kv::{Bytes, Keyspace, Transaction};

use super::layout::{Applied, DATA, EXPIRY, LastWrite, Path, QUEUE};
use crate::batch::{Batch, Change, Condition};
use crate::command::{Command, Outcome, Response, Session, Write};
use crate::error::{Error, Result};
use crate::record;

/// The least that a session lasts after a write. A renewal gives it twice this, so that most writes
/// need none.
const SESSION_MS: u64 = 3_600_000;

/// The expired keys that a command removes at most, beyond as many as it could add.
const SWEEP_KEYS: usize = 1024;

/// The same for the bytes of those keys. A commit too large for the store would stop every member,
/// and again at each restart.
const SWEEP_BYTES: usize = 1 << 20;

/// The effects of one log entry, gathered for one commit.
pub(super) struct Effects<'a> {
    pub(super) transaction: Transaction,
    pub(super) keyspace: &'a Keyspace,
    pub(super) applied: Applied,
    /// Nothing in the queue of expiries is due before this log time. It only saves scans.
    pub(super) next_due_ms: u64,
}

impl Effects<'_> {
    pub(super) fn run(&mut self, command: &Command) -> Result<Response> {
        let elapsed_ms = command.unix_ms.saturating_sub(self.applied.unix_ms);
        self.applied.time_ms = self.applied.time_ms.saturating_add(elapsed_ms);
        self.applied.unix_ms = command.unix_ms;
        if self.next_due_ms <= self.applied.time_ms {
            self.sweep(command)?;
        }
        let sessions = (0..command.new_sessions).map(|_| self.open_session());
        let sessions = sessions.collect::<Result<_>>()?;
        let outcomes = command.writes.iter().map(|write| self.write(write));
        Ok(Response { sessions, outcomes: outcomes.collect::<Result<_>>()? })
    }

    fn open_session(&mut self) -> Result<Session> {
        self.applied.sessions_opened += 1;
        let id = self.applied.sessions_opened;
        let none: LastWrite = (0, Outcome::Applied);
        self.insert(&Path::of_session(id), &record::encode(&none)?, Some(2 * SESSION_MS))?;
        Ok(Session::new(id))
    }

    /// The outer error is this member's storage failing. The inner one is the same on all.
    fn write(&mut self, write: &Write) -> Result<Result<Outcome>> {
        if let Err(refusal) = write.batch.checked_bytes() {
            return Ok(Err(refusal));
        }
        let session = Path::of_session(write.session);
        let Some((last, expiry_ms)) = self.get(&session)? else {
            return Ok(Err(Error::SessionExpired { session: write.session }));
        };
        let (sequence, outcome): LastWrite = record::decode(&last, "a session")?;
        if write.sequence < sequence {
            return Ok(Err(Error::Superseded { session: write.session }));
        } else if write.sequence == sequence {
            return Ok(Ok(outcome));
        }
        let outcome = self.run_batch(&write.batch)?;
        let last = record::encode(&(write.sequence, outcome))?;
        if expiry_ms.is_some_and(|expiry_ms| expiry_ms - self.applied.time_ms > SESSION_MS) {
            self.transaction.insert(self.keyspace, session.under(DATA), last);
        } else {
            self.insert(&session, &last, Some(2 * SESSION_MS))?;
        }
        Ok(Ok(outcome))
    }

    fn run_batch(&mut self, batch: &Batch) -> Result<Outcome> {
        for (condition, Condition(keyspace, key, expected)) in batch.conditions.iter().enumerate() {
            let found = self.get(&Path::new(keyspace, key))?;
            if found.as_ref().map(|(value, _)| &value[..]) != expected.as_ref().map(|it| &it[..]) {
                return Ok(Outcome::Unmet { condition });
            }
        }
        for change in &batch.changes {
            match change {
                Change::Insert(keyspace, key, value, ttl_ms) => {
                    self.insert(&Path::new(keyspace, key), value, *ttl_ms)?;
                }
                Change::Remove(keyspace, key) => self.remove(&Path::new(keyspace, key))?,
                Change::RemoveRange(keyspace, start, end) => {
                    let [start, end] = Path::range(keyspace, start, end.as_ref().map(|it| &it[..]));
                    for tag in [DATA, EXPIRY] {
                        let range = start.under(tag)..end.under(tag);
                        self.transaction.remove_range(self.keyspace, range);
                    }
                }
            }
        }
        Ok(Outcome::Applied)
    }

    /// The value and expiry of a key that has not expired.
    fn get(&self, path: &Path) -> Result<Option<(Bytes, Option<u64>)>> {
        let expiry_ms = self.expiry_ms(path)?;
        if expiry_ms.is_some_and(|expiry_ms| expiry_ms <= self.applied.time_ms) {
            return Ok(None);
        }
        Ok(self.transaction.get(self.keyspace, path.under(DATA))?.map(|value| (value, expiry_ms)))
    }

    fn expiry_ms(&self, path: &Path) -> Result<Option<u64>> {
        let stored = self.transaction.get(self.keyspace, path.under(EXPIRY))?;
        stored.map(|bytes| Ok(record::split_number(&bytes, "an expiry")?.0)).transpose()
    }

    fn insert(&mut self, path: &Path, value: &[u8], ttl_ms: Option<u64>) -> Result<()> {
        self.clear_expiry(path)?;
        self.transaction.insert(self.keyspace, path.under(DATA), value);
        if let Some(ttl_ms) = ttl_ms {
            let expiry_ms = self.applied.time_ms.saturating_add(ttl_ms);
            self.transaction.insert(self.keyspace, path.under(EXPIRY), expiry_ms.to_be_bytes());
            self.transaction.insert(self.keyspace, path.queued_at(expiry_ms), []);
            self.next_due_ms = self.next_due_ms.min(expiry_ms);
        }
        Ok(())
    }

    fn remove(&mut self, path: &Path) -> Result<()> {
        self.transaction.remove(self.keyspace, path.under(DATA));
        self.clear_expiry(path)
    }

    fn clear_expiry(&mut self, path: &Path) -> Result<()> {
        if let Some(expiry_ms) = self.expiry_ms(path)? {
            self.transaction.remove(self.keyspace, path.under(EXPIRY));
            self.transaction.remove(self.keyspace, path.queued_at(expiry_ms));
        }
        Ok(())
    }

    /// Removes expired keys. It reads the queue from the store, so it must precede all changes.
    fn sweep(&mut self, command: &Command) -> Result<()> {
        let (mut keys_left, mut bytes_left) =
            (SWEEP_KEYS + usize::from(command.new_sessions), SWEEP_BYTES);
        for Write { batch, .. } in &command.writes {
            keys_left += batch.changes.len();
            bytes_left += batch.checked_bytes().unwrap_or(0);
        }
        self.next_due_ms = u64::MAX;
        for queued in self.keyspace.prefix([QUEUE]).keys() {
            let queued = queued?;
            let (due_ms, path) = Path::from_queued(&queued)?;
            if due_ms > self.applied.time_ms || keys_left == 0 || bytes_left == 0 {
                self.next_due_ms = due_ms;
                break;
            }
            keys_left -= 1;
            bytes_left = bytes_left.saturating_sub(path.0.len());
            if self.expiry_ms(&path)? == Some(due_ms) {
                self.remove(&path)?;
            } else {
                self.transaction.remove(self.keyspace, &queued);
            }
        }
        Ok(())
    }
}

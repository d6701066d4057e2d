//! Serializable, optimistic transactions.
//!
//! A transaction reads a snapshot. At commit, with other writers shut out, it reads the same keys
//! and ranges again. If the same writes still answer, it is as if it had all run at that instant.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::keyspace::unix_ms;
use super::{Batch, Iter, KeyRange, Keyspace, Snapshot};
use crate::bytes::Bytes;
use crate::engine::{Engine, Moment, OwnWrites, Scan};
use crate::error::{Error, Result};
use crate::key::{Direction, Key, Span};
use crate::removed_spans::RemovedSpan;

/// Hides all of the snapshot, but none of the transaction's own keys.
const OWN_REMOVAL_SEQUENCE: u64 = u64::MAX - 1;

/// Reads and writes, in any keyspaces, that behave as if no other write ran at the same time.
///
/// Reads see the transaction's own writes. Dropping it writes nothing. Most callers want
/// [`Db::transact`](crate::Db::transact), which retries.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
/// let mut booking = db.transaction();
/// if booking.prefix(&db, "room/7/").next().is_none() {
///     booking.insert(&db, "room/7/ada", "");
/// }
/// db.insert("room/7/alan", "")?; // someone else was quicker
/// assert!(matches!(booking.commit(), Err(flashblox_kv::Error::Conflict)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction {
    snapshot: Snapshot,
    batch: Batch,
    own_writes: OwnWrites,
    reads: Mutex<Reads>,
}

#[derive(Default)]
struct Reads {
    /// Each key, and the sequence number of the write that answered.
    keys: BTreeMap<Key, Option<u64>>,
    /// Each iterator's span, and the middle part of it that the iterator has not reached.
    spans: Vec<(Span, Arc<Mutex<Span>>)>,
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot) -> Transaction {
        let batch = Batch::new(snapshot.store.clone());
        Transaction { snapshot, batch, own_writes: OwnWrites::default(), reads: Mutex::default() }
    }

    /// The value of `key`.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        keyspace.check_belongs_to(&self.snapshot.store)?;
        let (key, moment) = (keyspace.tree_key(key.as_ref())?, &self.snapshot.moment);
        if let Some(own) = self.own_writes.keys.get(&key) {
            let live = own
                .as_ref()
                .filter(|(_, expires_ms)| expires_ms.is_none_or(|at_ms| at_ms > moment.now_ms));
            return Ok(live.map(|(value, _)| value.clone()));
        }
        if self.own_writes.removed_spans.hiding(&key, 0).is_some() {
            return Ok(None);
        }
        let (value, sequence) =
            moment.reader(&self.snapshot.store.engine).get_with_sequence(&key)?.unzip();
        self.reads.lock().keys.insert(key, sequence);
        Ok(value)
    }

    /// The entries in `range`. Only the part that the iterator gets to counts as read.
    pub fn range(&self, keyspace: &Keyspace, range: impl KeyRange) -> Iter {
        self.scan(keyspace, keyspace.range_span(&range))
    }

    /// The entries whose keys start with `prefix`.
    pub fn prefix(&self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> Iter {
        self.scan(keyspace, keyspace.prefix_span(prefix.as_ref()))
    }

    /// All entries of a keyspace.
    pub fn iter(&self, keyspace: &Keyspace) -> Iter {
        self.range(keyspace, ..)
    }

    /// Adds [`Keyspace::insert`].
    pub fn insert(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> &mut Self {
        self.insert_until(keyspace, key.as_ref(), value.as_ref(), None)
    }

    /// Adds [`Keyspace::insert_with_ttl`]. The time runs from this call.
    pub fn insert_with_ttl(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> &mut Self {
        self.insert_until(keyspace, key.as_ref(), value.as_ref(), Some(keyspace.expiry_after(ttl)))
    }

    /// Adds [`Keyspace::insert_with_expiry`].
    pub fn insert_with_expiry(
        &mut self,
        keyspace: &Keyspace,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: SystemTime,
    ) -> &mut Self {
        self.insert_until(keyspace, key.as_ref(), value.as_ref(), Some(unix_ms(expiry)))
    }

    /// Adds [`Keyspace::remove`].
    pub fn remove(&mut self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> &mut Self {
        self.batch.remove(keyspace, key.as_ref());
        self.note_write(keyspace, key.as_ref(), || None)
    }

    /// Adds [`Keyspace::remove_range`].
    pub fn remove_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) -> &mut Self {
        self.remove_span(keyspace, keyspace.range_span(&range))
    }

    /// Adds [`Keyspace::remove_prefix`].
    pub fn remove_prefix(&mut self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> &mut Self {
        self.remove_span(keyspace, keyspace.prefix_span(prefix.as_ref()))
    }

    /// Writes all that was added, at once. A transaction that only read always succeeds.
    ///
    /// # Errors
    ///
    /// [`Error::Conflict`] if any write, in a transaction or not, changed what this one read.
    /// Otherwise as for [`Batch::commit`].
    pub fn commit(self) -> Result<()> {
        let Transaction { snapshot, batch, reads, .. } = self;
        if batch.is_empty() {
            return Ok(());
        }
        batch.commit_if(|| reads.into_inner().check(&snapshot.store.engine, &snapshot.moment))
    }

    fn scan(&self, keyspace: &Keyspace, span: Span) -> Iter {
        let unread = Arc::new(Mutex::new(span.clone()));
        self.reads.lock().spans.push((span.clone(), unread.clone()));
        let mut iter = self.snapshot.scan(keyspace, span, Some(self.own_writes.clone()));
        iter.unread = Some(unread);
        iter
    }

    fn insert_until(
        &mut self,
        keyspace: &Keyspace,
        key: &[u8],
        value: &[u8],
        expires_ms: Option<u64>,
    ) -> &mut Self {
        self.batch.insert_until(keyspace, key, value, expires_ms);
        self.note_write(keyspace, key, || Some((value.into(), expires_ms)))
    }

    fn note_write(
        &mut self,
        keyspace: &Keyspace,
        key: &[u8],
        write: impl FnOnce() -> Option<(Bytes, Option<u64>)>,
    ) -> &mut Self {
        if let (false, Ok(key)) = (self.batch.is_refused(), keyspace.tree_key(key)) {
            Arc::make_mut(&mut self.own_writes.keys).insert(key, write());
        }
        self
    }

    fn remove_span(&mut self, keyspace: &Keyspace, span: Span) -> &mut Self {
        if !self.batch.remove_span(keyspace, &span).is_refused() && !span.is_empty() {
            let OwnWrites { keys, removed_spans } = &mut self.own_writes;
            Arc::make_mut(keys).extract_if(&span.start..&span.end, |_, _| true).for_each(drop);
            *removed_spans = Arc::new(
                removed_spans.with([RemovedSpan { span, sequence: OWN_REMOVAL_SEQUENCE }]),
            );
        }
        self
    }
}

impl Reads {
    fn check(self, engine: &Engine, then: &Moment) -> Result<()> {
        let now = engine.moment();
        if now.sequence() == then.sequence() {
            return Ok(());
        }
        for (key, sequence) in self.keys {
            if now.reader(engine).sequence_of(&key)? != sequence {
                return Err(Error::Conflict);
            }
        }
        for (whole, unread) in self.spans {
            let unread = unread.lock().clone();
            let front = Span { start: whole.start, end: unread.start };
            for span in [front, Span { start: unread.end, end: whole.end }] {
                check_span(engine, [then, &now], &span)?;
            }
        }
        Ok(())
    }
}

/// A sequence number belongs to one write of one key, so equal numbers mean equal entries.
fn check_span(engine: &Engine, moments: [&Moment; 2], span: &Span) -> Result<()> {
    let mut scans = moments.map(|moment| Scan::new(moment.clone(), span.clone(), None));
    loop {
        let [then, now] = scans.each_mut().map(|scan| {
            scan.wants_values = false;
            scan.next(engine, Direction::Forward).map(|row| row.map(|row| row.sequence))
        });
        match (then?, now?) {
            (None, None) => return Ok(()),
            (then, now) if then != now => return Err(Error::Conflict),
            _ => {}
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Transaction")
            .field("snapshot", &self.snapshot)
            .field("batch", &self.batch)
            .finish()
    }
}

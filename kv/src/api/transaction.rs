//! Serializable, optimistic transactions.
//!
//! A transaction reads a snapshot. At commit, with other writers shut out, it reads the same keys
//! and ranges again. If the same writes still answer, it is as if it had all run at that instant.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::iter::Trail;
use super::reads::{Reads, Source, read_methods};
use super::writes::{Writes, write_methods};
use super::{Iter, KeyRange, Keyspace, Snapshot};
use crate::bytes::Bytes;
use crate::engine::{Engine, ReadView, Scan};
use crate::error::{Error, Result};
use crate::key::{Direction, Key, Span};
use crate::tree::OwnWrites;

/// Reads and writes, in any keyspaces, that behave as if no other write ran at the same time.
///
/// Reads see the transaction's own writes. Of a range, only the part that an iterator gets to counts
/// as read. Dropping it writes nothing. Most callers want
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
    pub(super) snapshot: Snapshot,
    pub(super) writes: Writes,
    read_set: Mutex<ReadSet>,
}

#[derive(Default)]
struct ReadSet {
    /// Each key, and the sequence number of the write that answered.
    keys: BTreeMap<Key, Option<u64>>,
    /// What each iterator has read.
    trails: Vec<Arc<Mutex<Trail>>>,
}

impl Transaction {
    pub(super) fn new(snapshot: Snapshot) -> Transaction {
        let writes = Writes::new(snapshot.store.clone(), Some(OwnWrites::default()));
        Transaction { snapshot, writes, read_set: Mutex::default() }
    }

    read_methods!(keyspace);
    write_methods!();

    /// Writes all that was added, at once. A transaction that only read always succeeds.
    ///
    /// # Errors
    ///
    /// [`Error::Conflict`] if any write, in a transaction or not, changed what this one read.
    /// Otherwise as for [`Batch::commit`](crate::Batch::commit).
    pub fn commit(self) -> Result<()> {
        let Transaction { snapshot, writes, read_set } = self;
        if writes.is_empty() {
            return snapshot.store.engine.check_process();
        }
        writes
            .commit_if(|| read_set.into_inner().check(&snapshot.store.engine, &snapshot.read_view))
    }

    #[inline]
    pub(super) fn reads<'a>(&'a self, keyspace: &'a Keyspace) -> Reads<'a> {
        Reads { keyspace, source: Source::Transaction(self) }
    }

    pub(super) fn get_bytes(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Bytes>> {
        self.read_key(
            keyspace,
            key,
            |value| value,
            |key| self.snapshot.reader().get_with_sequence(key),
        )
    }

    pub(super) fn has(&self, keyspace: &Keyspace, key: &[u8]) -> Result<bool> {
        let stored = |key: &[u8]| Ok(self.snapshot.reader().sequence_of(key)?.map(|it| ((), it)));
        Ok(self.read_key(keyspace, key, drop, stored)?.is_some())
    }

    /// What `own` makes of the transaction's own write, or else what `stored` finds in the
    /// snapshot. That also gives the sequence number, which is noted for the commit.
    fn read_key<T>(
        &self,
        keyspace: &Keyspace,
        key: &[u8],
        own: impl FnOnce(Bytes) -> T,
        stored: impl FnOnce(&[u8]) -> Result<Option<(T, u64)>>,
    ) -> Result<Option<T>> {
        self.snapshot.check_has(keyspace)?;
        let (key, now_ms) = (keyspace.tree_key(key)?, self.snapshot.read_view.now_ms);
        if let Some(value) = self.writes.readable.as_ref().and_then(|own| own.get(&key, now_ms)) {
            return Ok(value.map(own));
        }
        let (found, sequence) = stored(&key)?.unzip();
        self.read_set.lock().keys.insert(key, sequence);
        Ok(found)
    }

    pub(super) fn scan(&self, keyspace: &Keyspace, span: Span) -> Iter {
        let trail = Arc::new(Mutex::new(Trail::new(span.clone())));
        self.read_set.lock().trails.push(trail.clone());
        let mut iter = self.snapshot.scan(keyspace, span, self.writes.readable.clone());
        iter.trail = Some(trail);
        iter
    }
}

impl ReadSet {
    fn check(self, engine: &Engine, then: &ReadView) -> Result<()> {
        let now = engine.read_view();
        if now.sequence() == then.sequence() {
            return Ok(());
        }
        for (key, sequence) in self.keys {
            if now.reader(engine).sequence_of(&key)? != sequence {
                return Err(Error::Conflict);
            }
        }
        for trail in self.trails {
            let spans = trail.lock().spans_read();
            for span in spans {
                check_span(engine, [then, &now], &span)?;
            }
        }
        Ok(())
    }
}

/// An entry that is new since `then` has a higher sequence number, so equal numbers mean equal entries.
fn check_span(engine: &Engine, read_views: [&ReadView; 2], span: &Span) -> Result<()> {
    let mut scans = read_views.map(|read_view| Scan::new(read_view.clone(), span.clone(), None));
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
            .field("writes", &self.writes.count())
            .finish()
    }
}

//! Serializable, optimistic transactions.
//!
//! A transaction reads a snapshot. At commit, with other writers shut out, it reads the same keys
//! and ranges again. If the same writes still answer, it is as if it had all run at that instant.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::writes::{Writes, write_methods};
use super::{Iter, KeyRange, Keyspace, Snapshot};
use crate::bytes::Bytes;
use crate::engine::{Engine, ReadView, Scan};
use crate::error::{Error, Result};
use crate::key::{Direction, Key, Span};
use crate::tree::OwnWrites;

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
    writes: Writes,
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
        let writes = Writes::new(snapshot.store.clone(), Some(OwnWrites::default()));
        Transaction { snapshot, writes, reads: Mutex::default() }
    }

    /// The value of `key`.
    pub fn get(&self, keyspace: &Keyspace, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.snapshot.check_has(keyspace)?;
        let (key, read_view) = (keyspace.tree_key(key.as_ref())?, &self.snapshot.read_view);
        let written = self.writes.readable.as_ref().and_then(|own| own.get(&key, read_view.now_ms));
        if let Some(value) = written {
            return Ok(value);
        }
        let (value, sequence) =
            read_view.reader(&self.snapshot.store.engine).get_with_sequence(&key)?.unzip();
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

    write_methods!();

    /// Writes all that was added, at once. A transaction that only read always succeeds.
    ///
    /// # Errors
    ///
    /// [`Error::Conflict`] if any write, in a transaction or not, changed what this one read.
    /// Otherwise as for [`Batch::commit`](crate::Batch::commit).
    pub fn commit(self) -> Result<()> {
        let Transaction { snapshot, writes, reads } = self;
        if writes.is_empty() {
            return Ok(());
        }
        writes.commit_if(|| reads.into_inner().check(&snapshot.store.engine, &snapshot.read_view))
    }

    fn scan(&self, keyspace: &Keyspace, span: Span) -> Iter {
        let unread = Arc::new(Mutex::new(span.clone()));
        self.reads.lock().spans.push((span.clone(), unread.clone()));
        let mut iter = self.snapshot.scan(keyspace, span, self.writes.readable.clone());
        iter.unread = Some(unread);
        iter
    }
}

impl Reads {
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

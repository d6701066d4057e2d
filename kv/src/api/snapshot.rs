//! A fixed view of all keyspaces.

use std::fmt;
use std::sync::Arc;

use super::catalog::Catalog;
use super::reads::{Reads, Source, read_methods};
use super::store::Store;
use super::{Iter, KeyRange, Keyspace};
use crate::bytes::Bytes;
use crate::engine::{ReadView, Reader, Scan};
use crate::error::Result;
use crate::key::Span;
use crate::tree::OwnWrites;

/// All keyspaces as they were at one moment. Keys that expire later stay visible in it.
///
/// Taking one is cheap. While it lives, it keeps the blocks and memtables of its moment.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
/// db.insert("state", "before")?;
/// let snapshot = db.snapshot();
/// db.insert("state", "after")?;
/// assert_eq!(snapshot.get(&db, "state")?.unwrap(), "before");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Snapshot {
    pub(super) read_view: ReadView,
    pub(super) store: Arc<Store>,
}

impl Snapshot {
    pub(super) fn new(store: Arc<Store>) -> Snapshot {
        Snapshot { read_view: store.engine.read_view(), store }
    }

    read_methods!(keyspace);

    /// The keyspaces that existed, in order of name.
    pub fn keyspaces(&self) -> Result<Vec<Keyspace>> {
        let states = self.store.catalog.at(&self.store.engine, self.read_view.clone())?;
        Ok(states.into_iter().map(|state| Keyspace { store: self.store.clone(), state }).collect())
    }

    #[inline]
    pub(super) fn reads<'a>(&'a self, keyspace: &'a Keyspace) -> Reads<'a> {
        Reads { keyspace, source: Source::Snapshot(self) }
    }

    pub(super) fn get_bytes(&self, keyspace: &Keyspace, key: &[u8]) -> Result<Option<Bytes>> {
        self.check_has(keyspace)?;
        self.reader().get(&keyspace.tree_key(key)?)
    }

    pub(super) fn has(&self, keyspace: &Keyspace, key: &[u8]) -> Result<bool> {
        self.check_has(keyspace)?;
        Ok(self.reader().sequence_of(&keyspace.tree_key(key)?)?.is_some())
    }

    pub(super) fn estimate_keys(&self, keyspace: &Keyspace) -> u64 {
        let estimate = |()| self.read_view.estimate_keys(&self.store.engine, keyspace.state.id);
        self.check_has(keyspace).map_or(0, estimate)
    }

    pub(super) fn reader(&self) -> Reader<'_> {
        self.read_view.reader(&self.store.engine)
    }

    pub(super) fn check_has(&self, keyspace: &Keyspace) -> Result<()> {
        self.store.engine.check_process()?;
        keyspace.check_belongs_to(&self.store)?;
        Catalog::check_existed(&self.store.engine, &self.read_view, &keyspace.state)
    }

    pub(super) fn scan(
        &self,
        keyspace: &Keyspace,
        span: Span,
        own_writes: Option<OwnWrites>,
    ) -> Iter {
        let scan =
            self.check_has(keyspace).map(|()| Scan::new(self.read_view.clone(), span, own_writes));
        Iter::new(self.store.clone(), scan)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Snapshot").field("sequence", &self.read_view.sequence()).finish()
    }
}

//! Writes that take effect together.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::catalog::KeyspaceState;
use super::keyspace::unix_ms;
use super::store::Store;
use super::{KeyRange, Keyspace};
use crate::commit::Commit;
use crate::error::{Error, Result};
use crate::key::Span;

/// Writes to any keyspaces that take effect in order and all at once, also across a crash.
///
/// A write that is refused, for its size say, makes [`commit`](Self::commit) fail as a whole.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
/// let (inbox, archive) = (db.keyspace("inbox")?, db.keyspace("archive")?);
/// let mut batch = db.batch();
/// batch.remove(&inbox, "17").insert(&archive, "17", "Hello");
/// batch.commit()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    store: Arc<Store>,
    commit: Commit<'static>,
    keyspaces: BTreeMap<u32, Arc<KeyspaceState>>,
    refusal: Option<Error>,
}

impl Batch {
    pub(super) fn new(store: Arc<Store>) -> Batch {
        Batch { store, commit: Commit::default(), keyspaces: BTreeMap::new(), refusal: None }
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
        self.add(keyspace, |commit| commit.remove(keyspace.state.id, key.as_ref()))
    }

    /// Adds [`Keyspace::remove_range`].
    pub fn remove_range(&mut self, keyspace: &Keyspace, range: impl KeyRange) -> &mut Self {
        self.remove_span(keyspace, &keyspace.range_span(&range))
    }

    /// Adds [`Keyspace::remove_prefix`].
    pub fn remove_prefix(&mut self, keyspace: &Keyspace, prefix: impl AsRef<[u8]>) -> &mut Self {
        self.remove_span(keyspace, &keyspace.prefix_span(prefix.as_ref()))
    }

    /// Writes the batch.
    ///
    /// # Errors
    ///
    /// As for the single writes, and [`Error::TooLarge`] beyond [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub fn commit(self) -> Result<()> {
        self.commit_if(|| Ok(()))
    }

    pub(super) fn commit_if(self, check: impl FnOnce() -> Result<()>) -> Result<()> {
        if let Some(refusal) = self.refusal {
            return Err(refusal);
        }
        let exist = || self.keyspaces.values().try_for_each(|state| state.check_exists());
        self.store.engine.write(&self.commit, || exist().and_then(|()| check()))
    }

    pub(super) fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keyspaces.is_empty() && !self.is_refused()
    }

    pub(super) fn insert_until(
        &mut self,
        keyspace: &Keyspace,
        key: &[u8],
        value: &[u8],
        expires_ms: Option<u64>,
    ) -> &mut Self {
        self.add(keyspace, |commit| {
            commit.insert_copy(keyspace.state.id, key, value, keyspace.storing(expires_ms))
        })
    }

    pub(super) fn remove_span(&mut self, keyspace: &Keyspace, span: &Span) -> &mut Self {
        self.add(keyspace, |commit| commit.remove_span(span))
    }

    fn add(
        &mut self,
        keyspace: &Keyspace,
        add: impl FnOnce(&mut Commit<'static>) -> Result<()>,
    ) -> &mut Self {
        if self.refusal.is_none() {
            self.refusal =
                keyspace.check_belongs_to(&self.store).and_then(|()| add(&mut self.commit)).err();
            self.keyspaces.entry(keyspace.state.id).or_insert_with(|| keyspace.state.clone());
        }
        self
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Batch").field("writes", &self.commit.count).finish_non_exhaustive()
    }
}

//! A named, ordered map within a store.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::catalog::KeyspaceState;
use super::key_range::{self, KeyRange};
use super::reads::{Reads, Source, read_methods};
use super::store::Store;
use super::{Iter, Watcher};
use crate::bytes::Bytes;
use crate::commit::{Commit, Storing};
use crate::engine::Scan;
use crate::error::{Error, Result};
use crate::key::{self, Key, MAX_KEY_BYTES, Span};

/// How a keyspace's data is packed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// As it is.
    #[default]
    None,
    /// LZ4, wherever that saves an eighth: large values one by one, the rest by table block.
    Lz4,
}

/// The stored settings of a keyspace, for [`Db::keyspace_with`](crate::Db::keyspace_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct KeyspaceOptions {
    pub(super) compression: Compression,
}

impl KeyspaceOptions {
    /// The defaults: no compression.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the compression.
    pub fn compression(mut self, compression: Compression) -> Self {
        self.compression = compression;
        self
    }
}

/// An ordered map from bytes to bytes. The keyspaces of a store share one log.
///
/// A write that has returned survives a kill of the process, and after [`Db::sync`](crate::Db::sync)
/// a power cut too. A write that fails for its size or for lack of space changes nothing.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
/// let users = db.keyspace("users")?;
/// users.insert("ada", "1815")?;
/// users.insert("alan", "1912")?;
/// assert_eq!(users.get("ada")?.unwrap(), "1815");
/// let (last, _) = users.prefix("a").next_back().unwrap()?;
/// assert_eq!(last, "alan");
/// users.remove_range("a".."b")?;
/// assert_eq!(users.len()?, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Keyspace {
    pub(super) store: Arc<Store>,
    pub(super) state: Arc<KeyspaceState>,
}

impl Keyspace {
    /// The keyspace's name.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// How new data is packed.
    pub fn compression(&self) -> Compression {
        if self.state.compresses() { Compression::Lz4 } else { Compression::None }
    }

    read_methods!();

    /// Sets `key` to `value`, without reading what it was.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] beyond [`MAX_KEY_BYTES`](crate::MAX_KEY_BYTES) or
    /// [`MAX_VALUE_BYTES`](crate::MAX_VALUE_BYTES); [`Error::NoSpace`]; [`Error::ReadOnly`].
    #[inline]
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.insert_until(key.as_ref(), value.as_ref(), None)
    }

    /// Sets `key` to `value` for `ttl`. The key is then gone, and its space comes back.
    pub fn insert_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<()> {
        self.insert_until(key.as_ref(), value.as_ref(), Some(self.expiry_after(ttl)))
    }

    /// Sets `key` to `value` until `expiry`, which is kept to the millisecond.
    pub fn insert_with_expiry(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        expiry: SystemTime,
    ) -> Result<()> {
        self.insert_until(key.as_ref(), value.as_ref(), Some(unix_ms(expiry)))
    }

    /// Removes `key`, if it is there. This works on a full disk too.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        let mut commit = Commit::default();
        commit.remove(self.state.id, key.as_ref())?;
        self.write(&commit)
    }

    /// Removes all keys in `range`, at a cost that does not depend on how many there are.
    pub fn remove_range(&self, range: impl KeyRange) -> Result<()> {
        self.remove_span(&self.range_span(&range))
    }

    /// Removes all keys that start with `prefix`, at a cost that does not depend on their number.
    pub fn remove_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<()> {
        self.remove_span(&self.prefix_span(prefix.as_ref()))
    }

    /// Removes all keys.
    pub fn clear(&self) -> Result<()> {
        self.remove_range(..)
    }

    /// Sets `key` to `new` if its value is `expected`, and says whether it was. `None` is no value.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
    /// assert!(db.compare_and_swap("leader", None, Some(b"ada"))?);
    /// assert!(!db.compare_and_swap("leader", None, Some(b"alan"))?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        expected: Option<&[u8]>,
        new: Option<&[u8]>,
    ) -> Result<bool> {
        let (key, mut commit) = (key.as_ref(), Commit::default());
        match new {
            Some(value) => commit.insert(self.state.id, key, value, self.storing(None))?,
            None => commit.remove(self.state.id, key)?,
        }
        let compare =
            || if self.get(key)?.as_deref() == expected { Ok(()) } else { Err(Error::Conflict) };
        match self.store.engine.write(&commit, compare) {
            Err(Error::Conflict) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Watches the keys that start with `prefix`, from now on.
    ///
    /// To miss nothing, watch first and read afterwards. A commit between the two shows in both.
    ///
    /// ```
    /// use flashblox_kv::{Change, Db};
    ///
    /// let db = Db::in_memory()?;
    /// let mut changes = db.watch("user:");
    /// db.insert("order:1", "tea")?;
    /// db.insert("user:1", "ada")?;
    /// let commit = changes.recv()?;
    /// assert!(matches!(&commit[..], [Change::Insert { key, .. }] if key == "user:1"));
    /// # Ok::<(), flashblox_kv::Error>(())
    /// ```
    pub fn watch(&self, prefix: impl AsRef<[u8]>) -> Watcher {
        Watcher::new(self, self.prefix_span(prefix.as_ref()), |_, change| Ok(change))
    }

    #[inline]
    pub(super) fn reads(&self) -> Reads<'_> {
        Reads { keyspace: self, source: Source::Newest }
    }

    /// A keyspace is marked as dropped before its keys go, so the mark is looked at after each read.
    pub(super) fn get_bytes(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let key = self.tree_key(key)?;
        let found = self.store.engine.read(|reader| reader.get(&key));
        self.state.check_exists().and(found)
    }

    pub(super) fn has(&self, key: &[u8]) -> Result<bool> {
        let key = self.tree_key(key)?;
        let found = self.store.engine.read(|reader| reader.sequence_of(&key));
        self.state.check_exists().and(found).map(|sequence| sequence.is_some())
    }

    fn insert_until(&self, key: &[u8], value: &[u8], expires_ms: Option<u64>) -> Result<()> {
        let mut commit = Commit::default();
        commit.insert(self.state.id, key, value, self.storing(expires_ms))?;
        self.write(&commit)
    }

    pub(super) fn remove_span(&self, span: &Span) -> Result<()> {
        let mut commit = Commit::default();
        commit.remove_span(span)?;
        self.write(&commit)
    }

    #[inline]
    fn write(&self, commit: &Commit<'_>) -> Result<()> {
        self.store.engine.write(commit, || self.state.check_exists())
    }

    pub(super) fn scan(&self, span: Span) -> Iter {
        let read_view = self.store.engine.read_view();
        let scan = self.state.check_exists().map(|()| Scan::new(read_view, span, None));
        Iter::new(self.store.clone(), scan)
    }

    pub(super) fn sibling(&self, state: Arc<KeyspaceState>) -> Keyspace {
        Keyspace { store: self.store.clone(), state }
    }

    pub(super) fn check_belongs_to(&self, store: &Arc<Store>) -> Result<()> {
        if Arc::ptr_eq(&self.store, store) {
            return Ok(());
        }
        Err(Error::invalid(format!("keyspace {:?} belongs to another store", self.name())))
    }

    #[inline]
    pub(super) fn tree_key(&self, key: &[u8]) -> Result<Key> {
        Error::check_size("key", key.len(), MAX_KEY_BYTES)?;
        Ok(key::in_keyspace(self.state.id, key))
    }

    pub(super) fn range_span(&self, range: &impl KeyRange) -> Span {
        key_range::span(self.state.id, range)
    }

    pub(super) fn prefix_span(&self, prefix: &[u8]) -> Span {
        Span::of_prefix(self.state.id, prefix)
    }

    #[inline]
    pub(super) fn storing(&self, expires_ms: Option<u64>) -> Storing {
        Storing { expires_ms, compress: self.state.compresses() }
    }

    pub(super) fn expiry_after(&self, ttl: Duration) -> u64 {
        let ttl_ms = u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).unwrap_or(u64::MAX);
        self.store.engine.context.now_ms().saturating_add(ttl_ms)
    }
}

pub(super) fn unix_ms(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since.as_millis()).unwrap_or(u64::MAX)
}

impl fmt::Debug for Keyspace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Keyspace").field("name", &self.name()).finish_non_exhaustive()
    }
}

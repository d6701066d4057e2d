//! The handle to a store.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use super::salvage::{Salvage, Salvaged};
use super::store::Store;
use super::{Batch, Builder, Compression, Keyspace, KeyspaceOptions, Snapshot, Stats, Transaction};
use crate::engine::{Contender, Verified};
use crate::error::{Error, Result};

/// An open store. It derefs to its [`Keyspace`] named `"default"`, which has the data methods.
///
/// Clones share the store. It closes when the last handle, keyspace, snapshot or iterator is dropped.
///
/// Handles do not survive `fork`. In the child their calls fail with [`Error::Invalid`] or find
/// nothing, and dropping them leaves the file alone. The child can open the store once the parent has
/// closed it or exited.
#[derive(Clone, Debug)]
pub struct Db(Keyspace);

impl Deref for Db {
    type Target = Keyspace;

    #[inline]
    fn deref(&self) -> &Keyspace {
        &self.0
    }
}

impl Db {
    /// Opens the store in the file at `path`, and makes it if it is absent.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`] if the store is open already; [`Error::NotAStore`] or
    /// [`Error::NewerFormat`] for a file that is then left untouched; [`Error::Damaged`].
    pub fn open(path: impl AsRef<Path>) -> Result<Db> {
        Db::builder().open(path)
    }

    /// Makes an empty store that has no file, for tests. All calls work as on any other.
    ///
    /// Its memory follows the live data as a file's size would, and is freed when it closes. Its
    /// write buffer and cache have 4 MiB each; [`Builder::open_in_memory`] takes other settings.
    pub fn in_memory() -> Result<Db> {
        Db::builder().write_buffer_bytes(4 << 20).cache_bytes(4 << 20).open_in_memory()
    }

    /// Starts opening a store with other settings, or on a virtual SSD.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(super) fn new(store: Store) -> Db {
        Db(Keyspace { state: store.catalog.default.clone(), store: Arc::new(store) })
    }

    /// Makes all earlier writes, in every keyspace, survive a power cut. Callers share flushes.
    ///
    /// # Errors
    ///
    /// Once a sync has failed, every later one fails until the store is opened again.
    pub fn sync(&self) -> Result<()> {
        self.store.engine.sync()
    }

    /// The keyspace called `name`, made if it is absent. A name has 1 to 255 bytes.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
    /// let logs = db.keyspace("logs")?;
    /// logs.insert("1", "started")?;
    /// assert_eq!(db.get("1")?, None);
    /// assert_eq!(db.keyspace_names(), ["default", "logs"]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn keyspace(&self, name: &str) -> Result<Keyspace> {
        Ok(self.sibling(self.store.catalog.open(&self.store.engine, name, None, None)?))
    }

    /// Like [`keyspace`](Self::keyspace), and stores `options`. They apply to what is written from now on.
    pub fn keyspace_with(&self, name: &str, options: KeyspaceOptions) -> Result<Keyspace> {
        let compress = Some(options.compression == Compression::Lz4);
        Ok(self.sibling(self.store.catalog.open(&self.store.engine, name, compress, None)?))
    }

    /// The keyspace called `name`, if there is one.
    pub fn find_keyspace(&self, name: &str) -> Option<Keyspace> {
        self.store.engine.check_process().ok()?;
        self.store.catalog.find(name).map(|state| self.sibling(state))
    }

    /// The names of all keyspaces, in order.
    pub fn keyspace_names(&self) -> Vec<String> {
        self.store.engine.check_process().map(|()| self.store.catalog.names()).unwrap_or_default()
    }

    /// Removes a keyspace with all its keys. Its handles then give [`Error::NotFound`].
    pub fn drop_keyspace(&self, name: &str) -> Result<()> {
        self.store.catalog.drop_keyspace(&self.store.engine, name)
    }

    /// Starts a group of writes that take effect together.
    pub fn batch(&self) -> Batch {
        Batch::new(self.store.clone())
    }

    /// All keyspaces as they are now.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.store.clone())
    }

    /// Starts a transaction. [`transact`](Self::transact) also commits and retries it.
    pub fn transaction(&self) -> Transaction {
        Transaction::new(self.snapshot())
    }

    /// Runs `body` in a transaction and commits it, again and again until there is no conflict.
    ///
    /// If `body` fails, nothing is written. [`Error::abort`] makes an error for that, and
    /// [`try_transact`](Self::try_transact) takes an error type of your own.
    ///
    /// After three conflicts it holds other threads' writes back while `body` runs, for twice as
    /// long as an attempt has taken, and twice that after each further conflict, up to ten seconds.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
    /// let visits = db.transact(|tx| {
    ///     let visits = tx.get(&db, "visits")?.map_or(0, |count| count[0]) + 1;
    ///     tx.insert(&db, "visits", [visits]);
    ///     Ok(visits)
    /// })?;
    /// assert_eq!(visits, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn transact<T>(&self, body: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        self.try_transact(body)
    }

    /// Like [`transact`](Self::transact), for a `body` that fails with an error type of its own.
    ///
    /// ```
    /// use flashblox_kv::{Db, Error};
    ///
    /// enum Refusal {
    ///     SoldOut,
    ///     Store(Error),
    /// }
    ///
    /// impl From<Error> for Refusal {
    ///     fn from(error: Error) -> Self {
    ///         Refusal::Store(error)
    ///     }
    /// }
    ///
    /// let db = Db::in_memory()?;
    /// let seat = db.try_transact(|tx| {
    ///     let (seat, _) = tx.first_key_value(&db)?.ok_or(Refusal::SoldOut)?;
    ///     tx.remove(&db, &seat);
    ///     Ok(seat)
    /// });
    /// assert!(matches!(seat, Err(Refusal::SoldOut)));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn try_transact<T, E: From<Error>>(
        &self,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        let (engine, mut contender) = (&self.store.engine, Contender::default());
        loop {
            let attempt = || {
                let mut transaction = self.transaction();
                body(&mut transaction).map(|result| transaction.commit().map(|()| result))
            };
            match contender.attempt(engine, attempt)? {
                Err(Error::Conflict) => engine.runtime().yield_now(),
                outcome => return Ok(outcome?),
            }
        }
    }

    /// Rewrites the store without its dead data, and shrinks the file. Reads and writes go on.
    ///
    /// What a snapshot or iterator still needs comes back when that is dropped.
    pub fn compact(&self) -> Result<()> {
        self.store.engine.compact()
    }

    /// Flushes the memtable, and returns once no compaction or cleaning is due, nor would become due
    /// through reads. Of use before a measurement, or before [`stats`](Self::stats).
    pub fn settle(&self) -> Result<()> {
        self.store.engine.settle()
    }

    /// Copies the store, as it is now, to a new file. Reads and writes go on.
    ///
    /// The file appears only when it is whole and durable, and is no more open than the store's own.
    ///
    /// # Errors
    ///
    /// [`Error::Io`] if something is at `path` already. It is left as it is.
    pub fn checkpoint(&self, path: impl AsRef<Path>) -> Result<()> {
        super::checkpoint::write(&self.store.engine, path.as_ref())
    }

    /// Reads every checksum that live data depends on, and checks the tree's invariants.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if a key cannot be read, or the store's structure is wrong. The message
    /// lists the first affected ranges, and [`Stats::damage`] then has all.
    pub fn verify(&self) -> Result<Verified> {
        let (verified, affected) = self.store.engine.verify()?;
        super::damage::check_none(&affected, &self.store.catalog).map(|()| verified)
    }

    /// Copies all that can be trusted of the damaged store at `source` into a new file.
    ///
    /// The source need not open, and is only read. No value is copied that might have been
    /// overwritten or removed; [`Salvage`] can take those too.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`] while the source is open for writing; [`Error::NotAStore`] if nothing in it
    /// looks like a store; [`Error::Io`] if something is at `destination` already.
    pub fn salvage(source: impl AsRef<Path>, destination: impl AsRef<Path>) -> Result<Salvaged> {
        Salvage::new().run(source, destination)
    }

    /// Sizes now, and counts since the store was opened.
    pub fn stats(&self) -> Stats {
        self.store.engine.check_process().map(|()| Stats::of(&self.store)).unwrap_or_default()
    }

    /// The clock and tasks that the store runs on. Under a simulated clock, use it in place of
    /// `std::thread` and `std::time`.
    pub fn runtime(&self) -> &flashblox::Runtime {
        self.store.engine.runtime()
    }

    /// Closes the store as a drop does, but reports a failure. While other handles exist, it syncs.
    pub fn close(self) -> Result<()> {
        match Arc::try_unwrap(self.0.store) {
            Ok(mut store) => store.close(),
            Err(store) => store.engine.sync(),
        }
    }
}

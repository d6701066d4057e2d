//! One SQLite database in a file system, and the connections to it.

use std::sync::Arc;
use std::time::Duration;

use flashblox::{Lock, Runtime, VirtualSsd};
use flashblox_kv::Db;
use flashblox_vlfs::FileSystem;
use rusqlite::{Connection, OpenFlags, OptionalExtension, Params, Row};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::SqlError;
use super::benchmark::{Ending, Terminal, TransactionKind, Workload};
use super::random::Random;
use super::vfs::{PAGE_BYTES, Vfs};

pub(super) const FILE: &str = "main.db";
const WAL_FILE: &str = "main.db-wal";

/// SQLite's own threshold for a checkpoint.
const MAX_WAL_BYTES: u64 = 1000 * PAGE_BYTES as u64;

/// Enough for the pages that one transaction changes. Any other connection's commit empties it.
const CONNECTION_CACHE_PAGES: u32 = 256;

/// On the runtime's clock. Only a checkpoint waits, for the readers before it.
const BUSY_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(crate) struct Database(Arc<Shared>);

struct Shared {
    vfs: Vfs,
    workload: Workload,
    seed: u64,
    /// SQLite has one writer at a time. Without this queue the others would poll with growing sleeps,
    /// which would dominate the tail latency.
    write_turn: Lock<()>,
}

impl Database {
    /// Opens a store and its files. The seed is mixed with the virtual SSD's name.
    pub(crate) fn open_on(
        ssd: &VirtualSsd,
        workload: Workload,
        [cache_bytes, write_buffer_bytes]: [u64; 2],
        seed: u64,
    ) -> Result<Self, SqlError> {
        // The store caches only where the chunks lie, which takes about a hundredth of their size.
        let index_bytes = (workload.database_bytes() / 16).max(1 << 20);
        let store = Db::builder().cache_bytes(index_bytes).write_buffer_bytes(write_buffer_bytes);
        let seed = xxh3_64_with_seed(ssd.name().as_bytes(), seed);
        Self::new(FileSystem::open_on(ssd.clone(), &store)?, workload, cache_bytes, seed)
    }

    /// `cache_bytes` is for a cache of pages that all connections share, as they would a kernel's.
    pub(super) fn new(
        files: FileSystem,
        workload: Workload,
        cache_bytes: u64,
        seed: u64,
    ) -> Result<Self, SqlError> {
        let vfs = Vfs::register(files, cache_bytes)?;
        Ok(Self(Arc::new(Shared { vfs, workload, seed, write_turn: Lock::new(()) })))
    }

    /// Makes the tables and their first rows, and waits for the store to come to rest.
    pub(crate) fn load(&self) -> Result<(), SqlError> {
        let mut terminal = self.terminal(usize::MAX)?;
        terminal.sql.statement_cost = Duration::ZERO;
        let benchmark = self.0.workload.benchmark;
        self.explained(|| {
            let start =
                format!("PRAGMA page_size = {PAGE_BYTES}; PRAGMA journal_mode = OFF; BEGIN");
            terminal.sql.connection.execute_batch(&start)?;
            terminal.sql.connection.execute_batch(benchmark.schema)?;
            (benchmark.populate)(&mut terminal)?;
            terminal.sql.connection.execute_batch("COMMIT; PRAGMA journal_mode = WAL")
        })?;
        drop(terminal);
        self.files().db().settle().map_err(|error| SqlError::Files(error.into()))
    }

    pub(super) fn terminal(&self, number: usize) -> Result<Terminal, SqlError> {
        let Shared { vfs, workload, seed, .. } = &*self.0;
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
            | OpenFlags::SQLITE_OPEN_CREATE
            | OpenFlags::SQLITE_OPEN_NO_MUTEX
            | OpenFlags::SQLITE_OPEN_PRIVATE_CACHE;
        let connection = self.explained(|| {
            let connection = Connection::open_with_flags_and_vfs(FILE, flags, vfs.name())?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            connection.set_prepared_statement_cache_capacity(64);
            connection.execute_batch(&format!(
                "PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 0; PRAGMA foreign_keys = ON;
                 PRAGMA temp_store = MEMORY; PRAGMA cache_size = {CONNECTION_CACHE_PAGES}"
            ))?;
            Ok(connection)
        })?;
        let sql =
            Session { connection, database: self.clone(), statement_cost: workload.statement_cost };
        let random = Random::new(seed.wrapping_add(number as u64));
        Ok(Terminal { sql, random, workload: *workload })
    }

    /// Runs one transaction. A commit is durable when this returns.
    pub(super) fn transact(
        &self,
        terminal: &mut Terminal,
        kind: &TransactionKind,
    ) -> Result<Ending, SqlError> {
        // This yields to the waiting writers, so the one that just had the turn cannot overtake them.
        self.runtime().charge_cpu(terminal.sql.statement_cost);
        let _turn = kind.writes.then(|| self.0.write_turn.lock());
        let outcome = self.explained(|| {
            terminal.sql.change(if kind.writes { "BEGIN IMMEDIATE" } else { "BEGIN" }, [])?;
            let ending = (kind.run)(terminal)?;
            terminal
                .sql
                .change(if ending == Ending::Commit { "COMMIT" } else { "ROLLBACK" }, [])?;
            // An automatic checkpoint does not wait for readers, so steady ones would let the log grow.
            if kind.writes && self.0.vfs.storage().known_size(WAL_FILE) >= MAX_WAL_BYTES {
                terminal.sql.row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()))?;
            }
            Ok(ending)
        });
        if !terminal.sql.connection.is_autocommit() {
            // The next writer would wait for this one's lock. The failure is reported already.
            let _ = terminal.sql.connection.execute_batch("ROLLBACK");
        }
        outcome
    }

    pub(crate) fn files(&self) -> &FileSystem {
        self.0.vfs.storage().files()
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        self.files().db().runtime()
    }

    /// SQLite knows a failure of the files only as "disk I/O error".
    pub(super) fn explained<T>(
        &self,
        call: impl FnOnce() -> rusqlite::Result<T>,
    ) -> Result<T, SqlError> {
        call().map_err(|error| self.0.vfs.storage().failure().map_or(error.into(), SqlError::Files))
    }
}

/// A connection, which charges the clock for each statement.
pub(super) struct Session {
    /// Before `database`, so that it closes while its VFS is still registered.
    connection: Connection,
    database: Database,
    statement_cost: Duration,
}

impl Session {
    /// Gives the number of rows changed.
    pub(super) fn change(&self, sql: &str, values: impl Params) -> rusqlite::Result<usize> {
        self.prepare(sql)?.execute(values)
    }

    pub(super) fn row<T>(
        &self,
        sql: &str,
        values: impl Params,
        take: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        self.prepare(sql)?.query_row(values, take)
    }

    /// The first column of the first row, if there is one.
    pub(super) fn number(&self, sql: &str, values: impl Params) -> rusqlite::Result<Option<i64>> {
        self.row(sql, values, |row| row.get(0)).optional()
    }

    /// The first column of every row.
    pub(super) fn numbers(&self, sql: &str, values: impl Params) -> rusqlite::Result<Vec<i64>> {
        self.prepare(sql)?.query_map(values, |row| row.get(0))?.collect()
    }

    pub(super) fn unix_time_ms(&self) -> i64 {
        self.database.runtime().unix_time_ms() as i64
    }

    fn prepare(&self, sql: &str) -> rusqlite::Result<rusqlite::CachedStatement<'_>> {
        if !self.statement_cost.is_zero() {
            self.database.runtime().charge_cpu(self.statement_cost);
        }
        self.connection.prepare_cached(sql)
    }
}

//! The stores under comparison. Peers get a 256 MiB cache, 64 MiB of write buffer and filters.

use std::path::Path;
use std::sync::Arc;

use flashblox_ycsb::{Store, StoreError};
use redb::{ReadableDatabase, ReadableTable};

use crate::c_stores::{leveldb, rocksdb};

pub type Result<T> = std::result::Result<T, StoreError>;

pub const CACHE_BYTES: usize = 256 << 20;
pub const WRITE_BUFFER_BYTES: usize = 64 << 20;

pub const NAMES: [&str; 7] =
    ["flashblox", "lmdb", "fjall", "fjall-separated", "redb", "rocksdb", "leveldb"];

pub trait Contender: Store {
    /// A write that survives a power cut once it returns.
    fn write_durably(&self, key: &[u8], value: &[u8]) -> Result<()>;
}

/// Lets several workloads, one after another, drive the same store.
#[derive(Clone)]
pub struct Shared(pub Arc<dyn Contender>);

pub fn open(name: &str, folder: &Path) -> Result<Shared> {
    Ok(Shared(match name {
        "flashblox" => Arc::new(flashblox_kv::Db::open(folder.join("store.blox"))?),
        "lmdb" => Arc::new(crate::lmdb::Db::open(folder)?),
        "fjall" => Arc::new(Fjall::open(folder, false)?),
        "fjall-separated" => Arc::new(Fjall::open(folder, true)?),
        "redb" => {
            let cache_bytes = CACHE_BYTES + WRITE_BUFFER_BYTES;
            Arc::new(Redb(
                redb::Builder::new().set_cache_size(cache_bytes).create(folder.join("store"))?,
            ))
        }
        "rocksdb" => Arc::new(rocksdb::Db::open(folder)?),
        "leveldb" => Arc::new(leveldb::Db::open(folder)?),
        _ => {
            return Err(
                format!("no store is called {name:?}; there are {}", NAMES.join(", ")).into()
            );
        }
    }))
}

impl Store for Shared {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        self.0.read(key, value)
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.0.write(key, value)
    }

    fn scan(&self, start: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.0.scan(start, limit, visit)
    }
}

impl Contender for flashblox_kv::Db {
    fn write_durably(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.insert(key, value).and_then(|()| self.sync())?)
    }
}

struct Fjall(fjall::Keyspace, fjall::Database);

impl Fjall {
    fn open(folder: &Path, separates_values: bool) -> Result<Fjall> {
        use fjall::config::{CompressionPolicy, PinningPolicy};
        let plain = fjall::CompressionType::None;
        let builder = fjall::Database::builder(folder).journal_compression(plain);
        let database = builder.cache_size(CACHE_BYTES as u64).open()?;
        let separation =
            fjall::KvSeparationOptions::default().compression(plain).separation_threshold(512);
        let keyspace = database.keyspace("records", || {
            fjall::KeyspaceCreateOptions::default()
                .with_kv_separation(separates_values.then_some(separation))
                .data_block_compression_policy(CompressionPolicy::all(plain))
                .index_block_pinning_policy(PinningPolicy::all(true))
                .filter_block_pinning_policy(PinningPolicy::all(true))
                .max_memtable_size(WRITE_BUFFER_BYTES as u64)
        })?;
        Ok(Fjall(keyspace, database))
    }
}

impl Store for Fjall {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        Ok(self.0.get(key)?.map(|found| value.extend_from_slice(&found)).is_some())
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.0.insert(key, value)?)
    }

    fn scan(&self, start: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let mut entries = self.0.range(start..).take(limit);
        Ok(entries.try_for_each(|entry| entry.value().map(|value| visit(&value)))?)
    }
}

impl Contender for Fjall {
    fn write_durably(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.write(key, value)?;
        Ok(self.1.persist(fjall::PersistMode::SyncData)?)
    }
}

/// Its unsynced writes do not survive a kill, which is less than the others promise.
struct Redb(redb::Database);

const RECORDS: redb::TableDefinition<&[u8], &[u8]> = redb::TableDefinition::new("records");

impl Redb {
    fn commit(&self, key: &[u8], value: &[u8], durability: redb::Durability) -> Result<()> {
        let mut transaction = self.0.begin_write()?;
        transaction.open_table(RECORDS)?.insert(key, value)?;
        transaction.set_durability(durability)?;
        Ok(transaction.commit()?)
    }
}

impl Store for Redb {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        let records = self.0.begin_read()?.open_table(RECORDS)?;
        Ok(ReadableTable::get(&records, key)?
            .map(|found| value.extend_from_slice(found.value()))
            .is_some())
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.commit(key, value, redb::Durability::None)
    }

    fn scan(&self, start: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        let records = self.0.begin_read()?.open_table(RECORDS)?;
        let mut entries = ReadableTable::range(&records, start..)?.take(limit);
        Ok(entries.try_for_each(|entry| entry.map(|(_, value)| visit(value.value())))?)
    }
}

impl Contender for Redb {
    fn write_durably(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.commit(key, value, redb::Durability::Immediate)
    }
}

//! The public face of the store.

mod batch;
mod builder;
mod catalog;
mod checkpoint;
mod damage;
mod db;
mod follow;
mod ingestion;
mod iter;
mod key_range;
mod keyspace;
mod reads;
mod salvage;
mod snapshot;
mod stats;
mod store;
mod transaction;
#[cfg(feature = "typed")]
pub mod typed;
mod update;
mod watcher;
mod writes;

pub use batch::Batch;
pub use builder::{Builder, DEFAULT_VIRTUAL_SSD};
pub use catalog::DEFAULT_KEYSPACE;
pub use damage::Damage;
pub use db::Db;
pub use ingestion::Ingestion;
pub use iter::Iter;
pub use key_range::KeyRange;
pub use keyspace::{Compression, Keyspace, KeyspaceOptions};
pub use salvage::{Salvage, Salvaged};
pub use snapshot::Snapshot;
pub use stats::{LevelStats, Stats};
pub use transaction::Transaction;
pub use watcher::Watcher;

//! An embeddable, ordered key-value store that reclaims space by whole erase blocks.
//!
//! ```
//! use flashblox_kv::Db;
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("app.blox");
//!
//! let db = Db::open(path)?;     // one file, made if absent
//! db.insert("user:1", b"ada")?; // survives a kill of the process
//! db.sync()?;                   // and now a power cut
//! assert_eq!(db.get("user:1")?.unwrap(), b"ada");
//! for entry in db.prefix("user:") {
//!     let (key, value) = entry?;
//!     println!("{key:?} = {value:?}");
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start at [`Db`]. It derefs to a [`Keyspace`], which has the methods of a map. [`Batch`],
//! [`Snapshot`] and [`Transaction`] work across keyspaces. [`Builder::open_on`] runs the same
//! engine on any virtual SSD of the [`flashblox`] crate. [`Keyspace::watch`] tells of changes.
//!
//! The feature `typed` adds the module of that name: tables with ordered keys, such as integers and
//! tuples, and serde values. `json` and `bincode` add those codecs for them.
//!
//! The store reports flushes, compactions, stalls and failures as `tracing` events.

mod api;
mod bytes;
mod codec;
mod commit;
mod counter;
#[cfg(feature = "crash-test")]
pub mod crash;
mod engine;
mod error;
mod key;
mod loss;
mod manifest;
mod memtable;
mod prefetch;
mod range_tombstones;
mod shared_tree;
mod storage;
mod table;
#[cfg(test)]
mod testing;
mod tree;
mod value;
mod watch;

#[cfg(feature = "typed")]
pub use api::typed::{self, Table};
pub use api::{
    Batch, Builder, Compression, DEFAULT_KEYSPACE, DEFAULT_VIRTUAL_SSD, Damage, Db, Ingestion,
    Iter, KeyRange, Keyspace, KeyspaceOptions, LevelStats, Salvage, Salvaged, Snapshot, Stats,
    Transaction, Watcher,
};
pub use bytes::Bytes;
pub use commit::MAX_BATCH_BYTES;
pub use engine::Verified;
pub use error::{Error, Result};
pub use flashblox;
pub use key::MAX_KEY_BYTES;
pub use value::MAX_VALUE_BYTES;
pub use watch::{Change, KeySpan};

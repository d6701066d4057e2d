//! vLFS: files and directories on a flashblox store, on any clock.
//!
//! ```
//! use flashblox_kv::Db;
//! use flashblox_vlfs::{FileSystem, New, Rename};
//!
//! let files = FileSystem::open(Db::in_memory()?)?;
//! let notes = files.root().create("notes", New::directory())?;
//! let draft = notes.create("draft", New::file())?;
//! draft.write_at(0, b"hello")?;
//! notes.rename("draft", &notes, "final", Rename::Replace)?;
//! files.sync()?; // now it survives a power cut
//!
//! assert_eq!(files.find("/notes/final")?.read_at(0, 100)?, b"hello");
//! # Ok::<(), flashblox_vlfs::Error>(())
//! ```
//!
//! Each operation is one commit of the store. So a crash leaves the state after some operation, no
//! earlier than the last [`FileSystem::sync`], and there is nothing to repair.
//!
//! Owners and modes are stored, and not enforced. The feature `fuse` adds the module of that name on
//! Linux, where the kernel enforces them.

/// The example in the manual runs as a test.
#[cfg(doctest)]
#[doc = include_str!("../../docs/vlfs.md")]
struct Manual;

mod content;
mod directory;
mod edit;
mod error;
mod file_system;
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub mod fuse;
mod layout;
mod metadata;
mod new;
mod node;
mod rename;
mod verify;
mod volume;

pub use directory::Entry;
pub use error::{Error, Result};
pub use file_system::{FileSystem, Space};
pub use layout::{CHUNK_BYTES, KEYSPACE, MAX_FILE_BYTES, MAX_NAME_BYTES};
pub use metadata::{Kind, Metadata, MetadataChanges};
pub use new::New;
pub use node::Node;
pub use rename::Rename;

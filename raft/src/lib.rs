//! Storage for [`openraft`] on the flashblox store, and a replicated store built on it.
//!
//! | To | Use |
//! |---|---|
//! | Replicate a key-value store | [`Replica`], with a network of your own |
//! | Keep the log of your own state machine | [`LogStore`], which takes any type configuration |
//! | Wire the parts to [`openraft::Raft`] yourself | [`LogStore`], [`StateMachine`] and [`TypeConfig`] |
//!
//! `docs/replication.md` is the manual, and `raft/example/` is a whole server over TCP.
//!
//! openraft's types are part of this crate's API and of its stored format, so it stays on openraft 0.9.

mod batch;
mod command;
mod error;
mod keys;
mod log;
mod machine;
mod record;
mod replica;
mod snapshot;
mod worker;

pub use batch::{Batch, MAX_BATCH_BYTES};
pub use command::{Command, Outcome, Response, Session, Write};
pub use error::{Error, Leader, Result};
pub use flashblox_kv;
pub use keys::MAX_KEY_BYTES;
pub use log::LogStore;
pub use machine::{StateMachine, View};
pub use openraft;
pub use replica::{Options, Replica};
pub use snapshot::SnapshotFile;

openraft::declare_raft_types!(
    /// The types of the replicated store. A member has a `u64` id and an address.
    pub TypeConfig:
        D = Command,
        R = Response,
        SnapshotData = SnapshotFile,
);

/// Runs the code of the manual.
#[cfg(doctest)]
#[doc = include_str!("../../docs/replication.md")]
struct Manual;

//! The LSM engine. It knows keys only with their keyspace's number in front.
//!
//! `Engine` wires together parts that each own their state. Locks are taken in this order: the
//! writer, the compactor, the collector, the flusher, level 0's stream, the version set. Readers
//! take none of them.

mod background;
mod collector;
mod compact;
mod compactor;
mod context;
mod damage;
mod flusher;
mod follower;
mod group_commit;
mod ingest;
mod key_estimate;
mod read;
mod reclaim;
mod recovery;
mod run_writer;
mod salvage;
mod scan;
mod sizes;
mod skip_hints;
mod space_budget;
mod space_policy;
mod throttle;
mod turns;
mod verify;
mod version_set;
mod view;
mod wal;
mod write;

use std::sync::OnceLock;

use flashblox::{Lock, Process, Runtime};

pub(crate) use self::background::Background;
use self::collector::Collector;
use self::compactor::Compactor;
pub(crate) use self::context::Context;
pub(crate) use self::damage::Affected;
use self::damage::BadValues;
use self::flusher::Flusher;
pub(crate) use self::follower::Follower;
use self::group_commit::GroupCommit;
pub(crate) use self::ingest::Ingest;
use self::ingest::Ingests;
pub(crate) use self::read::{ReadView, Reader};
pub(crate) use self::recovery::Settings;
pub(crate) use self::salvage::{Survivor, read_survivors};
pub(crate) use self::scan::{Row, Scan};
use self::skip_hints::SkipHints;
pub(crate) use self::turns::Contender;
use self::turns::Turns;
pub use self::verify::Verified;
use self::write::Writer;
use crate::error::{Error, Result};
use crate::memtable::MemtableParts;
use crate::watch::Watchers;

pub(crate) struct Engine {
    pub(crate) context: Context,
    pub(crate) watchers: Watchers,
    /// The process that opened it. In a forked child its tasks are gone and its locks may be held.
    pub(crate) process: Process,
    memtable_parts: MemtableParts,
    writer: Lock<Writer>,
    group_commit: GroupCommit,
    turns: Turns,
    flusher: Flusher,
    compactor: Lock<Compactor>,
    collector: Lock<Collector>,
    ingests: Ingests,
    skip_hints: SkipHints,
    bad_values: BadValues,
    /// Why no write is taken: the store is read-only, or a background task has died.
    refusal: OnceLock<Error>,
}

impl Engine {
    pub(crate) fn runtime(&self) -> &Runtime {
        self.context.runtime()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        matches!(self.refusal.get(), Some(Error::ReadOnly))
    }

    /// Calls `action` while no commit is under way.
    pub(crate) fn between_commits<T>(&self, action: impl FnOnce() -> T) -> T {
        let _writer = self.writer.lock();
        action()
    }

    /// Every call passes this before it takes a lock.
    #[inline]
    pub(crate) fn check_process(&self) -> Result<()> {
        Ok(self.process.check().map_err(flashblox::Error::from)?)
    }

    #[inline]
    fn check_writable(&self) -> Result<()> {
        self.check_process()?;
        self.refusal.get().map_or(Ok(()), |refusal| Err(refusal.clone()))
    }
}

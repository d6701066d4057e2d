//! The LSM engine. It knows keys only with their keyspace's number in front.
//!
//! Locks are taken in this order: `writer`, `maintainer`, `flushing`, `level_0_stream`,
//! `manifest`, `view_change`. Readers take none of them.

mod background;
mod compaction;
mod flush;
mod jobs;
mod maintenance;
mod pacing;
mod read;
mod reclaim;
mod recovery;
mod run_writer;
mod scan;
mod shortage;
mod sizes;
mod skip_hints;
mod sweep;
mod sync;
mod verify;
mod write;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use flashblox::{Block, Lock, Runtime, Signal};
use parking_lot::Mutex;

pub(crate) use self::background::Background;
use self::maintenance::Maintainer;
pub(crate) use self::read::ReadView;
pub(crate) use self::recovery::Settings;
pub(crate) use self::scan::{OwnWrites, Row, Scan};
use self::sizes::Sizes;
use self::skip_hints::SkipHints;
use self::sync::SyncState;
pub use self::verify::Verified;
use self::write::Writer;
use crate::counter::Counter;
use crate::error::Result;
use crate::manifest::Manifest;
use crate::memtable::{ArenaPool, Memtable};
use crate::storage::{BlockName, Space, StreamWriter};
use crate::table::TableReader;
use crate::tree::{LogPosition, Version};

pub(crate) struct Engine {
    pub(crate) tables: TableReader,
    pub(crate) view: ArcSwap<View>,
    pub(crate) read_only: bool,
    pub(crate) counts: Counts,
    /// The keyspaces whose table blocks are compressed.
    pub(crate) compressed_keyspaces: Mutex<BTreeSet<u32>>,
    sizes: Sizes,
    skip_hints: ArcSwap<SkipHints>,
    /// The work that level 0 has cost readers, in probes of a filter.
    level_0_probes: Counter,
    /// The garbage that the last flush made, for each hundred bytes of its log; at most a hundred.
    garbage_percent: AtomicU64,
    arenas: Arc<ArenaPool>,
    writer: Lock<Writer>,
    sync_state: SyncState,
    maintainer: Lock<Maintainer>,
    flushing: Lock<()>,
    level_0_stream: Lock<StreamWriter>,
    manifest: Lock<Manifest>,
    view_change: Mutex<()>,
    /// Numbers for tables and runs.
    next_id: AtomicU64,
    /// The last attempt to set space aside failed.
    short_of_space: AtomicBool,
    /// Wakes the background tasks.
    work: Arc<Signal>,
    closing: AtomicBool,
}

/// All the data at one time. A reader holds one, and with it every block that it may need.
#[derive(Clone)]
pub(crate) struct View {
    active: Arc<Memtable>,
    /// Newest first.
    frozen: Vec<Frozen>,
    pub(crate) version: Arc<Version>,
}

/// A memtable that waits to be flushed.
#[derive(Clone)]
struct Frozen {
    memtable: Arc<Memtable>,
    log_end: LogPosition,
}

/// Totals since the store was opened.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) user_bytes: AtomicU64,
    pub(crate) log_bytes: AtomicU64,
    pub(crate) background_bytes: AtomicU64,
    pub(crate) flushes: AtomicU64,
    pub(crate) compactions: AtomicU64,
    pub(crate) blocks_cleaned: AtomicU64,
    pub(crate) stalls: AtomicU64,
    pub(crate) stalled_ns: AtomicU64,
}

impl View {
    /// Newest first.
    #[inline]
    pub(crate) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        std::iter::once(&self.active).chain(self.frozen.iter().map(|frozen| &frozen.memtable))
    }

    /// The memory that all memtables take.
    pub(crate) fn memtable_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.bytes()).sum()
    }

    /// The log that is not yet flushed.
    pub(crate) fn logged_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.logged_bytes()).sum()
    }

    #[inline]
    fn value_block(&self, name: BlockName) -> Option<&Block> {
        let flushed = self.version.value_blocks.get(&name).map(|value| &value.block);
        flushed.or_else(|| self.log_block(name))
    }

    #[inline]
    fn log_block(&self, name: BlockName) -> Option<&Block> {
        Some(&self.memtables().find_map(|memtable| memtable.log_block(name))?.block)
    }
}

impl Engine {
    #[inline]
    pub(crate) fn space(&self) -> &Space {
        &self.tables.space
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        self.space().runtime()
    }

    /// The time for expiry, which never runs back behind what `version` has dropped.
    pub(crate) fn now_ms(&self, version: &Version) -> u64 {
        self.runtime().unix_time_ms().max(version.expiry_horizon_ms)
    }

    fn version(&self) -> Arc<Version> {
        self.view.load().version.clone()
    }

    fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Relaxed)
    }

    fn change_view(&self, change: impl FnOnce(&mut View)) {
        let changing = self.view_change.lock();
        let mut view = View::clone(&self.view.load());
        change(&mut view);
        let old = self.view.swap(Arc::new(view));
        drop((changing, old));
        self.work.notify_all();
    }

    /// Makes a changed version durable, and then shows it to readers.
    fn install(&self, change: impl FnOnce(&mut Version)) -> Result<()> {
        let mut manifest = self.manifest.lock();
        let mut version = Version::clone(manifest.version());
        change(&mut version);
        version.tidy();
        let version = Arc::new(version);
        let bytes = manifest.commit(self.space(), version.clone())?;
        self.counts.background_bytes.fetch_add(bytes, Relaxed);
        self.change_view(|view| {
            view.frozen.pop_if(|oldest| oldest.log_end == version.flushed);
            view.version = version;
        });
        Ok(())
    }
}

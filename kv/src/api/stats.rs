//! What a store holds and what it has done.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::engine::Engine;
use crate::tree::Run;

/// Sizes at one moment, and counts since the store was opened. See [`Db::stats`](crate::Db::stats).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The erase blocks that the store holds, in bytes.
    pub used_bytes: u64,
    /// An estimate of the tables, large values and log that are still needed.
    pub live_bytes: u64,
    /// An estimate of what compaction and cleaning could give back.
    pub dead_bytes: u64,
    /// The memory that memtables take.
    pub memtable_bytes: u64,
    /// The levels of the tree, from level 0 down.
    pub levels: Vec<LevelStats>,
    /// The keys and values that callers wrote.
    pub user_bytes_written: u64,
    /// What the store wrote for them: log, tables, moved values and manifest.
    pub bytes_written: u64,
    /// The memory that the block cache takes.
    pub cache_bytes: u64,
    /// Table blocks found in the cache.
    pub cache_hits: u64,
    /// Table blocks and indexes read from the medium.
    pub cache_misses: u64,
    /// How often a writer was slowed or stopped for background work.
    pub stalls: u64,
    /// How long that took in all.
    pub stall_time: Duration,
    /// Memtables written to level 0.
    pub flushes: u64,
    /// Steps of compaction.
    pub compactions: u64,
    /// Blocks of large values that cleaning freed.
    pub blocks_cleaned: u64,
}

/// One level of the tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LevelStats {
    /// Its tables.
    pub tables: u64,
    /// Their size.
    pub bytes: u64,
}

impl Stats {
    /// Bytes written for each byte that callers wrote, or `None` before the first write.
    pub fn write_amplification(&self) -> Option<f64> {
        (self.user_bytes_written > 0)
            .then(|| self.bytes_written as f64 / self.user_bytes_written as f64)
    }

    pub(super) fn of(engine: &Engine) -> Stats {
        let (view, space, counts) = (engine.view.load_full(), engine.space(), &engine.counts);
        let version = &view.version;
        let level = |runs: &[Arc<Run>]| LevelStats {
            tables: runs.iter().map(|run| run.parts.len() as u64).sum(),
            bytes: runs.iter().map(|run| run.bytes).sum(),
        };
        let stored_bytes = version.stored_bytes(space.block_bytes);
        let counted_bytes = version.table_bytes()
            + version.value_blocks.values().map(|block| block.live_bytes).sum::<u64>();
        let garbage_bytes = version.estimated_garbage_bytes(engine.now_ms(version));
        let flushed_live_bytes = counted_bytes.min(stored_bytes.saturating_sub(garbage_bytes));
        let written_bytes: u64 =
            version.value_blocks.values().map(|value| value.block.written_bytes()).sum();
        Stats {
            used_bytes: space.held_blocks() * space.block_bytes,
            live_bytes: flushed_live_bytes + view.logged_bytes(),
            dead_bytes: (version.table_bytes() + written_bytes).saturating_sub(flushed_live_bytes),
            memtable_bytes: view.memtable_bytes(),
            levels: std::iter::once(&version.level_0[..])
                .chain(version.levels.chunks(1))
                .map(level)
                .collect(),
            user_bytes_written: counts.user_bytes.load(Relaxed),
            bytes_written: counts.log_bytes.load(Relaxed) + counts.background_bytes.load(Relaxed),
            cache_bytes: engine.tables.cache.used_bytes(),
            cache_hits: engine.tables.cache.hits.get(),
            cache_misses: engine.tables.cache.misses.get(),
            stalls: counts.stalls.load(Relaxed),
            stall_time: Duration::from_nanos(counts.stalled_ns.load(Relaxed)),
            flushes: counts.flushes.load(Relaxed),
            compactions: counts.compactions.load(Relaxed),
            blocks_cleaned: counts.blocks_cleaned.load(Relaxed),
        }
    }
}

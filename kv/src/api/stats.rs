//! What a store holds and what it has done.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Damage;
use super::store::Store;
use crate::storage::Stream;
use crate::tree::{Run, Version};

/// Sizes at one moment, and counts since the store was opened. See [`Db::stats`](crate::Db::stats).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The erase blocks that the store holds, in bytes. Those that only a snapshot, an iterator or
    /// a follower keeps count here, and as neither live nor dead.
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
    /// Table blocks, and pieces of indexes and filters, read from the medium.
    pub cache_misses: u64,
    /// How often a writer was slowed or stopped for background work.
    pub stalls: u64,
    /// How long that took in all.
    pub stall_time: Duration,
    /// Memtables written to level 0.
    pub flushes: u64,
    /// Steps of compaction.
    pub compactions: u64,
    /// Blocks of large values that were freed, by cleaning or because all in them had died.
    pub blocks_cleaned: u64,
    /// Where keys cannot be read, as far as reads, background work and
    /// [`Db::verify`](crate::Db::verify) have found. Overwriting or removing them heals it.
    pub damage: Vec<Damage>,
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

    pub(super) fn of(Store { engine, catalog, .. }: &Store) -> Stats {
        let damage = match &engine.known_damage()[..] {
            [] => Vec::new(),
            affected => Damage::list(affected, &catalog.names_by_number()),
        };
        let context = &engine.context;
        let (view, space, counts) = (context.versions.view(), context.space(), &context.counts);
        let (version, cache) = (view.version.aged_to(context.now_ms()), &context.tables.cache);
        let level = |runs: &[Run]| LevelStats {
            tables: runs.iter().map(|run| run.total().parts).sum(),
            bytes: runs.iter().map(|run| run.total().bytes).sum(),
        };
        let total = version.total();
        let value_log_bytes = written_value_log_bytes(&version, space.block_bytes);
        let (value_bytes, framed_bytes) = match version.values.is_partial {
            true => (total.pointed_bytes.min(value_log_bytes), total.pointed_bytes),
            false => (version.values.value_bytes, version.values.live_bytes),
        };
        let dead_table_bytes = total.garbage.table_bytes.min(total.bytes);
        let hidden_value_bytes = total.garbage.value_bytes.min(value_bytes);
        Stats {
            used_bytes: space.held_blocks() * space.block_bytes,
            live_bytes: total.bytes - dead_table_bytes + value_bytes - hidden_value_bytes
                + view.logged_bytes(),
            dead_bytes: dead_table_bytes
                + hidden_value_bytes
                + value_log_bytes.saturating_sub(framed_bytes),
            memtable_bytes: view.memtable_bytes(),
            levels: std::iter::once(version.level_0())
                .chain(version.levels().chunks(1))
                .map(level)
                .collect(),
            user_bytes_written: counts.user_bytes.load(Relaxed),
            bytes_written: counts.log_bytes.load(Relaxed) + counts.background_bytes.load(Relaxed),
            cache_bytes: cache.used_bytes(),
            cache_hits: cache.hits.get(),
            cache_misses: cache.misses.get(),
            stalls: counts.stalls.load(Relaxed),
            stall_time: Duration::from_nanos(counts.stalled_ns.load(Relaxed)),
            flushes: counts.flushes.load(Relaxed),
            compactions: counts.compactions.load(Relaxed),
            blocks_cleaned: counts.blocks_cleaned.load(Relaxed),
            damage,
        }
    }
}

/// The blocks of the value log, less what is not written yet of the last in each stream.
fn written_value_log_bytes(version: &Version, block_bytes: u64) -> u64 {
    let unwritten_bytes = |stream| {
        let last = version.value_blocks.last_of(stream);
        last.map_or(0, |last| block_bytes - last.block.written_bytes())
    };
    version.value_blocks.total() * block_bytes
        - unwritten_bytes(Stream::LOG)
        - unwritten_bytes(Stream::MOVED_VALUES)
        - unwritten_bytes(Stream::INGESTED_VALUES)
}

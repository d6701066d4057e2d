//! Turns a frozen memtable into a run of level 0, and lets go of the log that nothing points to.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashMap;

use super::run_writer::RunWriter;
use super::{Engine, Frozen};
use crate::error::Result;
use crate::key::{self, Direction, Key, Span};
use crate::range_tombstones::RangeTombstones;
use crate::storage::{BlockName, Stream};
use crate::tree::{Merge, Run, Source, Version};
use crate::value::{Body, Entry};

/// How many keys of a flush are looked up to estimate the garbage that it makes.
const SAMPLED_KEYS: usize = 48;

/// An even sample of a run of keys whose length is not known in advance.
struct Sample {
    /// Each key, and whether it was removed.
    keys: Vec<(Key, bool)>,
    /// One key in this many is kept. A power of two.
    stride: u64,
}

impl Sample {
    /// Chooses by hash, so that no pattern in the keys can line up with the stride.
    #[inline]
    fn offer(&mut self, entry: &Entry<'_>) {
        let is_kept = |key: &[u8], stride: u64| key::hash(key) >> 32 & (stride - 1) == 0;
        if is_kept(entry.key, self.stride) {
            self.keys.push((Key::from_slice(entry.key), entry.value.body == Body::Tombstone));
            if self.keys.len() > 2 * SAMPLED_KEYS && self.stride < 1 << 32 {
                self.stride *= 2;
                self.keys.retain(|(key, _)| is_kept(key, self.stride));
            }
        }
    }
}

impl Engine {
    /// Flushes the oldest memtables until at most `keep` are frozen.
    pub(super) fn flush_down_to(&self, keep: usize) -> Result<()> {
        loop {
            let flushing = self.flushing.lock();
            let oldest = {
                let view = self.view.load();
                view.frozen.last().filter(|_| view.frozen.len() > keep).cloned()
            };
            let Some(oldest) = oldest else { return Ok(()) };
            self.flush(oldest)?;
            drop(flushing);
            self.space().free_unused()?;
            // A writer that waited for one flush should not wait for the next as well.
            self.runtime().yield_now();
        }
    }

    fn flush(&self, Frozen { memtable, log_end }: Frozen) -> Result<()> {
        let (space, block_bytes) = (self.space(), self.space().block_bytes);
        let range_tombstones = memtable.read_point().range_tombstones.unwrap_or_default();
        let mut merge = Merge::new(Direction::Forward, 1);
        memtable
            .cursors(u64::MAX, Direction::Forward, |cursor| merge.add(Source::Memtable(cursor)));
        merge.hide(&range_tombstones, u64::MAX);
        merge.start(&self.tables, &Span::everything())?;

        let mut live_bytes: FxHashMap<BlockName, u64> = FxHashMap::default();
        let mut sample = Sample { keys: Vec::new(), stride: 1 };
        let mut stream = self.level_0_stream.lock();
        let mut run = RunWriter::new(self, &mut stream, log_end.sequence);
        while let Some(entry) = merge.entry()? {
            for piece in entry
                .value
                .pointer()
                .into_iter()
                .flat_map(|pointer| pointer.extent.pieces(block_bytes))
            {
                *live_bytes.entry(piece.block).or_default() += piece.bytes;
            }
            sample.offer(&entry);
            run.add(&entry)?;
            merge.advance(&self.tables)?;
        }
        let parts = run.finish()?;
        drop(stream);

        // The rest of the log is never read again, so it need not reach the medium at all.
        let pointed_to =
            || memtable.log_blocks_from(0).filter(|held| live_bytes.contains_key(&held.name()));
        space.sync(pointed_to())?;

        let killed_bytes = self.estimate_killed_bytes(&self.version(), &sample, &range_tombstones);
        let run = Run::new(self.new_id(), parts);
        tracing::debug!(bytes = run.bytes, sequence = log_end.sequence, "flushing a memtable");
        self.install(|version| {
            pointed_to().for_each(|held| version.add_live_bytes(held, live_bytes[&held.name()]));
            let completed = version.flushed.address / block_bytes..log_end.address / block_bytes;
            let kept = completed.filter_map(|serial| {
                version.value_blocks.get(&BlockName::new(Stream::LOG, serial))
            });
            let dead_bytes: u64 =
                kept.map(|block| block_bytes.saturating_sub(block.live_bytes)).sum();
            version.garbage_bytes += dead_bytes + killed_bytes;
            let percent = 100 * (dead_bytes + killed_bytes) / memtable.logged_bytes().max(1);
            self.garbage_percent.store(percent.min(100), Relaxed);
            if !range_tombstones.is_empty() {
                version.range_tombstones =
                    Arc::new(version.range_tombstones.with(range_tombstones.iter().cloned()));
            }
            version.level_0.insert(0, run);
            version.flushed = log_end;
        })?;
        self.counts.flushes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// How much of `version` a flush makes dead. This only decides when live data is next counted.
    ///
    /// Small values that are overwritten do not count: ordinary compaction keeps up with those.
    fn estimate_killed_bytes(
        &self,
        version: &Version,
        sample: &Sample,
        range_tombstones: &RangeTombstones,
    ) -> u64 {
        let killed_by = |(key, is_removal): &(Key, bool)| {
            let size = |old: Entry<'_>| {
                let counts = *is_removal || old.value.pointer().is_some();
                Ok(if counts { old.key.len() as u64 + old.value.stored_bytes() } else { 0 })
            };
            let mut parts = version.runs().filter_map(|run| run.part_for(key));
            parts.find_map(|part| {
                part.table.get(&self.tables, (key, key::hash(key)), size).ok().flatten()
            })
        };
        let by_keys =
            sample.keys.iter().filter_map(killed_by).sum::<u64>().saturating_mul(sample.stride);
        let by_spans = range_tombstones.iter().flat_map(|removed| {
            version.parts_under(removed).map(|part| {
                let is_whole =
                    removed.span.start <= part.smallest && *part.largest() < removed.span.end[..];
                part.bytes().saturating_add(part.summary().pointed_bytes)
                    / if is_whole { 1 } else { 2 }
            })
        });
        by_spans.fold(by_keys, u64::saturating_add).min(self.stored_bytes(version))
    }
}

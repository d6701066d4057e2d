//! Routine compaction and cleaning, a step at a time. Any task may take a step: the background
//! task, a writer that has to wait anyway, or a caller of `compact`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashSet;

use super::Engine;
use super::jobs::{Job, Planner, Purge, Repack};
use super::sizes::LEVEL_0_RUNS;
use super::sweep::{Candidate, ROUTINE_COPY_RATIO, Sweep};
use crate::error::Result;
use crate::storage::{BlockName, BlockSet, Space, Stream, StreamWriter};
use crate::tree::Version;

/// The manifest lists every removed range, so above this many they are merged away.
const MAX_RANGE_TOMBSTONES: usize = 4096;

/// The tables are purged once this share of their entries is dead.
const DEAD_TABLE_SHARE: f64 = 0.4;

/// Merging this much takes about as long as one probe of a filter.
const MERGED_BYTES_PER_PROBE: u64 = 48;

/// The syncs of even the smallest merge take as long as merging this much.
const MIN_MERGED_BYTES: u64 = 8 << 20;

pub(super) struct Maintainer {
    /// By the number of levels below.
    pub(super) level_streams: Vec<StreamWriter>,
    pub(super) moved_stream: StreamWriter,
    pub(super) planner: Planner,
    pub(super) sweep: Option<Sweep>,
    /// From the last census, the best first.
    pub(super) candidates: Vec<Candidate>,
    purge: Option<Purge>,
    /// `Engine::level_0_probes` at the last routine compaction.
    pub(super) settled_probes: u64,
}

impl Maintainer {
    pub(super) fn new(space: &Space, found: &BlockSet) -> Maintainer {
        let stream = |stream| StreamWriter::new(space, stream, found, 0);
        Maintainer {
            level_streams: (0..Stream::LEVEL_STREAMS).map(Stream::of_level).map(stream).collect(),
            moved_stream: stream(Stream::MOVED),
            planner: Planner::default(),
            sweep: None,
            candidates: Vec::new(),
            purge: None,
            settled_probes: 0,
        }
    }

    /// The best candidates whose live values fit in `budget_bytes`.
    pub(super) fn take_victims(
        &mut self,
        budget_bytes: u64,
        is_wanted: impl Fn(&Candidate) -> bool,
    ) -> FxHashSet<BlockName> {
        let mut left_bytes = budget_bytes;
        let fits = |block: &Candidate| {
            left_bytes.checked_sub(block.copy_bytes).inspect(|left| left_bytes = *left).is_some()
        };
        self.candidates.drain(..).filter(is_wanted).filter(fits).map(|block| block.name).collect()
    }
}

impl Engine {
    /// Takes one step of routine work. Returns false if there is none to take.
    pub(super) fn maintain(&self, maintainer: &mut Maintainer) -> Result<bool> {
        let version = self.version();
        if version.range_tombstones.len() > MAX_RANGE_TOMBSTONES {
            maintainer.purge.get_or_insert_with(|| self.purge_of(&version));
        }
        // A sweep frees nothing until it ends, so only a crowded level 0 interrupts one.
        let is_free = maintainer.sweep.is_none() || version.level_0.len() >= LEVEL_0_RUNS[1];
        let mut job = if is_free { maintainer.planner.routine_job(&version) } else { None };
        if job.is_none()
            && is_free
            && self.level_0_burdens_reads(&version, maintainer.settled_probes)
        {
            job = Some(maintainer.planner.level_0_job(&version));
        }
        if job.is_some() {
            maintainer.settled_probes = self.level_0_probes.get();
        } else if !self.plan_sweep(maintainer, &version) {
            job = maintainer.purge.and_then(|purge| maintainer.planner.purge_job(&version, purge));
            if job.is_none() {
                maintainer.purge = None;
                let block_bytes = self.space().block_bytes;
                let allowance_bytes =
                    (version.table_bytes() / 2).max(4 * block_bytes).max(self.sizes.step_bytes);
                let repack =
                    Repack { live_bytes: block_bytes / 2, allowance_bytes, next_id: u64::MAX };
                job = self.repack_job(maintainer, &version, &repack);
            }
        }
        self.take_step(maintainer, version, job)
    }

    /// Whether readers have spent more on level 0 than merging it away would cost.
    pub(super) fn level_0_burdens_reads(&self, version: &Version, settled_probes: u64) -> bool {
        let merged = version.level_0.iter().chain(version.levels.first());
        let merged_bytes = merged.map(|run| run.bytes).sum::<u64>().max(MIN_MERGED_BYTES);
        version.level_0.len() > 1
            && self.level_0_probes.get() - settled_probes > merged_bytes / MERGED_BYTES_PER_PROBE
    }

    /// Takes a step of `job`, or else of the sweep. Returns false if there is neither.
    pub(super) fn take_step(
        &self,
        maintainer: &mut Maintainer,
        version: Arc<Version>,
        job: Option<Job>,
    ) -> Result<bool> {
        let held_blocks = self.space().held_blocks();
        // Each open block is partly empty, so a store that is short of space keeps one.
        let streams = if self.short_of_space.load(Relaxed) { 1 } else { Stream::LEVEL_STREAMS };
        let outcome = match job {
            Some(job) => {
                self.compact_step(&version, &job, &mut maintainer.level_streams[..streams])
            }
            None if maintainer.sweep.is_some() => self.continue_sweep(maintainer),
            None => return Ok(false),
        };
        drop(version);
        self.space().free_unused()?;
        if outcome.as_ref().is_err_and(|error| error.is_no_space()) {
            self.short_of_space.store(true, Relaxed);
            self.repack(maintainer)?;
            if self.space().held_blocks() < held_blocks {
                return Ok(true);
            }
        }
        outcome.map(|()| true)
    }

    pub(super) fn purge_of(&self, version: &Version) -> Purge {
        Purge { sequence: version.flushed.sequence, now_ms: self.now_ms(version) }
    }

    pub(super) fn repack_job(
        &self,
        maintainer: &Maintainer,
        version: &Version,
        repack: &Repack,
    ) -> Option<Job> {
        let level_0_stream = self.level_0_stream.lock();
        let streams = maintainer.level_streams.iter().chain([&*level_0_stream]);
        let open: Vec<_> =
            streams.flat_map(StreamWriter::open_blocks).map(|held| held.name()).collect();
        drop(level_0_stream);
        repack.job(version, self.space().block_bytes, &open)
    }

    /// Begins a sweep if there may be too much garbage. Returns whether one is under way.
    fn plan_sweep(&self, maintainer: &mut Maintainer, version: &Version) -> bool {
        let garbage_bytes = version.estimated_garbage_bytes(self.now_ms(version));
        if maintainer.sweep.is_none() && garbage_bytes > self.garbage_allowance(version) {
            let is_worthwhile = |block: &Candidate| block.is_worth(ROUTINE_COPY_RATIO);
            let worthwhile = maintainer.candidates.iter().filter(|block| is_worthwhile(block));
            // If the last census explains little of the garbage, count before copying anything.
            let is_current =
                worthwhile.map(|block| block.dead_bytes).sum::<u64>() >= garbage_bytes / 2;
            let best_bytes = maintainer.candidates.first().map_or(0, |best| best.copy_bytes);
            let budget_bytes =
                if is_current { self.copy_budget(version).max(best_bytes) } else { 0 };
            let victims = maintainer.take_victims(budget_bytes, is_worthwhile);
            maintainer.sweep = Some(self.begin_sweep(&maintainer.moved_stream, victims));
        }
        maintainer.sweep.is_some()
    }

    fn continue_sweep(&self, maintainer: &mut Maintainer) -> Result<()> {
        let Some(mut sweep) = maintainer.sweep.take() else { return Ok(()) };
        match self.sweep_step(&mut sweep, &mut maintainer.moved_stream)? {
            None => maintainer.sweep = Some(sweep),
            Some(census) => {
                let version = self.version();
                let dead_bytes = (census.dead_table_share * version.table_bytes() as f64) as u64;
                if census.dead_table_share > DEAD_TABLE_SHARE
                    && dead_bytes > self.sizes.table_bytes / 2
                {
                    maintainer.purge = Some(self.purge_of(&version));
                }
                maintainer.candidates = census.candidates;
            }
        }
        Ok(())
    }
}

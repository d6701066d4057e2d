//! Chooses the next step of compaction or cleaning. Any task may take a step: the background
//! task, a writer that has to wait anyway, or a caller of `compact`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashSet;

use super::Engine;
use super::compaction::{Job, Target};
use super::sizes::{LEVEL_0_RUNS, LEVEL_RATIO, NEW_LEVEL_RATIO};
use super::sweep::{Candidate, ROUTINE_COPY_RATIO, Sweep};
use crate::error::Result;
use crate::storage::{BlockName, BlockSet, Space, Stream, StreamWriter};
use crate::tree::{Part, Run, Version};

/// The manifest lists every removed range, so above this many they are merged away.
const MAX_REMOVED_SPANS: usize = 4096;

pub(super) struct Maintainer {
    /// By the number of levels below.
    level_streams: Vec<StreamWriter>,
    moved_stream: StreamWriter,
    /// The runs that are partly merged out of level 0.
    draining: Vec<u64>,
    sweep: Option<Sweep>,
    /// From the last census, the best first.
    candidates: Vec<Candidate>,
    /// Set when the tables are largely dead.
    purge: Option<Purge>,
}

/// A wish that the tables hold nothing that was dead at some moment.
#[derive(Clone, Copy)]
struct Purge {
    sequence: u64,
    now_ms: u64,
    /// Tables from this number on were written since, which bounds the work.
    next_id: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// A write lacks space.
    Urgent,
    /// The user asked for all dead data to go.
    Thorough,
}

impl Maintainer {
    pub(super) fn new(space: &Space, found: &BlockSet) -> Maintainer {
        let stream = |stream| StreamWriter::new(space, stream, found, 0);
        Maintainer {
            level_streams: (0..Stream::LEVEL_STREAMS).map(Stream::of_level).map(stream).collect(),
            moved_stream: stream(Stream::MOVED),
            draining: Vec::new(),
            sweep: None,
            candidates: Vec::new(),
            purge: None,
        }
    }

    /// The best candidates whose live values fit in `budget_bytes`.
    fn take_victims(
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
        if version.removed_spans.len() > MAX_REMOVED_SPANS {
            maintainer.purge.get_or_insert_with(|| self.purge_of(&version));
        }
        // A sweep frees nothing until it ends, so only a crowded level 0 interrupts one.
        let is_free = maintainer.sweep.is_none() || version.level_0.len() >= LEVEL_0_RUNS[1];
        let mut job = if is_free { self.routine_job(maintainer, &version) } else { None };
        if job.is_none() && !self.plan_sweep(maintainer, &version) {
            job = maintainer
                .purge
                .and_then(|purge| self.purge_job(purge, &mut maintainer.draining, &version));
            if job.is_none() {
                maintainer.purge = None;
                let allowance = (version.table_bytes() / 2).max(4 * self.space().block_bytes);
                job = self.repack_job(
                    maintainer,
                    &version,
                    allowance.max(self.sizes.step_bytes),
                    u64::MAX,
                );
            }
        }
        match job {
            Some(job) => self.compact_step(&version, &job, &mut maintainer.level_streams)?,
            None if maintainer.sweep.is_some() => self.continue_sweep(maintainer)?,
            None => return Ok(false),
        }
        drop(version);
        self.space().free_unused()?;
        Ok(true)
    }

    /// Begins a sweep if there may be too much garbage. Returns whether one is under way.
    fn plan_sweep(&self, maintainer: &mut Maintainer, version: &Version) -> bool {
        let garbage_bytes =
            version.garbage_bytes.saturating_add(version.newly_expired_bytes(self.now_ms(version)));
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

    /// How much one sweep may copy. It takes that much more space until it ends.
    fn copy_budget(&self, version: &Version) -> u64 {
        let (space, stored_bytes) = (self.space(), self.stored_bytes(version));
        let wanted_bytes = match self.short_of_space.load(Relaxed) {
            true => stored_bytes / 128,
            false => {
                (stored_bytes / 16).max(self.sizes.write_buffer_bytes).min(space.free_bytes() / 2)
            }
        };
        wanted_bytes.max(space.block_bytes)
    }

    fn continue_sweep(&self, maintainer: &mut Maintainer) -> Result<()> {
        let Some(mut sweep) = maintainer.sweep.take() else { return Ok(()) };
        match self.sweep_step(&mut sweep, &mut maintainer.moved_stream)? {
            None => maintainer.sweep = Some(sweep),
            Some(census) => {
                let version = self.version();
                let dead_bytes = census.dead_table_share * version.table_bytes() as f64;
                if census.dead_table_share > 0.4 && dead_bytes > self.sizes.table_bytes as f64 / 2.0
                {
                    maintainer.purge = Some(self.purge_of(&version));
                }
                maintainer.candidates = census.candidates;
            }
        }
        Ok(())
    }

    fn routine_job(&self, maintainer: &mut Maintainer, version: &Version) -> Option<Job> {
        let is_draining = version.runs().any(|run| maintainer.draining.contains(&run.id));
        let overfull = |index: &usize| {
            version.levels[*index].bytes * LEVEL_RATIO > version.levels[index + 1].bytes
        };
        let overfull_level = (0..version.levels.len().saturating_sub(1)).find(overfull);
        // Pushing a level down first makes the merge of level 0 cheaper, if that can wait.
        let due_runs = if overfull_level.is_some() { LEVEL_0_RUNS[1] - 1 } else { LEVEL_0_RUNS[0] };
        if is_draining || version.level_0.len() >= due_runs {
            return Some(level_0_job(&mut maintainer.draining, version));
        }
        // The oldest table goes first, so that a level's blocks empty in the order they filled.
        let index = overfull_level?;
        let oldest = version.levels[index].parts.iter().min_by_key(|part| part.id())?;
        Some(table_job(version, index, oldest, index + 1))
    }

    fn purge_of(&self, version: &Version) -> Purge {
        Purge {
            sequence: version.flushed.sequence,
            now_ms: self.now_ms(version),
            next_id: self.next_id.load(Relaxed),
        }
    }

    /// Sends all that is old enough to the bottom level, then rewrites what is dead there.
    fn purge_job(&self, purge: Purge, draining: &mut Vec<u64>, version: &Version) -> Option<Job> {
        let is_draining = version.runs().any(|run| draining.contains(&run.id));
        if is_draining || version.level_0.iter().any(|run| run.min_sequence <= purge.sequence) {
            return Some(level_0_job(draining, version));
        }
        let (bottom, upper) = version.levels.split_last()?;
        if let Some(index) = upper.iter().position(|level| level.min_sequence <= purge.sequence) {
            return Some(Job {
                inputs: vec![upper[index].clone()],
                target: Target::Level(index + 1),
            });
        }
        let is_stale = |part: &&Part| {
            part.summary().removals > 0 || part.summary().first_expiry_ms <= purge.now_ms
        };
        let removed =
            version.removed_spans.iter().filter(|removed| removed.sequence <= purge.sequence);
        // Whatever a range removal hides is older than it, so it is in the bottom level by now.
        let hidden = removed.flat_map(|removed| version.parts_under(removed));
        let part = bottom.parts.iter().filter(is_stale).chain(hidden).next()?;
        Some(table_job(version, upper.len(), part, upper.len()))
    }

    /// Rewrites a table that keeps a mostly dead block alive, if such blocks waste enough.
    fn repack_job(
        &self,
        maintainer: &mut Maintainer,
        version: &Version,
        allowance_bytes: u64,
        next_id: u64,
    ) -> Option<Job> {
        let block_bytes = self.space().block_bytes;
        let mut blocks: BTreeMap<BlockName, (u64, &Part)> = BTreeMap::new();
        for part in version.parts() {
            for piece in part
                .table
                .facts
                .extent
                .pieces(block_bytes)
                .filter(|piece| piece.bytes < block_bytes)
            {
                blocks.entry(piece.block).or_insert((0, part)).0 += piece.bytes;
            }
        }
        let level_0_stream = self.level_0_stream.lock();
        let streams = maintainer.level_streams.iter().chain([&*level_0_stream]);
        for open in streams.flat_map(StreamWriter::open_blocks) {
            blocks.remove(&open.name());
        }
        let sparse = blocks
            .values()
            .filter(|(live_bytes, part)| *live_bytes < block_bytes / 2 && part.id() < next_id);
        if sparse.clone().map(|(live_bytes, _)| block_bytes - live_bytes).sum::<u64>()
            <= allowance_bytes
        {
            return None;
        }
        let (_, part) = sparse.min_by_key(|(live_bytes, _)| *live_bytes)?;
        let holds_part = |level: &Arc<Run>| {
            level.part_for(&part.smallest).is_some_and(|own| own.id() == part.id())
        };
        Some(match version.levels.iter().position(holds_part) {
            Some(index) => table_job(version, index, part, index),
            None => level_0_job(&mut maintainer.draining, version),
        })
    }

    /// Gives back space until `is_enough`, or until nothing that was dead at the start is left.
    pub(super) fn reclaim(
        &self,
        effort: Effort,
        mut is_enough: impl FnMut() -> bool,
    ) -> Result<()> {
        let purge = {
            let mut maintainer = self.maintainer.lock();
            self.space().free_unused()?;
            if is_enough() {
                return Ok(());
            }
            maintainer
                .level_streams
                .iter_mut()
                .try_for_each(|stream| stream.close(self.space()))?;
            maintainer.moved_stream.close(self.space())?;
            self.level_0_stream.lock().close(self.space())?;
            maintainer.sweep =
                Some(self.begin_sweep(&maintainer.moved_stream, FxHashSet::default()));
            self.purge_of(&self.version())
        };
        let old_blocks: FxHashSet<BlockName> =
            self.version().value_blocks.keys().copied().collect();
        let copy_ratio = if effort == Effort::Urgent { 32 } else { u64::MAX };
        let is_wanted =
            |block: &Candidate| old_blocks.contains(&block.name) && block.is_worth(copy_ratio);

        // The lock is taken for each step, so that writers who need a step can get theirs.
        loop {
            let maintainer = &mut *self.maintainer.lock();
            let version = self.version();
            let is_crowded = version.level_0.len() >= LEVEL_0_RUNS[0];
            let mut job = is_crowded.then(|| level_0_job(&mut maintainer.draining, &version));
            if job.is_none() && maintainer.sweep.is_none() && effort == Effort::Urgent {
                // Each sweep rewrites tables, and the blocks that leaves sparse can outweigh its gain.
                job = self.repack_job(maintainer, &version, self.space().block_bytes, u64::MAX);
            }
            if job.is_none() && maintainer.sweep.is_none() && effort == Effort::Urgent {
                job = self.purge_job(purge, &mut maintainer.draining, &version);
            }
            if job.is_none() && maintainer.sweep.is_none() {
                let best_bytes = maintainer
                    .candidates
                    .iter()
                    .find(|block| is_wanted(block))
                    .map(|best| best.copy_bytes);
                let extra_bytes = best_bytes.filter(|_| effort == Effort::Thorough).unwrap_or(0);
                let budget_bytes =
                    self.copy_budget(&version).max(extra_bytes.min(self.space().free_bytes() / 2));
                let victims = maintainer.take_victims(budget_bytes, is_wanted);
                if victims.is_empty() {
                    job = self.purge_job(purge, &mut maintainer.draining, &version);
                    job = job.or_else(|| self.repack_job(maintainer, &version, 0, purge.next_id));
                } else {
                    maintainer.sweep = Some(self.begin_sweep(&maintainer.moved_stream, victims));
                }
            }
            match job {
                Some(job) => self.compact_step(&version, &job, &mut maintainer.level_streams)?,
                None if maintainer.sweep.is_some() => self.continue_sweep(maintainer)?,
                None => return Ok(()),
            }
            drop(version);
            self.space().free_unused()?;
            if is_enough() {
                return Ok(());
            }
        }
    }

    /// Returns once all that was dead at the call is gone, and the file has shrunk.
    pub(crate) fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.retire_log(&mut self.writer.lock())?;
        self.flush_or_reclaim(0)?;
        self.reclaim(Effort::Thorough, || false)?;
        // A file can only be cut after its last block, and the manifest's may be that one.
        self.manifest.lock().roll_over();
        self.install(|_| {})?;
        self.space().free_unused()?;
        let has_reserve =
            self.space().reserve(self.reserve(&self.view.load()).after_insert).is_ok();
        self.short_of_space.store(!has_reserve, Relaxed);
        Ok(self.space().ssd.trim()?)
    }
}

/// Merges level 0, and any levels smaller than it, into the next level.
fn level_0_job(draining: &mut Vec<u64>, version: &Version) -> Job {
    let mut inputs: Vec<_> =
        version.runs().filter(|run| draining.contains(&run.id)).cloned().collect();
    let is_fresh = inputs.is_empty();
    if is_fresh {
        inputs = version.level_0.clone();
    }
    let mut index = version.levels.iter().take_while(|level| draining.contains(&level.id)).count();
    let mut bytes: u64 = inputs.iter().map(|run| run.bytes).sum();
    while is_fresh && index + 1 < version.levels.len() && version.levels[index].bytes <= bytes / 2 {
        bytes += version.levels[index].bytes;
        inputs.push(version.levels[index].clone());
        index += 1;
    }
    *draining = inputs.iter().map(|run| run.id).collect();
    let is_suitable = |level: &Arc<Run>| !is_fresh || level.bytes <= NEW_LEVEL_RATIO * bytes;
    let target = if version.levels.get(index).is_some_and(is_suitable) {
        Target::Level(index)
    } else {
        Target::NewLevel(index)
    };
    Job { inputs, target }
}

fn table_job(version: &Version, index: usize, part: &Part, target_index: usize) -> Job {
    Job {
        inputs: vec![Run::new(version.levels[index].id, vec![part.clone()])],
        target: Target::Level(target_index),
    }
}

//! Gives back all the space that can be had: for a write that lacks room, and for `compact`.

use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashSet;

use super::Engine;
use super::jobs::{Purge, Repack};
use super::maintenance::Maintainer;
use super::sizes::LEVEL_0_RUNS;
use super::sweep::Candidate;
use crate::error::Result;
use crate::storage::BlockName;

/// For a write that lacks room, cleaning copies at most this many bytes for each that it frees.
const URGENT_COPY_RATIO: u64 = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    /// A write lacks space.
    Urgent,
    /// The user asked for all dead data to go.
    Thorough,
}

/// What was there when reclaiming began. Later writes do not add to the work.
struct Goal {
    effort: Effort,
    purge: Purge,
    old_blocks: FxHashSet<BlockName>,
}

impl Engine {
    /// Returns once all that was dead at the call is gone, and the file has shrunk.
    pub(crate) fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.retire_log(&mut self.writer.lock())?;
        self.flush_or_reclaim(0)?;
        // A file can only be cut after its last block. After a trim, new blocks take the first
        // free places; the manifest moves there last.
        self.trim()?;
        let goal = self.begin_reclaiming(&mut self.maintainer.lock(), Effort::Thorough)?;
        // The lock is taken for each step, so that writers who need a step can get theirs.
        while self.reclaim_step(&mut self.maintainer.lock(), &goal)? {}
        self.trim()?;
        self.manifest.lock().roll_over();
        self.install(|_| {})?;
        self.trim()
    }

    fn trim(&self) -> Result<()> {
        self.space().free_unused()?;
        let reserved = self.space().reserve(self.reserve(&self.view.load()).after_insert);
        self.short_of_space.store(reserved.is_err(), Relaxed);
        Ok(self.space().ssd.trim()?)
    }

    /// Gives back space until `is_enough`, and says whether it got there.
    ///
    /// Routine work is shut out meanwhile: the blocks that it takes for a while would look used.
    pub(super) fn reclaim_until(&self, mut is_enough: impl FnMut() -> bool) -> Result<bool> {
        let maintainer = &mut *self.maintainer.lock();
        self.space().free_unused()?;
        if is_enough() {
            return Ok(true);
        }
        let goal = self.begin_reclaiming(maintainer, Effort::Urgent)?;
        loop {
            let has_more = match self.reclaim_step(maintainer, &goal) {
                Err(error) if error.is_no_space() => false,
                outcome => outcome?,
            };
            if is_enough() {
                return Ok(true);
            } else if !has_more {
                return Ok(false);
            }
        }
    }

    fn begin_reclaiming(&self, maintainer: &mut Maintainer, effort: Effort) -> Result<Goal> {
        self.close_table_streams(maintainer)?;
        maintainer.moved_stream.close(self.space())?;
        maintainer.sweep = Some(self.begin_sweep(&maintainer.moved_stream, FxHashSet::default()));
        let version = self.version();
        let old_blocks = version.value_blocks.keys().copied().collect();
        Ok(Goal { effort, purge: self.purge_of(&version), old_blocks })
    }

    /// Returns false once nothing that was dead at the start is left.
    fn reclaim_step(&self, maintainer: &mut Maintainer, goal: &Goal) -> Result<bool> {
        let version = self.version();
        let is_crowded = version.level_0.len() >= LEVEL_0_RUNS[0];
        let mut job = is_crowded.then(|| maintainer.planner.level_0_job(&version));
        if job.is_none() && maintainer.sweep.is_none() {
            // With room to spare, values move first, so that the tables are merged only once.
            if goal.effort == Effort::Urgent {
                job = maintainer.planner.purge_job(&version, goal.purge);
            }
            if job.is_none() && !self.begin_copying(maintainer, goal) {
                job = maintainer.planner.purge_job(&version, goal.purge);
            }
        }
        let has_stepped = self.take_step(maintainer, version, job)?;
        if !has_stepped {
            self.repack(maintainer)?;
        }
        Ok(has_stepped)
    }

    /// Begins a sweep that empties the best wanted blocks, if any fit in the space there is.
    fn begin_copying(&self, maintainer: &mut Maintainer, goal: &Goal) -> bool {
        let copy_ratio = if goal.effort == Effort::Urgent { URGENT_COPY_RATIO } else { u64::MAX };
        let is_wanted =
            |block: &Candidate| goal.old_blocks.contains(&block.name) && block.is_worth(copy_ratio);
        let best = maintainer
            .candidates
            .iter()
            .find(|block| goal.effort == Effort::Thorough && is_wanted(block));
        let best_bytes = best.map_or(0, |best| best.copy_bytes).min(self.space().free_bytes() / 2);
        let victims =
            maintainer.take_victims(self.copy_budget(&self.version()).max(best_bytes), is_wanted);
        maintainer.sweep =
            (!victims.is_empty()).then(|| self.begin_sweep(&maintainer.moved_stream, victims));
        maintainer.sweep.is_some()
    }

    /// Packs the tables of partly dead blocks together. All other work can take more space before
    /// it frees any, so it leaves the last free blocks to this, and a full store cannot wedge.
    pub(super) fn repack(&self, maintainer: &mut Maintainer) -> Result<()> {
        self.close_table_streams(maintainer)?;
        let block_bytes = self.space().block_bytes;
        let repack = Repack {
            live_bytes: block_bytes - block_bytes / 8,
            allowance_bytes: block_bytes - 1,
            next_id: self.next_id.load(Relaxed),
        };
        loop {
            self.space().free_unused()?;
            let version = self.version();
            let Some(job) = self.repack_job(maintainer, &version, &repack) else { return Ok(()) };
            maintainer.level_streams[0].takes_last_blocks = true;
            let outcome = self.compact_step(&version, &job, &mut maintainer.level_streams[..1]);
            maintainer.level_streams[0].takes_last_blocks = false;
            outcome?;
        }
    }

    fn close_table_streams(&self, maintainer: &mut Maintainer) -> Result<()> {
        maintainer.level_streams.iter_mut().try_for_each(|stream| stream.close(self.space()))?;
        self.level_0_stream.lock().close(self.space())
    }
}

//! Chooses what to compact next. These functions only look at a version.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::sizes::{LEVEL_0_RUNS, LEVEL_RATIO, NEW_LEVEL_RATIO};
use crate::storage::BlockName;
use crate::tree::{Part, Run, Version};

pub(super) struct Job {
    /// Newest first, and next to each other in age. Each is a whole run or one table of it.
    pub(super) inputs: Vec<Arc<Run>>,
    pub(super) target: Target,
}

#[derive(Clone, Copy)]
pub(super) enum Target {
    /// The run with this id. An input that is part of it is rewritten in place.
    Run(u64),
    /// A new level, which gets this index.
    NewLevel(usize),
}

/// A wish that the tables hold nothing that was dead at some moment.
#[derive(Clone, Copy)]
pub(super) struct Purge {
    pub(super) sequence: u64,
    pub(super) now_ms: u64,
}

/// Remembers which runs are partly merged out of level 0, so that their merge goes on.
#[derive(Default)]
pub(super) struct Planner {
    draining: Vec<u64>,
}

impl Planner {
    /// What keeps level 0 short and each level a fraction of the next.
    pub(super) fn routine_job(&mut self, version: &Version) -> Option<Job> {
        let overfull =
            version.levels.windows(2).find(|pair| pair[0].bytes * LEVEL_RATIO > pair[1].bytes);
        // Pushing a level down first makes the merge of level 0 cheaper, if that can wait.
        let due_runs = if overfull.is_some() { LEVEL_0_RUNS[1] - 1 } else { LEVEL_0_RUNS[0] };
        if self.is_draining(version) || version.level_0.len() >= due_runs {
            return Some(self.level_0_job(version));
        }
        // The oldest table goes first, so that a level's blocks empty in the order they filled.
        let [upper, lower] = overfull? else { return None };
        let oldest = upper.parts.iter().min_by_key(|part| part.id())?;
        Some(table_job(upper, oldest, lower))
    }

    /// Sends all that is old enough to the bottom level, then rewrites what is dead there.
    pub(super) fn purge_job(&mut self, version: &Version, purge: Purge) -> Option<Job> {
        let is_old = |run: &Arc<Run>| run.min_sequence <= purge.sequence;
        if self.is_draining(version) || version.level_0.iter().any(is_old) {
            return Some(self.level_0_job(version));
        }
        if let Some([upper, lower]) = version.levels.windows(2).find(|pair| is_old(&pair[0])) {
            return Some(Job { inputs: vec![upper.clone()], target: Target::Run(lower.id) });
        }
        let bottom = version.levels.last()?;
        let is_stale = |part: &&Part| {
            part.summary().removals > 0 || part.summary().first_expiry_ms <= purge.now_ms
        };
        let removed =
            version.range_tombstones.iter().filter(|removed| removed.sequence <= purge.sequence);
        // Whatever a range removal hides is older than it, so it is in the bottom level by now.
        let hidden = removed.flat_map(|removed| version.parts_under(removed));
        let part = bottom.parts.iter().filter(is_stale).chain(hidden).next()?;
        Some(table_job(bottom, part, bottom))
    }

    /// Merges level 0, and any levels smaller than it, into the next level.
    pub(super) fn level_0_job(&mut self, version: &Version) -> Job {
        let is_draining = |run: &&Arc<Run>| self.draining.contains(&run.id);
        let mut inputs: Vec<_> = version.runs().filter(is_draining).cloned().collect();
        let mut index = version.levels.iter().take_while(is_draining).count();
        let is_fresh = inputs.is_empty();
        if is_fresh {
            inputs = version.level_0.clone();
        }
        let mut bytes: u64 = inputs.iter().map(|run| run.bytes).sum();
        while is_fresh
            && index + 1 < version.levels.len()
            && version.levels[index].bytes <= bytes / 2
        {
            bytes += version.levels[index].bytes;
            inputs.push(version.levels[index].clone());
            index += 1;
        }
        self.draining = inputs.iter().map(|run| run.id).collect();
        let level = version
            .levels
            .get(index)
            .filter(|level| !is_fresh || level.bytes <= NEW_LEVEL_RATIO * bytes);
        Job { inputs, target: level.map_or(Target::NewLevel(index), |level| Target::Run(level.id)) }
    }

    fn is_draining(&self, version: &Version) -> bool {
        version.runs().any(|run| self.draining.contains(&run.id))
    }
}

/// When tables are worth rewriting only to free the partly dead blocks that they lie in.
pub(super) struct Repack {
    /// A block counts if less than this much of it is live.
    pub(super) live_bytes: u64,
    /// Such blocks may waste this much in all.
    pub(super) allowance_bytes: u64,
    /// Tables from this number on stay, which bounds the work.
    pub(super) next_id: u64,
}

impl Repack {
    pub(super) fn job(
        &self,
        version: &Version,
        block_bytes: u64,
        open_blocks: &[BlockName],
    ) -> Option<Job> {
        let mut blocks: BTreeMap<BlockName, (u64, &Arc<Run>, &Part)> = BTreeMap::new();
        for (run, part) in
            version.runs().flat_map(|run| run.parts.iter().map(move |part| (run, part)))
        {
            let pieces = part.table.facts.extent.pieces(block_bytes);
            for piece in pieces
                .filter(|piece| piece.bytes < block_bytes && !open_blocks.contains(&piece.block))
            {
                blocks.entry(piece.block).or_insert((0, run, part)).0 += piece.bytes;
            }
        }
        let sparse = blocks.values().filter(|(live_bytes, _, part)| {
            *live_bytes < self.live_bytes && part.id() < self.next_id
        });
        let wasted_bytes: u64 =
            sparse.clone().map(|(live_bytes, ..)| block_bytes - live_bytes).sum();
        let (_, run, part) = sparse.min_by_key(|(live_bytes, ..)| *live_bytes)?;
        (wasted_bytes > self.allowance_bytes).then(|| table_job(run, part, run))
    }
}

fn table_job(run: &Run, part: &Part, target: &Run) -> Job {
    Job { inputs: vec![Run::new(run.id, vec![part.clone()])], target: Target::Run(target.id) }
}

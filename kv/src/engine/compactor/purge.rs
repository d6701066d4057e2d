//! Sends all tables to the bottom level, and rewrites those that have dead entries there.
//!
//! It passes over each level once, so it ends however much is written meanwhile.

use super::plan::{Inputs, MAX_PARTS};
use super::{Compactor, Job, next_run};
use crate::engine::Context;
use crate::error::Result;
use crate::key::Key;
use crate::tree::{Part, RunId, Version};

pub(in crate::engine) struct Purge {
    now_ms: u64,
    /// The level that it is passing over, or else the newest run of level 0 that it must merge.
    run: RunId,
    from: Key,
}

impl Purge {
    pub(in crate::engine) fn new(context: &Context) -> Purge {
        let newest = context.versions.view().version.runs.first().map(|run| run.id);
        Purge { now_ms: context.now_ms(), run: newest.unwrap_or(RunId::BOTTOM), from: Key::new() }
    }

    fn job_in_levels(&mut self, version: &Version) -> Option<Job> {
        for run in version.levels().iter() {
            if run.id > self.run {
                continue;
            } else if run.id < self.run {
                (self.run, self.from) = (run.id, Key::new());
            }
            let mut rest = run.parts.iter_after(&self.from);
            if run.id == RunId::BOTTOM {
                let is_stale = |part: &&Part| {
                    part.has_dead_entries(self.now_ms) || part.table.facts.hidden.bytes() > 0
                };
                return Some(Job::Rewrite(vec![(run.id, rest.find(is_stale)?.clone())]));
            } else if let Some(first) = rest.next() {
                return Some(Job::Merge(Inputs::of_parts(
                    run,
                    first,
                    MAX_PARTS,
                    next_run(version, run),
                )));
            }
        }
        None
    }
}

impl Compactor {
    /// Returns false once the purge is complete.
    pub(in crate::engine) fn purge_step(
        &mut self,
        context: &Context,
        purge: &mut Purge,
    ) -> Result<bool> {
        let version = context.versions.version();
        let is_crowded = super::Shape::of(&version).level_0_score(&context.sizes) >= 1.0;
        if is_crowded || version.level_0().last().is_some_and(|oldest| oldest.id <= purge.run) {
            // A step that lacks room frees blocks as it goes, which this version would keep.
            drop(version);
            return self.level_0_step(context, 0);
        }
        let job = purge.job_in_levels(&version);
        let Some(stop) = self.take_step(context, version, job)? else { return Ok(false) };
        purge.from = stop.max(std::mem::take(&mut purge.from));
        Ok(true)
    }
}

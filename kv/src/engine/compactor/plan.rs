//! Works out which tables one step of compaction reads.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::engine::Context;
use crate::error::Result;
use crate::key::{self, Key, Span};
use crate::range_tombstones::RangeTombstones;
use crate::tree::{Edit, Merge, Part, Run, RunId, Version};

/// The most tables of one run that a step looks at.
pub(super) const MAX_PARTS: usize = 32;

/// The most tables of the target that it looks at. Those under a range tombstone cost it nothing.
const MAX_TARGET_PARTS: usize = 512;

/// The first tables of some runs that are next to each other in age, on their way to an older run.
pub(super) struct Inputs {
    /// Newest first.
    runs: Vec<Run>,
    /// Below this key, no table of those runs was left out.
    horizon: Key,
    target: RunId,
}

/// A merge of `span` of `runs` into `target`.
pub(super) struct Plan {
    /// Newest first, with only the tables that take part. The target's come last.
    pub(super) runs: Vec<Run>,
    pub(super) span: Span,
    pub(super) range_tombstones: RangeTombstones,
    /// Keys of tables that stay in the target.
    pub(super) fences: Vec<Key>,
    /// Tables that go unread, as a range tombstone hides all of them.
    pub(super) dropped: BTreeSet<u64>,
    pub(super) target: RunId,
}

impl Inputs {
    /// The fronts of whole runs.
    pub(super) fn of_runs<'a>(
        runs: impl Iterator<Item = &'a Run> + Clone,
        target: RunId,
    ) -> Inputs {
        let left_out = runs.clone().filter_map(|run| run.parts.iter().nth(MAX_PARTS));
        let horizon = left_out.map(|part| &part.start).min().cloned();
        let front = |run: &Run| Run::of(run.id, run.parts.iter().take(MAX_PARTS).cloned());
        let horizon = horizon.unwrap_or(Span::everything().end);
        Inputs { runs: runs.map(front).collect(), horizon, target }
    }

    /// `count` tables of `run` from `first` on. The run's other tables are newer than the target
    /// and stay so.
    pub(super) fn of_parts(run: &Run, first: &Part, count: usize, target: RunId) -> Inputs {
        let parts = run.parts.iter_after(&first.start).take(count).cloned();
        Inputs { runs: vec![Run::of(run.id, parts)], horizon: Span::everything().end, target }
    }

    /// A trivial move: the first tables change level as they are, if they overlap nothing.
    pub(super) fn trivial_move(&self, context: &Context, version: &Version) -> Option<(Edit, Key)> {
        let parts = self.runs.iter().flat_map(|run| run.parts.iter().map(|part| (run.id, part)));
        let mut parts: Vec<_> = parts.collect();
        parts.sort_by_key(|(_, part)| &part.start);
        let (target, now_ms) = (version.run(self.target), context.now_ms());
        let is_bottom = version.runs_older_than(self.target).is_empty();
        let is_movable = |index: &usize| {
            let (_, part) = parts[*index];
            let next_start = parts.get(index + 1).map_or(&self.horizon, |(_, next)| &next.start);
            part.end() <= next_start.min(&self.horizon)
                && target.is_none_or(|target| !target.parts.overlaps(&part.span()))
                && !is_small(context, part)
                && !(is_bottom && part.has_dead_entries(now_ms))
        };
        let moved = &parts[..(0..parts.len()).take_while(is_movable).count()];
        let mut edit = Edit::default();
        edit.removed.extend(moved.iter().map(|&(run, part)| (run, part.clone())));
        edit.add(self.target, moved.iter().map(|&(_, part)| part.clone()));
        Some((edit, moved.last()?.1.end().clone()))
    }

    /// Adds about `step_bytes` of the target: the tables in which the inputs have a key or a
    /// range tombstone, and small ones beside them. All others stay as they are.
    pub(super) fn plan(
        self,
        context: &Context,
        version: &Version,
        step_bytes: u64,
    ) -> Result<Plan> {
        let Inputs { mut runs, horizon, target } = self;
        let tables = &context.tables;
        let range_tombstones = range_tombstones_of(context, &runs)?;
        let target_parts = version.run(target).map(|run| run.parts.clone()).unwrap_or_default();
        let is_dropped = |part: &Part| is_dropped(part, &range_tombstones, version);

        let mut rest = Span { start: Key::new(), end: horizon };
        let mut inputs = Merge::of_runs(tables, &runs, &rest)?;
        let (mut taken, mut fences, mut taken_bytes) = (Vec::<&Part>::new(), Vec::new(), 0);
        for round in 0.. {
            let tombstone = range_tombstones.first_after(&rest.start);
            let in_tombstone = tombstone.map(|it| &(&it.span.start).max(&rest.start)[..]);
            let next = [inputs.entry()?.map(|entry| entry.key), in_tombstone].into_iter().flatten();
            let Some(next) = next.min().filter(|next| **next < rest.end[..]) else { break };
            if taken_bytes >= step_bytes || round == MAX_TARGET_PARTS {
                rest.end = rest.start;
                break;
            }
            let is_taken = |taken: &[&Part], part: &Part| {
                taken.iter().rev().take(2).any(|it| it.id() == part.id())
            };
            let mut before = target_parts.last_before(&key::successor(next));
            if let Some(small) =
                before.filter(|part| is_small(context, part) && !is_taken(&taken, part))
            {
                taken.push(small);
                taken_bytes += small.bytes();
                before = target_parts.last_before(small.end());
            }
            fences.extend(
                before.filter(|part| !is_taken(&taken, part)).map(|part| part.start.clone()),
            );
            let Some(part) = target_parts.first_after(next) else { break };
            if part.start[..] <= *next {
                taken.push(part);
                taken_bytes += if is_dropped(part) { 0 } else { part.bytes() };
                rest.start = part.end().clone();
            } else {
                rest.start = part.start.clone();
            }
            inputs.start(tables, &rest)?;
        }

        runs.push(Run::of(target, taken.into_iter().cloned()));
        let parts = runs.iter().flat_map(|run| run.parts.iter());
        let dropped = parts.filter(|part| is_dropped(part)).map(Part::id).collect();
        let has_more = runs.last().is_some_and(|target| target.total().range_tombstones > 0);
        let range_tombstones =
            if has_more { range_tombstones_of(context, &runs)? } else { range_tombstones };
        let span = Span { start: Key::new(), end: rest.end };
        Ok(Plan { runs, span, range_tombstones, fences, dropped, target })
    }
}

impl Plan {
    /// Rewrites one table in its place.
    pub(super) fn of_part(context: &Context, run: RunId, part: Part) -> Result<Plan> {
        let (span, runs) = (part.span(), vec![Run::of(run, [part])]);
        let range_tombstones = range_tombstones_of(context, &runs)?;
        let (fences, dropped) = (Vec::new(), BTreeSet::new());
        Ok(Plan { runs, span, range_tombstones, fences, dropped, target: run })
    }
}

/// One that is small only when packed could fill a step by itself, which would then never get on.
fn is_small(context: &Context, part: &Part) -> bool {
    let table_bytes = context.sizes.table_bytes;
    part.bytes() < table_bytes / 4 && part.summary().weight < table_bytes / 2
}

/// A table under a range tombstone must still be read if the ledger has a stake in its keys.
fn is_dropped(part: &Part, range_tombstones: &RangeTombstones, version: &Version) -> bool {
    let span = part.span();
    let has_pointers = |run: &Run| {
        run.total().pointed_bytes > 0
            && run.parts.overlapping(&span).any(|other| other.summary().pointers > 0)
    };
    range_tombstones.containing(&part.start).is_some_and(|around| part.is_hidden_by(around))
        && !version.runs.iter().any(has_pointers)
}

fn range_tombstones_of(context: &Context, runs: &[Run]) -> Result<RangeTombstones> {
    let mut all = Vec::new();
    for run in runs.iter().filter(|run| run.total().range_tombstones > 0) {
        for part in run.parts.iter() {
            all.extend(part.range_tombstones(&context.tables)?);
        }
    }
    all.sort_by(|a, b| a.span.start.cmp(&b.span.start));
    if all.is_sorted_by(|a, b| a.span.end <= b.span.start) {
        return Ok(all.into_iter().map(Arc::new).collect());
    }
    all.sort_by_key(|tombstone| tombstone.sequence);
    let mut newest = RangeTombstones::default();
    all.into_iter().for_each(|tombstone| newest.lay_over(tombstone));
    Ok(newest)
}

//! One step of compaction: the first keys of some newer tables are merged into a level.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::FxHashSet;

use super::Engine;
use super::jobs::{Job, Target};
use super::run_writer::RunWriter;
use crate::error::Result;
use crate::key::{self, Key, Span};
use crate::storage::StreamWriter;
use crate::tree::{Merge, Part, Run, Version};
use crate::value::{Entry, Value};

/// What a step changes.
struct Outcome {
    /// The tables that were read. All their keys below `stop` are taken.
    consumed: FxHashSet<u64>,
    stop: Key,
    written: Vec<Part>,
}

impl Engine {
    pub(super) fn compact_step(
        &self,
        version: &Version,
        job: &Job,
        streams: &mut [StreamWriter],
    ) -> Result<()> {
        let mut older = version.runs();
        let (level, deeper): (_, Vec<_>) = match job.target {
            Target::Run(id) => (older.find(|run| run.id == id), older.cloned().collect()),
            Target::NewLevel(index) => (None, version.levels[index..].to_vec()),
        };
        let now_ms = self.now_ms(version);
        let outcome = match self.trivial_move(job, level, deeper.is_empty()) {
            Some(outcome) => outcome,
            None => {
                let stream = &mut streams[deeper.len().min(streams.len() - 1)];
                self.merge_step(version, job, (level, &deeper), stream, now_ms)?
            }
        };

        let level_id = level.map_or_else(|| self.new_id(), |level| level.id);
        let Outcome { consumed, stop, written } = outcome;
        tracing::debug!(read = consumed.len(), written = written.len(), "compacting tables");
        self.install(|version| {
            if let Target::NewLevel(index) = job.target {
                version.levels.insert(index, Run::new(level_id, Vec::new()));
            }
            let left_of = |part: &Part| match consumed.contains(&part.id()) {
                true if part.largest() < &stop[..] => None,
                true => Some(Part {
                    table: part.table.clone(),
                    smallest: stop.clone().max(part.smallest.clone()),
                }),
                false => Some(part.clone()),
            };
            for run in version.level_0.iter_mut().chain(&mut version.levels) {
                if run.id == level_id || job.inputs.iter().any(|input| input.id == run.id) {
                    let added = if run.id == level_id { &written[..] } else { &[] };
                    *run = Run::new(
                        run.id,
                        run.parts.iter().filter_map(left_of).chain(added.iter().cloned()).collect(),
                    );
                }
            }
            version.expiry_horizon_ms = version.expiry_horizon_ms.max(now_ms);
        })?;
        self.counts.compactions.fetch_add(1, Relaxed);
        Ok(())
    }

    /// The job's first tables, if they overlap nothing and can change level as they are.
    fn trivial_move(
        &self,
        job: &Job,
        level: Option<&Arc<Run>>,
        is_bottom: bool,
    ) -> Option<Outcome> {
        let mut parts: Vec<&Part> = job.inputs.iter().flat_map(|run| &run.parts).collect();
        parts.sort_by(|a, b| a.smallest.cmp(&b.smallest));
        let is_movable = |index: &usize| {
            let part = parts[*index];
            parts.get(index + 1).is_none_or(|next| part.largest() < &next.smallest[..])
                && level.is_none_or(|level| level.overlapping(&part.span()).is_empty())
                && part.bytes() >= self.sizes.table_bytes / 8
                && !(is_bottom && part.summary().removals > 0)
        };
        let moved = &parts[..(0..parts.len()).take_while(is_movable).count()];
        Some(Outcome {
            stop: key::successor(moved.last()?.largest()),
            consumed: moved.iter().map(|part| part.id()).collect(),
            written: moved.iter().copied().cloned().collect(),
        })
    }

    fn merge_step(
        &self,
        version: &Version,
        job: &Job,
        (level, deeper): (Option<&Arc<Run>>, &[Arc<Run>]),
        stream: &mut StreamWriter,
        now_ms: u64,
    ) -> Result<Outcome> {
        let mut runs = job.inputs.clone();
        if let Some(level) = level.filter(|level| runs.iter().all(|input| input.id != level.id)) {
            runs.push(Run::new(level.id, self.parts_to_merge(level, &hull(&runs)).to_vec()));
        }
        let span = hull(&runs);
        let keeps_removals = deeper.iter().any(|level| !level.overlapping(&span).is_empty());

        let mut merge =
            Merge::of_runs(&self.tables, runs.iter(), &version.range_tombstones, &span)?;
        let mut output = RunWriter::new(self, stream, version.flushed.sequence);
        let stop = loop {
            let Some(entry) = merge.entry()? else { break span.end };
            if output.written_bytes() >= self.sizes.step_bytes {
                break Key::from_slice(entry.key);
            }
            if entry.value.is_live(|| now_ms) {
                output.add(&entry)?;
            } else if keeps_removals {
                output.add(&Entry { value: Value::TOMBSTONE, ..entry })?;
            }
            merge.advance(&self.tables)?;
        };
        let consumed = runs.iter().flat_map(|run| &run.parts).map(Part::id).collect();
        Ok(Outcome { consumed, stop, written: output.finish()? })
    }

    /// The parts of `level` that `span` overlaps, and a small one before them, so that appends
    /// in small batches do not leave ever more small tables.
    fn parts_to_merge<'a>(&self, level: &'a Run, span: &Span) -> &'a [Part] {
        let first = level.count_below(&span.start);
        let is_small = |part: &Part| part.bytes() < self.sizes.table_bytes / 8;
        let takes_one_more = level.parts[..first].last().is_some_and(is_small);
        &level.parts[first - usize::from(takes_one_more)..first + level.overlapping(span).len()]
    }
}

/// The least span that holds all of `runs`.
fn hull(runs: &[Arc<Run>]) -> Span {
    let start = runs.iter().filter_map(|run| run.parts.first()).map(|part| &part.smallest).min();
    let largest = runs.iter().filter_map(|run| run.parts.last()).map(Part::largest).max();
    Span {
        start: start.cloned().unwrap_or_default(),
        end: key::successor(largest.unwrap_or_default()),
    }
}

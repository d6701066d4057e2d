//! Moves ingested tables from level 0 as deep as they fit, so that no merge has to rewrite them.
//!
//! A table may pass under any run that has nothing between its first and last key.

use std::sync::atomic::Ordering::Relaxed;

use super::Compactor;
use super::plan::Plan;
use super::step::Step;
use crate::engine::Context;
use crate::error::Result;
use crate::key::Key;
use crate::storage::Stream;
use crate::tree::{Edit, Part, Run, RunId, Version};

/// The most tables that one step looks at. Each may cost a read in every older run.
const MAX_PARTS: usize = 256;

/// How far sinking has got: through the runs before this one, and in it up to a key, or its end.
pub(super) struct Sunk(RunId, Option<Key>);

impl Default for Sunk {
    fn default() -> Self {
        Sunk(RunId::BOTTOM, None)
    }
}

impl Compactor {
    /// Returns false if no ingested table is left to look at.
    pub(in crate::engine) fn sink_step(&mut self, context: &Context) -> Result<bool> {
        let version = context.versions.version();
        let Sunk(last, from) = std::mem::take(&mut self.sunk);
        let is_due = |run: &&Run| {
            (run.id > last || (run.id == last && from.is_some())) && is_worth_sinking(context, run)
        };
        let run = version.level_0().iter().rfind(is_due);
        // After a failure, the rest of the run is left to merges.
        self.sunk = Sunk(run.map_or(last, |run| run.id), None);
        let Some(run) = run else { return Ok(false) };

        let mut from = from.filter(|_| run.id == last).unwrap_or_default();
        let (mut edit, mut looked_at) = (Edit::default(), 0);
        for part in run.parts.iter_after(&from.clone()).take(MAX_PARTS) {
            let mut levels = open_levels(context, &version, run, part).peekable();
            if let Some((level, Some(across))) = levels.peek()
                && outweighs(run, across)
            {
                if edit.added.is_empty() && self.split(context, &version, (*level, across), part) {
                    self.sunk.1 = Some(from);
                    return Ok(true);
                } else if !edit.added.is_empty() {
                    break;
                }
            }
            if let Some((level, _)) = levels.find(|(_, across)| across.is_none()) {
                edit.removed.push((run.id, part.clone()));
                edit.added.push((level, part.clone()));
            }
            (from, looked_at) = (part.end().clone(), looked_at + 1);
        }
        if !edit.added.is_empty() {
            context.commit(context.versions.edit(), edit)?;
            context.counts.compactions.fetch_add(1, Relaxed);
        }
        self.sunk.1 = Some(from).filter(|_| looked_at > 0);
        Ok(true)
    }

    /// Rewrites a table that reaches across `ingested` as two with a gap. Says whether it could.
    fn split(
        &mut self,
        context: &Context,
        version: &Version,
        (level, across): (RunId, &Part),
        ingested: &Part,
    ) -> bool {
        let stream = level.height().unwrap_or(0).min(Stream::LEVEL_STREAMS - 1);
        let mut step = Step::new(context, version, &mut self.streams[stream]);
        let fences = vec![ingested.start.clone()];
        Plan::of_part(context, level, across.clone())
            .and_then(|plan| step.merge(Plan { fences, ..plan }, (u64::MAX, u64::MAX)))
            .and_then(|_| step.commit())
            .inspect_err(|error| tracing::warn!(%error, "a table could not be split"))
            .is_ok()
    }
}

/// A small ingest is merged with its neighbours, as a flush is.
fn is_worth_sinking(context: &Context, run: &Run) -> bool {
    let is_ingested = |part: &Part| part.table.facts.extent.stream == Stream::INGESTED_TABLES;
    run.total().bytes >= context.sizes.table_bytes / 4
        && run.parts.first_from(&[]).is_some_and(is_ingested)
}

/// The levels that `part` of `run` could be in, from the deepest up. With each comes its table that
/// reaches across `part`, if it has one.
fn open_levels<'a>(
    context: &Context,
    version: &'a Version,
    run: &Run,
    part: &Part,
) -> impl Iterator<Item = (RunId, Option<&'a Part>)> + use<'a> {
    let span = part.span();
    let touches = |older: &&Run| older.touches(&context.tables, &span).unwrap_or(true);
    let lowest = match version.runs_older_than(run.id).iter().find(touches) {
        Some(floor) => floor.id.height().map_or(usize::MAX, |height| height + 1),
        None => 0,
    };
    let highest = version.levels().first().and_then(|top| top.id.height()).unwrap_or(0);
    (lowest..=highest).filter_map(RunId::of_level).map(move |level| {
        let next = version.run(level).and_then(|run| run.parts.first_after(&span.start));
        (level, next.filter(|next| next.start < span.end))
    })
}

/// Whether `run` has more within the keys of `across` than splitting that would write.
fn outweighs(run: &Run, across: &Part) -> bool {
    let (span, mut bytes) = (across.span(), 0);
    run.parts.overlapping(&span).any(|part| {
        bytes += part.bytes();
        bytes > across.bytes()
    })
}

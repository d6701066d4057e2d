//! Tells whether later writes have made up for a loss.

use std::sync::Arc;

use super::with_stand_ins;
use crate::error::Result;
use crate::key::{self, Direction, Span};
use crate::loss::{self, Loss};
use crate::memtable::{Memtable, ReadPoint};
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::table::{Caching, TableReader};
use crate::tree::{Merge, Version};
use crate::value::Body;

type Memtables<'a> = [(&'a Memtable, ReadPoint)];

/// Whether no key that `loss` took still has its lost entry as its newest, as far as `span` goes.
pub(in crate::engine) fn is_healed(
    tables: &TableReader,
    (memtables, version): (&Memtables<'_>, &Version),
    loss: &Loss,
    span: &Span,
) -> Result<bool> {
    let judge = |version: &Version| -> Result<bool> {
        Ok(is_removed(tables, memtables, version, loss.sequence, &loss.span.within(span))?
            || is_overwritten(tables, memtables, version, loss)?)
    };
    let mut mended = None;
    loop {
        let version = mended.as_ref().unwrap_or(version);
        match judge(version) {
            Err(error) if error.is_damage() => {
                mended = Some(with_stand_ins(tables, version)?.ok_or(error)?)
            }
            outcome => return outcome,
        }
    }
}

/// Whether range tombstones hide all of `span` up to `sequence`.
fn is_removed(
    tables: &TableReader,
    memtables: &Memtables<'_>,
    version: &Version,
    sequence: u64,
    span: &Span,
) -> Result<bool> {
    let sets = memtables.iter().map(|(_, point)| &point.range_tombstones);
    let in_memory = sets.chain([&version.listed_tombstones]).flat_map(|set| set.overlapping(span));
    let mut all: Vec<_> = in_memory.map(|tombstone| RangeTombstone::clone(tombstone)).collect();
    for run in version.runs.iter().filter(|run| run.total().range_tombstones > 0) {
        for part in run.parts.overlapping(span) {
            all.extend(part.range_tombstones(tables)?);
        }
    }
    all.retain(|tombstone| tombstone.sequence >= sequence);
    all.sort_by(|a, b| a.span.start.cmp(&b.span.start));
    let reach = all.iter().fold(&span.start, |reach, RangeTombstone { span, .. }| {
        if span.start <= *reach { reach.max(&span.end) } else { reach }
    });
    Ok(*reach >= span.end)
}

/// Whether each unnamed key has a newer entry, and no `Body::Lost` of this loss still shows.
fn is_overwritten(
    tables: &TableReader,
    memtables: &Memtables<'_>,
    version: &Version,
    loss: &Loss,
) -> Result<bool> {
    let Some(mut unnamed) = loss.unnamed.as_deref() else { return Ok(false) };
    let mut merge = Merge::new(Direction::Forward, memtables.len() + version.runs.len());
    memtables.iter().for_each(|(memtable, point)| merge.add_memtable(memtable, point));
    version.runs.iter().for_each(|run| merge.add_run(run, &loss.span, Caching::Bypass));
    // This lets the merge jump over the tables that are older than the loss.
    let older =
        RangeTombstone { span: loss.span.clone(), sequence: loss.sequence.saturating_sub(1) };
    merge.hide(&RangeTombstones::from_iter([Arc::new(older)]), u64::MAX);
    merge.start(tables, &loss.span)?;
    while let Some(entry) = merge.entry()? {
        if entry.sequence > loss.sequence {
            let found = [loss::fingerprint(key::hash(entry.key))];
            unnamed = unnamed.strip_prefix(&found).unwrap_or(unnamed);
        } else if matches!(entry.value.body, Body::Lost(_)) {
            return Ok(false);
        }
        merge.advance(tables)?;
    }
    Ok(unnamed.is_empty())
}

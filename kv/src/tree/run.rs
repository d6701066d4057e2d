//! A run: tables in key order that do not overlap.

use std::sync::Arc;

use crate::error::Result;
use crate::key::{self, Direction, Key, Span};
use crate::table::{Caching, Summary, Table, TableCursor, TableReader};
use crate::value::Entry;

/// A table from `smallest` on. Compaction raises `smallest` as it takes the front of a table, so
/// it can stop at any key and needs room for only one step.
#[derive(Clone)]
pub(crate) struct Part {
    pub(crate) table: Arc<Table>,
    pub(crate) smallest: Key,
}

impl Part {
    pub(crate) fn id(&self) -> u64 {
        self.table.facts.id
    }

    #[inline]
    pub(crate) fn largest(&self) -> &[u8] {
        &self.table.facts.largest
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.table.facts.extent.bytes
    }

    pub(crate) fn summary(&self) -> &Summary {
        &self.table.facts.summary
    }

    pub(crate) fn span(&self) -> Span {
        Span { start: self.smallest.clone(), end: key::successor(self.largest()) }
    }
}

pub(crate) struct Run {
    pub(crate) id: u64,
    pub(crate) parts: Vec<Part>,
    /// The head of each part's largest key, so that a search seldom leaves this list.
    largest_heads: Vec<u128>,
    pub(crate) bytes: u64,
    pub(crate) min_sequence: u64,
    pub(crate) max_sequence: u64,
}

impl Run {
    pub(crate) fn new(id: u64, mut parts: Vec<Part>) -> Arc<Run> {
        parts.sort_by(|a, b| a.smallest.cmp(&b.smallest));
        let summaries = || parts.iter().map(Part::summary);
        let min_sequence =
            summaries().map(|summary| summary.min_sequence).min().unwrap_or(u64::MAX);
        let max_sequence = summaries().map(|summary| summary.max_sequence).max().unwrap_or(0);
        let bytes = parts.iter().map(Part::bytes).sum();
        let largest_heads = parts.iter().map(|part| key::long_head(part.largest())).collect();
        Arc::new(Run { id, parts, largest_heads, bytes, min_sequence, max_sequence })
    }

    /// How many parts lie wholly below `key`.
    #[inline]
    pub(crate) fn count_below(&self, key: &[u8]) -> usize {
        let head = key::long_head(key);
        let below = self.largest_heads.partition_point(|other| *other < head);
        if self.largest_heads.get(below) != Some(&head) {
            return below;
        }
        below + self.parts[below..].partition_point(|part| part.largest() < key)
    }

    #[inline]
    pub(crate) fn part_for(&self, key: &[u8]) -> Option<&Part> {
        self.parts.get(self.count_below(key)).filter(|part| part.smallest[..] <= *key)
    }

    pub(crate) fn overlapping(&self, span: &Span) -> &[Part] {
        let rest = &self.parts[self.count_below(&span.start)..];
        &rest[..rest.partition_point(|part| part.smallest < span.end)]
    }

    pub(crate) fn is_in_order(&self) -> bool {
        self.parts.iter().all(|part| part.smallest[..] <= *part.largest())
            && self.parts.is_sorted_by(|a, b| a.largest() < &b.smallest[..])
    }
}

pub(crate) struct RunCursor {
    pub(super) run: Arc<Run>,
    direction: Direction,
    caching: Caching,
    part_number: usize,
    pub(super) cursor: Option<TableCursor>,
}

impl RunCursor {
    pub(crate) fn new(run: &Arc<Run>, direction: Direction, caching: Caching) -> Self {
        RunCursor { run: run.clone(), direction, caching, part_number: usize::MAX, cursor: None }
    }

    pub(crate) fn seek(&mut self, tables: &TableReader, boundary: &[u8]) -> Result<()> {
        let number = match self.direction {
            Direction::Forward => self.run.count_below(boundary),
            Direction::Backward => {
                self.run.parts.partition_point(|part| part.smallest[..] < *boundary).wrapping_sub(1)
            }
        };
        self.enter(tables, number, Some(boundary))?;
        self.leave_finished_parts(tables)
    }

    #[inline]
    pub(crate) fn advance(&mut self, tables: &TableReader) -> Result<()> {
        if let Some(cursor) = &mut self.cursor {
            cursor.advance(tables)?;
        }
        self.leave_finished_parts(tables)
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.cursor.as_ref()?.key()
    }

    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<Entry<'_>> {
        self.cursor.as_ref()?.entry()
    }

    #[inline]
    fn leave_finished_parts(&mut self, tables: &TableReader) -> Result<()> {
        while let Some(cursor) = &self.cursor {
            let is_inside = |key: &[u8]| {
                self.direction == Direction::Forward
                    || *key >= self.run.parts[self.part_number].smallest[..]
            };
            if cursor.key().is_some_and(is_inside) {
                break;
            }
            self.enter(tables, self.direction.step(self.part_number), None)?;
        }
        Ok(())
    }

    /// Seeks in part `number`, to `boundary` or else to the part's near end.
    fn enter(
        &mut self,
        tables: &TableReader,
        number: usize,
        boundary: Option<&[u8]>,
    ) -> Result<()> {
        let reusable = self.cursor.take().filter(|_| number == self.part_number);
        self.part_number = number;
        let Some(part) = self.run.parts.get(number) else { return Ok(()) };
        let mut cursor = match reusable {
            Some(cursor) => cursor,
            None => TableCursor::new(tables, &part.table, self.direction, self.caching)?,
        };
        match (self.direction, boundary) {
            (Direction::Forward, _) => {
                cursor.seek(tables, boundary.unwrap_or_default().max(&part.smallest))?
            }
            (Direction::Backward, Some(boundary)) => cursor.seek(tables, boundary)?,
            (Direction::Backward, None) => cursor.seek(tables, &key::successor(part.largest()))?,
        }
        self.cursor = Some(cursor);
        Ok(())
    }
}

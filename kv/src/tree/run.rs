//! A run: tables in key order that do not overlap.

use std::fmt;
use std::sync::Arc;

use super::Merge;
use crate::error::Result;
use crate::key::{Direction, Key, Span};
use crate::range_tombstones::RangeTombstone;
use crate::shared_tree::{Item, SharedTree, Spanning, Total};
use crate::table::{Garbage, Summary, Table, TableReader};

/// A table from `start` on. Compaction raises `start` as it takes the front of a table, so it can
/// stop at any key and needs room for only one step.
#[derive(Clone)]
pub(crate) struct Part {
    pub(crate) table: Arc<Table>,
    pub(crate) start: Key,
    /// What has expired by this time counts as garbage.
    aged_ms: u64,
}

impl Part {
    pub(crate) fn new(table: Arc<Table>, start: Key) -> Part {
        Part { table, start, aged_ms: 0 }
    }

    pub(crate) fn id(&self) -> u64 {
        self.table.facts.id
    }

    #[inline]
    pub(crate) fn end(&self) -> &Key {
        &self.table.facts.end
    }

    pub(crate) fn span(&self) -> Span {
        Span { start: self.start.clone(), end: self.end().clone() }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.table.facts.extent.bytes
    }

    #[inline]
    pub(crate) fn summary(&self) -> &Summary {
        &self.table.facts.summary
    }

    /// What is left from `key` on.
    pub(crate) fn from(&self, key: &Key) -> Option<Part> {
        (key < self.end()).then(|| Part { start: key.max(&self.start).clone(), ..self.clone() })
    }

    pub(crate) fn aged_to(&self, now_ms: u64) -> Part {
        Part { aged_ms: now_ms, ..self.clone() }
    }

    pub(crate) fn expired(&self) -> Garbage {
        let expiry = self.table.facts.expiry.as_ref();
        expiry.map(|expiry| expiry.garbage_by(self.aged_ms)).unwrap_or_default()
    }

    /// Whether it has a tombstone or an expired entry.
    pub(crate) fn has_dead_entries(&self, now_ms: u64) -> bool {
        self.summary().tombstones + self.summary().range_tombstones > 0
            || self.table.facts.expiry.as_ref().is_some_and(|expiry| expiry.first_ms <= now_ms)
    }

    /// Whether `tombstone` hides all of it.
    pub(crate) fn is_hidden_by(&self, RangeTombstone { span, sequence }: &RangeTombstone) -> bool {
        span.start <= self.start
            && *self.end() <= span.end
            && self.summary().max_sequence < *sequence
    }

    /// The first range tombstone that a walk from `boundary` meets in it.
    #[inline]
    pub(crate) fn nearest_range_tombstone(
        &self,
        tables: &TableReader,
        boundary: &[u8],
        direction: Direction,
    ) -> Result<Option<RangeTombstone>> {
        if self.summary().range_tombstones == 0 {
            return Ok(None);
        }
        let boundary = boundary.max(&self.start);
        let nearest = self.table.nearest_range_tombstone(tables, boundary, direction)?;
        Ok(nearest.and_then(|tombstone| self.share_of(tombstone)))
    }

    /// The sequence number up to which its range tombstones hide `key`, which lies in it.
    #[inline]
    pub(crate) fn hidden_through(&self, tables: &TableReader, key: &[u8]) -> Result<u64> {
        let nearest = self.nearest_range_tombstone(tables, key, Direction::Forward)?;
        Ok(nearest.filter(|next| next.span.start[..] <= *key).map_or(0, |around| around.sequence))
    }

    pub(crate) fn range_tombstones(&self, tables: &TableReader) -> Result<Vec<RangeTombstone>> {
        let all = self.table.range_tombstones(tables)?;
        Ok(all.into_iter().filter_map(|tombstone| self.share_of(tombstone)).collect())
    }

    fn share_of(&self, mut tombstone: RangeTombstone) -> Option<RangeTombstone> {
        if tombstone.span.start < self.start {
            tombstone.span.start = self.start.clone();
        }
        (!tombstone.span.is_empty()).then_some(tombstone)
    }
}

/// What the parts of a run, or of a version, add up to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RunTotal {
    pub(crate) parts: u64,
    pub(crate) bytes: u64,
    /// The keys at which the parts start and end, which the manifest lists.
    pub(crate) edge_bytes: u64,
    pub(crate) pointed_bytes: u64,
    pub(crate) range_tombstones: u64,
    pub(crate) max_sequence: u64,
    pub(crate) oldest_id: u64,
    /// What the parts hide, and what has expired in them.
    pub(crate) garbage: Garbage,
    /// The most of that in one part.
    pub(crate) most_garbage_bytes: u64,
    /// When more of it is next due.
    pub(crate) next_expiry_ms: u64,
}

impl Default for RunTotal {
    fn default() -> Self {
        RunTotal {
            parts: 0,
            bytes: 0,
            edge_bytes: 0,
            pointed_bytes: 0,
            range_tombstones: 0,
            max_sequence: 0,
            oldest_id: u64::MAX,
            garbage: Garbage::default(),
            most_garbage_bytes: 0,
            next_expiry_ms: u64::MAX,
        }
    }
}

impl Total for RunTotal {
    fn plus(self, other: Self) -> Self {
        RunTotal {
            parts: self.parts + other.parts,
            bytes: self.bytes + other.bytes,
            edge_bytes: self.edge_bytes + other.edge_bytes,
            pointed_bytes: self.pointed_bytes.saturating_add(other.pointed_bytes),
            range_tombstones: self.range_tombstones.saturating_add(other.range_tombstones),
            max_sequence: self.max_sequence.max(other.max_sequence),
            oldest_id: self.oldest_id.min(other.oldest_id),
            garbage: self.garbage.plus(other.garbage),
            most_garbage_bytes: self.most_garbage_bytes.max(other.most_garbage_bytes),
            next_expiry_ms: self.next_expiry_ms.min(other.next_expiry_ms),
        }
    }
}

impl Item for Part {
    type Total = RunTotal;

    #[inline]
    fn key(&self) -> &[u8] {
        self.end()
    }

    fn total(&self) -> RunTotal {
        let facts = &self.table.facts;
        let garbage = facts.hidden.plus(self.expired());
        let next_expiry_ms =
            facts.expiry.as_ref().and_then(|expiry| expiry.next_step_ms(self.aged_ms));
        RunTotal {
            parts: 1,
            bytes: self.bytes(),
            edge_bytes: (self.start.len() + self.end().len()) as u64,
            pointed_bytes: facts.summary.pointed_bytes,
            range_tombstones: facts.summary.range_tombstones,
            max_sequence: facts.summary.max_sequence,
            oldest_id: facts.id,
            garbage,
            most_garbage_bytes: garbage.bytes(),
            next_expiry_ms: next_expiry_ms.unwrap_or(u64::MAX),
        }
    }
}

impl Spanning for Part {
    #[inline]
    fn start(&self) -> &[u8] {
        &self.start
    }
}

/// A newer run has a greater number. The levels count up from the bottom, and level 0 follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunId(pub(crate) u64);

impl RunId {
    pub(crate) const BOTTOM: RunId = RunId(0);
    const FIRST_IN_LEVEL_0: u64 = 1 << 12;

    /// The level with `height` levels below it.
    pub(crate) fn of_level(height: usize) -> Option<RunId> {
        Some(RunId(height as u64)).filter(|id| id.0 < Self::FIRST_IN_LEVEL_0)
    }

    pub(crate) fn in_level_0(number: u64) -> RunId {
        RunId(Self::FIRST_IN_LEVEL_0 + number)
    }

    /// What `in_level_0` was given, or zero for a level.
    pub(crate) fn number(self) -> u64 {
        self.0.saturating_sub(Self::FIRST_IN_LEVEL_0)
    }

    /// `None` in level 0.
    #[inline]
    pub(crate) fn height(self) -> Option<usize> {
        (self.0 < Self::FIRST_IN_LEVEL_0).then_some(self.0 as usize)
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "run {}", self.0)
    }
}

#[derive(Clone)]
pub(crate) struct Run {
    pub(crate) id: RunId,
    pub(crate) parts: SharedTree<Part>,
}

impl Run {
    pub(crate) fn of(id: RunId, parts: impl IntoIterator<Item = Part>) -> Run {
        Run { id, parts: parts.into_iter().collect() }
    }

    #[inline]
    pub(crate) fn total(&self) -> RunTotal {
        self.parts.total()
    }

    pub(crate) fn part_where(&self, test: impl Fn(&RunTotal) -> bool) -> Option<&Part> {
        self.parts.find(test)
    }

    /// Whether it has an entry or a range tombstone in `span`, and not just a table across it.
    pub(crate) fn touches(&self, tables: &TableReader, span: &Span) -> Result<bool> {
        if Merge::of_runs(tables, std::slice::from_ref(self), span)?.entry()?.is_some() {
            return Ok(true);
        }
        for part in self.parts.overlapping(span) {
            let next = part.nearest_range_tombstone(tables, &span.start, Direction::Forward)?;
            if next.is_some_and(|next| next.span.start < span.end) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(crate) fn is_in_order(&self) -> bool {
        self.parts.iter().all(|part| part.start < *part.end())
            && self.parts.iter().is_sorted_by(|a, b| *a.end() <= b.start)
    }
}

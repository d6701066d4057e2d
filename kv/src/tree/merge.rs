//! Merges sorted sources into the newest version of each key, less what range removals hide.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Run, RunCursor};
use crate::bytes::Bytes;
use crate::error::{Error, Result};
use crate::key::{self, Direction, Key, Span};
use crate::memtable::MemtableCursor;
use crate::range_tombstones::RangeTombstones;
use crate::table::{Caching, TableReader};
use crate::value::{Body, Entry, Value};

/// A transaction's own writes. `None` is a removal; the number is an expiry time.
pub(crate) type Overlay = BTreeMap<Key, Option<(Bytes, Option<u64>)>>;

pub(crate) struct OverlayCursor {
    writes: Arc<Overlay>,
    direction: Direction,
    key: Option<Key>,
}

impl OverlayCursor {
    pub(crate) fn new(writes: Arc<Overlay>, direction: Direction) -> Self {
        OverlayCursor { writes, direction, key: None }
    }

    fn find(&self, forward_from: Bound<&[u8]>, backward_from: &[u8]) -> Option<Key> {
        let mut writes = match self.direction {
            Direction::Forward => self.writes.range::<[u8], _>((forward_from, Bound::Unbounded)),
            Direction::Backward => {
                self.writes.range::<[u8], _>((Bound::Unbounded, Bound::Excluded(backward_from)))
            }
        };
        let found =
            if self.direction == Direction::Forward { writes.next() } else { writes.next_back() };
        found.map(|(key, _)| key.clone())
    }

    fn entry(&self) -> Option<Entry<'_>> {
        let (key, write) = self.writes.get_key_value(self.key.as_ref()?)?;
        let value = write.as_ref().map_or(Value::TOMBSTONE, |(bytes, expires_ms)| Value {
            body: Body::Inline(bytes),
            expires_ms: *expires_ms,
        });
        Some(Entry { key, sequence: u64::MAX, value })
    }
}

pub(crate) enum Source {
    Overlay(OverlayCursor),
    Memtable(MemtableCursor),
    Run(RunCursor),
}

impl Source {
    #[inline]
    fn key(&self) -> Option<&[u8]> {
        match self {
            Source::Overlay(cursor) => cursor.key.as_deref(),
            Source::Memtable(cursor) => cursor.key(),
            Source::Run(cursor) => cursor.key(),
        }
    }

    #[inline(always)]
    fn entry(&self) -> Option<Entry<'_>> {
        match self {
            Source::Overlay(cursor) => cursor.entry(),
            Source::Memtable(cursor) => cursor.entry(),
            Source::Run(cursor) => cursor.entry(),
        }
    }

    fn max_sequence(&self) -> u64 {
        match self {
            Source::Overlay(_) => u64::MAX,
            Source::Memtable(cursor) => cursor.max_sequence(),
            Source::Run(cursor) => cursor.run.max_sequence,
        }
    }

    fn seek(&mut self, tables: &TableReader, boundary: &[u8]) -> Result<()> {
        match self {
            Source::Overlay(cursor) => {
                cursor.key = cursor.find(Bound::Included(boundary), boundary)
            }
            Source::Memtable(cursor) => cursor.seek(boundary),
            Source::Run(cursor) => cursor.seek(tables, boundary)?,
        }
        Ok(())
    }

    #[inline]
    fn advance(&mut self, tables: &TableReader) -> Result<()> {
        match self {
            Source::Overlay(cursor) => {
                cursor.key =
                    cursor.key.as_ref().and_then(|key| cursor.find(Bound::Excluded(key), key));
            }
            Source::Memtable(cursor) => cursor.advance(),
            Source::Run(cursor) => cursor.advance(tables)?,
        }
        Ok(())
    }

    #[cold]
    fn malformed(&self) -> Error {
        let place = match self {
            Source::Run(cursor) => format!("run {}", cursor.run.id),
            _ => "a memtable".into(),
        };
        let key = self.key().unwrap_or_default().escape_ascii();
        Error::damaged(place, format!("the entry for key \"{key}\" is malformed"))
    }
}

/// A source, and the start of its key, which decides most comparisons.
#[derive(Clone, Copy)]
struct Rank {
    head: u128,
    source: usize,
}

pub(crate) struct Merge {
    /// Newest first.
    sources: Vec<Source>,
    /// The sources that have a key, by that key and then by age.
    order: Vec<Rank>,
    direction: Direction,
    far_boundary: Key,
    /// Each list, with the highest sequence number for which its spans apply.
    removed: SmallVec<[(Arc<RangeTombstones>, u64); 4]>,
    /// How many entries and removed spans have been stepped over.
    pub(crate) steps: u64,
}

impl Merge {
    /// A merge that must [`start`](Self::start) once it has its sources and removals.
    pub(crate) fn new(direction: Direction, source_count: usize) -> Merge {
        let (sources, order, removed) =
            (Vec::with_capacity(source_count), Vec::new(), SmallVec::new());
        Merge { sources, order, direction, far_boundary: Key::new(), removed, steps: 0 }
    }

    /// A forward merge of `runs`, for background work.
    pub(crate) fn of_runs<'a>(
        tables: &TableReader,
        runs: impl Iterator<Item = &'a Arc<Run>>,
        removed: &Arc<RangeTombstones>,
        span: &Span,
    ) -> Result<Merge> {
        let mut merge = Merge::new(Direction::Forward, 0);
        runs.for_each(|run| merge.add_run(run, span, Caching::Bypass));
        merge.hide(removed, u64::MAX);
        merge.start(tables, span)?;
        Ok(merge)
    }

    /// Adds a source that is older than those before it.
    pub(crate) fn add(&mut self, source: Source) {
        self.sources.push(source);
    }

    pub(crate) fn add_run(&mut self, run: &Arc<Run>, span: &Span, caching: Caching) {
        if run.parts.get(run.count_below(&span.start)).is_some_and(|part| part.smallest < span.end)
        {
            self.add(Source::Run(RunCursor::new(run, self.direction, caching)));
        }
    }

    pub(crate) fn hide(&mut self, spans: &Arc<RangeTombstones>, max_sequence: u64) {
        if !spans.is_empty() {
            self.removed.push((spans.clone(), max_sequence));
        }
    }

    pub(crate) fn start(&mut self, tables: &TableReader, span: &Span) -> Result<()> {
        self.far_boundary = Key::from_slice(span.far(self.direction));
        for source in &mut self.sources {
            source.seek(tables, span.near(self.direction))?;
        }
        self.sort_all();
        self.skip_hidden(tables)
    }

    /// The newest version of the current key, which may be a removal. `None` at the end.
    #[inline(always)]
    pub(crate) fn entry(&self) -> Result<Option<Entry<'_>>> {
        let Some(source) = self.order.first().map(|first| &self.sources[first.source]) else {
            return Ok(None);
        };
        let entry = source.entry().ok_or_else(|| source.malformed())?;
        Ok((!self.direction.has_crossed(entry.key, &self.far_boundary)).then_some(entry))
    }

    #[inline]
    pub(crate) fn advance(&mut self, tables: &TableReader) -> Result<()> {
        self.pass_key(tables)?;
        if self.removed.is_empty() { Ok(()) } else { self.skip_hidden(tables) }
    }

    /// Steps every source that stands on the current key.
    #[inline]
    fn pass_key(&mut self, tables: &TableReader) -> Result<()> {
        self.steps += 1;
        while let Some(&first) = self.order.first() {
            let is_repeated =
                self.order.get(1).is_some_and(|second| self.compare(&first, second).is_eq());
            self.sources[first.source].advance(tables)?;
            self.sink(0);
            if !is_repeated {
                break;
            }
        }
        Ok(())
    }

    #[inline]
    fn compare(&self, a: &Rank, b: &Rank) -> Ordering {
        a.head
            .cmp(&b.head)
            .then_with(|| self.sources[a.source].key().cmp(&self.sources[b.source].key()))
    }

    /// Moves the source at `rank` back to its place among those after it.
    #[inline]
    fn sink(&mut self, mut rank: usize) {
        let source = self.order[rank].source;
        let Some(key) = self.sources[source].key() else {
            self.order.remove(rank);
            return;
        };
        let moved = Rank { head: key::long_head(key), source };
        while let Some(&next) = self.order.get(rank + 1) {
            let by_key = self.compare(&moved, &next);
            let by_key =
                if self.direction == Direction::Forward { by_key } else { by_key.reverse() };
            if by_key.then(source.cmp(&next.source)).is_lt() {
                break;
            }
            self.order[rank] = next;
            rank += 1;
        }
        self.order[rank] = moved;
    }

    fn sort_all(&mut self) {
        self.order.clear();
        self.order.extend((0..self.sources.len()).map(|source| Rank { head: 0, source }));
        (0..self.order.len()).rev().for_each(|rank| self.sink(rank));
    }

    /// A source with nothing newer than a removal jumps over it, whatever it holds there.
    fn skip_hidden(&mut self, tables: &TableReader) -> Result<()> {
        while let Some(entry) = self.entry()? {
            let hiding = self.removed.iter().filter_map(|(spans, max_sequence)| {
                spans
                    .hiding(entry.key, entry.sequence)
                    .filter(|removed| removed.sequence <= *max_sequence)
            });
            let Some(removed) = hiding.max_by_key(|removed| removed.sequence) else { break };
            let (boundary, sequence) =
                (Key::from_slice(removed.span.far(self.direction)), removed.sequence);
            self.pass_key(tables)?;
            let mut jumped = false;
            for source in self.sources.iter_mut().filter(|source| source.max_sequence() <= sequence)
            {
                if source.key().is_some_and(|key| !self.direction.has_crossed(key, &boundary)) {
                    source.seek(tables, &boundary)?;
                    jumped = true;
                }
            }
            if jumped {
                self.sort_all();
            }
        }
        Ok(())
    }
}

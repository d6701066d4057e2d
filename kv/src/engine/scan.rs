//! Scans: the live entries of a span at one moment, from either end.
//!
//! Each end takes rows from its merge in batches, so that the cache misses of large values overlap.

use std::ops::Range;
use std::sync::Arc;

use super::{Engine, ReadView, View};
use crate::bytes::Bytes;
use crate::error::{Error, Result};
use crate::key::{Direction, Key, Span};
use crate::prefetch::prefetch_bytes;
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::table::Caching;
use crate::tree::{Merge, Overlay, OverlayCursor, Source};
use crate::value::{Body, Pointer};

/// The first row comes alone, as many scans want no more. Batches then grow by this factor.
const BATCH_GROWTH: usize = 4;
const MAX_BATCH_ROWS: usize = 16;

/// A scan that steps over this many dead keys in a row notes the span for later scans.
const SKIP_HINT_STEPS: u64 = 24;

/// A seek, and its share of the merge after it, cost about this many probes of a filter.
const PROBES_PER_SEEK: u64 = 24;

/// What a transaction has written, laid over its snapshot.
#[derive(Clone, Default)]
pub(crate) struct OwnWrites {
    pub(crate) keys: Arc<Overlay>,
    pub(crate) range_tombstones: Arc<RangeTombstones>,
}

impl OwnWrites {
    /// Sets a value and its expiry, or a tombstone.
    pub(crate) fn put(&mut self, key: Key, write: Option<(&[u8], Option<u64>)>) {
        let write = write.map(|(value, expires_ms)| (value.into(), expires_ms));
        Arc::make_mut(&mut self.keys).insert(key, write);
    }

    pub(crate) fn remove_span(&mut self, span: Span) {
        if !span.is_empty() {
            let keys = Arc::make_mut(&mut self.keys);
            keys.extract_if(&span.start..&span.end, |_, _| true).for_each(drop);
            // This hides all of the snapshot, but none of the transaction's own keys.
            let tombstone = RangeTombstone { span, sequence: u64::MAX - 1 };
            self.range_tombstones = Arc::new(self.range_tombstones.with([tombstone]));
        }
    }

    /// The value of `key`, if these writes decide it.
    pub(crate) fn get(&self, key: &[u8], now_ms: u64) -> Option<Option<Bytes>> {
        let Some(own) = self.keys.get(key) else {
            return self.range_tombstones.hiding(key, 0).map(|_| None);
        };
        let live = own.as_ref().filter(|(_, at_ms)| at_ms.is_none_or(|at_ms| at_ms > now_ms));
        Some(live.map(|(value, _)| value.clone()))
    }
}

/// A live entry.
pub(crate) struct Row<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) sequence: u64,
    pub(crate) expires_ms: Option<u64>,
    body: Body<'a>,
    read_view: &'a ReadView,
}

impl Row<'_> {
    #[inline]
    pub(crate) fn value(&self, engine: &Engine) -> Result<Bytes> {
        engine.value(&self.read_view.view, self.body)
    }
}

pub(crate) struct Scan {
    read_view: ReadView,
    own_writes: Option<OwnWrites>,
    /// The keys that neither end had yielded when it last took a batch.
    span: Span,
    /// Forward, then backward. Each is set up when first used.
    ends: [Option<End>; 2],
    is_over: bool,
    pub(crate) wants_values: bool,
    pub(crate) caching: Caching,
}

struct End {
    merge: Merge,
    direction: Direction,
    /// The batch, and how many of its rows were yielded.
    rows: Vec<BatchRow>,
    yielded: usize,
    /// The keys and small values of the batch.
    bytes: Vec<u8>,
    /// What ended the batch early. It is reported after the rows before it.
    failure: Option<Error>,
}

struct BatchRow {
    key: Range<usize>,
    /// A small value follows its key, up to here.
    end: usize,
    pointer: Option<Pointer>,
    /// The addresses of a large value that is mapped and wanted; else empty.
    place: Range<usize>,
    sequence: u64,
    expires_ms: Option<u64>,
}

impl Scan {
    pub(crate) fn new(read_view: ReadView, span: Span, own_writes: Option<OwnWrites>) -> Scan {
        let (ends, is_over) = ([None, None], span.is_empty());
        Scan {
            read_view,
            own_writes,
            span,
            ends,
            is_over,
            wants_values: true,
            caching: Caching::Use,
        }
    }

    /// The keys that neither end has yielded.
    pub(crate) fn remaining(&self) -> Span {
        let mut span = self.span.clone();
        self.ends.iter().flatten().for_each(|end| end.take_yielded_from(&mut span));
        if self.is_over {
            span.start = span.end.clone();
        }
        span
    }

    /// After an error or the last row, the scan is over at both ends.
    #[inline]
    pub(crate) fn next(
        &mut self,
        engine: &Engine,
        direction: Direction,
    ) -> Result<Option<Row<'_>>> {
        let side = usize::from(direction == Direction::Backward);
        if !self.is_over && self.ends[side].as_ref().is_none_or(|end| end.yielded == end.rows.len())
        {
            self.take_batch(engine, direction, side).inspect_err(|_| self.is_over = true)?;
        }
        let [forward, backward] = &mut self.ends;
        let (end, other) = if side == 0 { (forward, backward) } else { (backward, forward) };
        let Some(end) = end.as_mut().filter(|_| !self.is_over) else { return Ok(None) };
        let has_met = |row: &BatchRow| {
            let (key, met) = (&end.bytes[row.key.clone()], other.as_ref().and_then(End::last_key));
            met.is_some_and(|met| if side == 0 { key >= met } else { key <= met })
        };
        let Some(row) = end.rows.get(end.yielded).filter(|row| !has_met(row)) else {
            self.is_over = true;
            return Ok(None);
        };
        end.yielded += 1;
        if let Some(next) = end.rows.get(end.yielded).filter(|next| !next.place.is_empty()) {
            prefetch_bytes(next.place.start, next.place.len());
        }
        Ok(Some(Row {
            key: &end.bytes[row.key.clone()],
            sequence: row.sequence,
            expires_ms: row.expires_ms,
            body: row.pointer.map_or(Body::Inline(&end.bytes[row.key.end..row.end]), Body::Pointer),
            read_view: &self.read_view,
        }))
    }

    fn take_batch(&mut self, engine: &Engine, direction: Direction, side: usize) -> Result<()> {
        let end = match &mut self.ends[side] {
            Some(end) => end,
            None => {
                let merge = self.open_merge(engine, direction)?;
                let (rows, bytes) = (Vec::new(), Vec::new());
                self.ends[side].insert(End {
                    merge,
                    direction,
                    rows,
                    yielded: 0,
                    bytes,
                    failure: None,
                })
            }
        };
        end.take_yielded_from(&mut self.span);
        let wanted_rows = (end.rows.len() * BATCH_GROWTH).clamp(1, MAX_BATCH_ROWS);
        let mut is_on_row = !end.rows.is_empty();
        end.rows.clear();
        end.bytes.clear();
        end.yielded = 0;
        let noted_span = self.own_writes.is_none().then_some(&self.span);
        while end.rows.len() < wanted_rows && end.failure.is_none() {
            match end.take_row(engine, &self.read_view, is_on_row, noted_span) {
                Ok(true) => is_on_row = true,
                Ok(false) => break,
                Err(error) => end.failure = Some(error),
            }
        }
        if self.wants_values {
            end.prefetch_pages(engine, &self.read_view.view);
        }
        end.failure.take_if(|_| end.rows.is_empty()).map_or(Ok(()), Err)
    }

    fn open_merge(&self, engine: &Engine, direction: Direction) -> Result<Merge> {
        let ReadView { view, point, now_ms } = &self.read_view;
        let mut merge =
            Merge::new(direction, 4 + view.version.level_0.len() + view.version.levels.len());
        if let Some(own) = &self.own_writes {
            merge.add(Source::Overlay(OverlayCursor::new(own.keys.clone(), direction)));
            merge.hide(&own.range_tombstones, u64::MAX);
        }
        for memtable in view.memtables() {
            memtable
                .cursors(point.sequence, direction, |cursor| merge.add(Source::Memtable(cursor)));
        }
        view.version.runs().for_each(|run| merge.add_run(run, &self.span, self.caching));
        engine.count_probes(view, PROBES_PER_SEEK);
        view.range_tombstones(point, |spans| merge.hide(spans, u64::MAX));
        let dead = engine.skip_hints.load();
        if dead.expired_by_ms <= *now_ms {
            merge.hide(&dead.spans, point.sequence);
        }
        merge.start(&engine.tables, &self.span)?;
        Ok(merge)
    }
}

impl End {
    /// The last key that the batch has yielded.
    #[inline]
    fn last_key(&self) -> Option<&[u8]> {
        Some(&self.bytes[self.rows.get(self.yielded.checked_sub(1)?)?.key.clone()])
    }

    fn take_yielded_from(&self, span: &mut Span) {
        self.last_key().into_iter().for_each(|key| span.shrink_past(key, self.direction));
    }

    /// Has the processor find the pages of the batch's large values, which is the slow part of
    /// reading them. Short loops let it search for many at once.
    fn prefetch_pages(&mut self, engine: &Engine, view: &View) {
        for row in &mut self.rows {
            row.place =
                row.pointer.and_then(|pointer| engine.locate(view, &pointer)).unwrap_or_default();
        }
        for BatchRow { place, .. } in self.rows.iter().filter(|row| !row.place.is_empty()) {
            prefetch_bytes(place.start, 1);
            prefetch_bytes(place.end - 1, 1);
        }
    }

    /// Adds the merge's next live row to the batch, if it has one. Long stretches of dead keys
    /// within `noted_span` are noted.
    #[inline]
    fn take_row(
        &mut self,
        engine: &Engine,
        read_view: &ReadView,
        is_on_row: bool,
        noted_span: Option<&Span>,
    ) -> Result<bool> {
        let (rows_before, mut saw_expiry) = (self.rows.len(), false);
        if is_on_row {
            self.merge.steps = 0;
            self.merge.advance(&engine.tables)?;
        }
        while let Some(entry) = self.merge.entry()? {
            if entry.value.is_live(|| read_view.now_ms) {
                let key = self.bytes.len()..self.bytes.len() + entry.key.len();
                self.bytes.extend_from_slice(entry.key);
                if let Body::Inline(value) = entry.value.body {
                    self.bytes.extend_from_slice(value);
                }
                let (pointer, expires_ms) = (entry.value.pointer(), entry.value.expires_ms);
                let (end, sequence) = (self.bytes.len(), entry.sequence);
                self.rows.push(BatchRow { key, end, pointer, place: 0..0, sequence, expires_ms });
                break;
            }
            saw_expiry |= entry.value.expires_ms.is_some();
            self.merge.advance(&engine.tables)?;
        }
        if self.merge.steps >= SKIP_HINT_STEPS
            && let Some(span) = noted_span
        {
            let dead = RangeTombstone {
                span: self.gap_before(rows_before, span),
                sequence: read_view.sequence(),
            };
            engine.note_skip_hint(dead, if saw_expiry { read_view.now_ms } else { 0 });
        }
        Ok(self.rows.len() > rows_before)
    }

    /// The part of `span` between the batch's row `index` and the one before, where those exist.
    #[cold]
    fn gap_before(&self, index: usize, span: &Span) -> Span {
        let mut gap = span.clone();
        for (index, direction) in
            [(index.wrapping_sub(1), self.direction), (index, self.direction.opposite())]
        {
            if let Some(row) = self.rows.get(index) {
                gap.shrink_past(&self.bytes[row.key.clone()], direction);
            }
        }
        gap
    }
}

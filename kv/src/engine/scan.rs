//! Scans: the live entries of a span at one moment, from either end.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Engine, Moment};
use crate::bytes::Bytes;
use crate::error::Result;
use crate::key::{Direction, Key, Span};
use crate::removed_spans::{RemovedSpan, RemovedSpans};
use crate::table::Caching;
use crate::tree::{Merge, Overlay, OverlayCursor, Source};
use crate::value::{Body, Pointer};

/// How many large values are on their way into the processor's cache ahead of the caller.
const PREFETCHED_ROWS: usize = 8;
const REFILL_AT_ROWS: usize = 2;

/// Once a value's page is found and its start is read, the processor fetches the rest by itself.
const PREFETCH_BYTES: u64 = 256;

/// A scan that steps over this many dead keys in a row notes the span for later scans.
const DEAD_SPAN_STEPS: u64 = 24;
const MAX_DEAD_SPANS: usize = 256;

/// A seek, and its share of the merge after it, cost about this many probes of a filter.
const PROBES_PER_SEEK: u64 = 24;

/// Spans that scans found to hold no live key. Each is as good as a range removal at the scan's
/// sequence number, so later scans jump over it, and a queue's removed head costs nothing.
#[derive(Default)]
pub(super) struct DeadSpans {
    spans: Arc<RemovedSpans>,
    /// Some of the keys were dead only because they had expired by this time.
    expired_by_ms: u64,
}

/// What a transaction has written, laid over its snapshot.
#[derive(Clone, Default)]
pub(crate) struct OwnWrites {
    pub(crate) keys: Arc<Overlay>,
    pub(crate) removed_spans: Arc<RemovedSpans>,
}

pub(crate) struct Row {
    pub(crate) key: Key,
    pub(crate) sequence: u64,
    pub(crate) expires_ms: Option<u64>,
    inline: Bytes,
    pointer: Option<Pointer>,
}

pub(crate) struct Scan {
    moment: Moment,
    own_writes: Option<OwnWrites>,
    /// The keys that neither end has yielded.
    remaining: Span,
    /// Forward, then backward. Each is set up when first used.
    ends: [Option<End>; 2],
    pub(crate) wants_values: bool,
    pub(crate) caching: Caching,
}

struct End {
    merge: Merge,
    /// The merge stands on the last row that it gave.
    is_on_row: bool,
    ahead: VecDeque<Result<Row>>,
    /// The keys that the merge has not passed.
    unvisited: Span,
}

impl Scan {
    pub(crate) fn new(moment: Moment, span: Span, own_writes: Option<OwnWrites>) -> Scan {
        Scan {
            moment,
            own_writes,
            remaining: span,
            ends: [None, None],
            wants_values: true,
            caching: Caching::Use,
        }
    }

    pub(crate) fn remaining(&self) -> &Span {
        &self.remaining
    }

    /// After an error or the last row, the scan is over at both ends.
    #[inline]
    pub(crate) fn next(&mut self, engine: &Engine, direction: Direction) -> Result<Option<Row>> {
        let row = self.next_row(engine, direction);
        match &row {
            Ok(Some(row)) => self.remaining.shrink_past(&row.key, direction),
            _ => self.remaining.start = self.remaining.end.clone(),
        }
        row
    }

    #[inline]
    pub(crate) fn value(&self, engine: &Engine, row: Row) -> Result<Bytes> {
        match row.pointer {
            Some(pointer) => engine.large_value(&self.moment.view, pointer),
            None => Ok(row.inline),
        }
    }

    #[inline]
    fn next_row(&mut self, engine: &Engine, direction: Direction) -> Result<Option<Row>> {
        if self.remaining.is_empty() {
            return Ok(None);
        }
        let side = usize::from(direction == Direction::Backward);
        if self.ends[side].is_none() {
            self.ends[side] = Some(self.open_end(engine, direction)?);
        }
        let Some(end) = &mut self.ends[side] else { return Ok(None) };
        let (moment, notes_dead_spans) = (&self.moment, self.own_writes.is_none());
        // The first row comes alone: many scans want no more.
        let looks_ahead = self.wants_values && end.is_on_row;
        let fetch = |end: &mut End| end.fetch(engine, moment, direction, notes_dead_spans);
        let row = match end.ahead.pop_front() {
            Some(row) => Some(row?),
            None => fetch(end)?,
        };
        let is_large = row.as_ref().is_some_and(|row| row.pointer.is_some());
        if looks_ahead && is_large && end.ahead.len() <= REFILL_AT_ROWS {
            let prefetched = end.ahead.len();
            while end.ahead.len() < PREFETCHED_ROWS && end.ahead.back().is_none_or(Result::is_ok) {
                let Some(next) = fetch(end).transpose() else { break };
                end.ahead.push_back(next);
            }
            // Apart from the merge, these lookups overlap.
            for row in end.ahead.range(prefetched..).flatten() {
                row.pointer.iter().for_each(|pointer| prefetch(engine, moment, pointer));
            }
        }
        Ok(row.filter(|row| !direction.has_crossed(&row.key, self.remaining.far(direction))))
    }

    fn open_end(&self, engine: &Engine, direction: Direction) -> Result<End> {
        let Moment { view, point, now_ms } = &self.moment;
        let mut merge =
            Merge::new(direction, 4 + view.version.level_0.len() + view.version.levels.len());
        if let Some(own) = &self.own_writes {
            merge.add(Source::Overlay(OverlayCursor::new(own.keys.clone(), direction)));
            merge.hide(&own.removed_spans, u64::MAX);
        }
        for memtable in view.memtables() {
            memtable
                .cursors(point.sequence, direction, |cursor| merge.add(Source::Memtable(cursor)));
        }
        view.version.runs().for_each(|run| merge.add_run(run, &self.remaining, self.caching));
        engine.count_probes(view, PROBES_PER_SEEK);
        view.removed_spans(point, |spans| merge.hide(spans, u64::MAX));
        let dead = engine.dead_spans.load();
        if dead.expired_by_ms <= *now_ms {
            merge.hide(&dead.spans, point.sequence);
        }
        merge.start(&engine.shelf, &self.remaining)?;
        Ok(End {
            merge,
            is_on_row: false,
            ahead: VecDeque::new(),
            unvisited: self.remaining.clone(),
        })
    }
}

impl End {
    /// The next live row of the merge.
    #[inline]
    fn fetch(
        &mut self,
        engine: &Engine,
        moment: &Moment,
        direction: Direction,
        notes_dead_spans: bool,
    ) -> Result<Option<Row>> {
        if self.unvisited.is_empty() {
            return Ok(None);
        }
        if std::mem::replace(&mut self.is_on_row, true) {
            self.merge.steps = 0;
            self.merge.advance(&engine.shelf)?;
        }
        let mut saw_expiry = false;
        let row = loop {
            let Some(entry) = self.merge.entry()? else { break None };
            if entry.value.is_live(|| moment.now_ms) {
                let inline = if let Body::Inline(bytes) = entry.value.body {
                    bytes.into()
                } else {
                    Bytes::default()
                };
                let (expires_ms, pointer) = (entry.value.expires_ms, entry.value.pointer());
                let key = Key::from_slice(entry.key);
                break Some(Row { key, sequence: entry.sequence, expires_ms, inline, pointer });
            }
            saw_expiry |= entry.value.expires_ms.is_some();
            self.merge.advance(&engine.shelf)?;
        };
        if self.merge.steps >= DEAD_SPAN_STEPS && notes_dead_spans {
            let mut span = self.unvisited.clone();
            if let Some(row) = &row {
                let other_way = if direction == Direction::Forward {
                    Direction::Backward
                } else {
                    Direction::Forward
                };
                span.shrink_past(&row.key, other_way);
            }
            let dead = RemovedSpan { span, sequence: moment.sequence() };
            engine.note_dead_span(dead, if saw_expiry { moment.now_ms } else { 0 });
        }
        match &row {
            Some(row) => self.unvisited.shrink_past(&row.key, direction),
            None => self.unvisited.start = self.unvisited.end.clone(),
        }
        Ok(row)
    }
}

#[inline]
fn prefetch(engine: &Engine, moment: &Moment, pointer: &Pointer) {
    let space = engine.space();
    if let Some(piece) = pointer.extent.pieces(space.block_bytes).next()
        && let Some(block) = moment.view.value_block(piece.block)
    {
        space.ssd.prefetch(block, piece.offset, piece.bytes.min(PREFETCH_BYTES) as usize);
    }
}

impl Engine {
    #[cold]
    fn note_dead_span(&self, dead: RemovedSpan, expired_by_ms: u64) {
        let old = self.dead_spans.load_full();
        let mut spans = old.spans.with([dead]);
        if spans.len() > MAX_DEAD_SPANS {
            let oldest = spans.iter().map(|dead| dead.sequence).min();
            spans.retain(|dead| Some(dead.sequence) != oldest);
        }
        // The scan may have jumped over older spans, so the new one inherits their condition.
        let expired_by_ms = expired_by_ms.max(old.expired_by_ms);
        self.dead_spans
            .compare_and_swap(&old, Arc::new(DeadSpans { spans: Arc::new(spans), expired_by_ms }));
    }
}

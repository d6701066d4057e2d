//! What scans have learnt about stretches of removed keys.
//!
//! A hint is a span that a scan found to hold no live key. It is as good as a range tombstone at
//! that scan's sequence number, so later scans jump over it, and a queue's removed head costs nothing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::range_tombstones::{RangeTombstone, RangeTombstones};

/// The hints are forgotten when they take this much memory: about those of 40,000 queues.
const MAX_BYTES: u64 = 8 << 20;

#[derive(Default)]
pub(super) struct SkipHints {
    has_any: AtomicBool,
    hints: Mutex<Hints>,
}

#[derive(Clone, Default)]
pub(super) struct Hints {
    pub(super) spans: RangeTombstones,
    pub(super) valid_from: Vantage,
}

/// Keys die without a write as time passes, and as compaction puts tombstones for expired ones.
/// So a hint holds only for a reader who sees that version and that time, or later ones.
#[derive(Clone, Copy, Default)]
pub(super) struct Vantage {
    pub(super) version_number: u64,
    pub(super) now_ms: u64,
}

impl SkipHints {
    #[inline]
    pub(super) fn for_reader(&self, reader: Vantage) -> Option<Hints> {
        let hints = self.has_any.load(Relaxed).then(|| self.hints.lock().clone())?;
        let Vantage { version_number, now_ms } = hints.valid_from;
        (version_number <= reader.version_number && now_ms <= reader.now_ms).then_some(hints)
    }

    /// `valid_from` must cover any hints that the scan jumped over. `clock_ms` is the time now.
    #[cold]
    pub(super) fn note(&self, hint: RangeTombstone, valid_from: Vantage, clock_ms: u64) {
        let mut hints = self.hints.lock();
        // After the clock has stepped back, the old hints would keep everyone from the new.
        if hints.spans.total() > MAX_BYTES || hints.valid_from.now_ms > clock_ms {
            *hints = Hints::default();
        }
        hints.spans.lay_over(hint);
        hints.valid_from.version_number =
            hints.valid_from.version_number.max(valid_from.version_number);
        hints.valid_from.now_ms = hints.valid_from.now_ms.max(valid_from.now_ms);
        self.has_any.store(true, Relaxed);
    }
}

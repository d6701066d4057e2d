//! What scans have learnt about stretches of removed keys.

use std::sync::Arc;

use super::Engine;
use crate::range_tombstones::{RangeTombstone, RangeTombstones};

const MAX_SKIP_HINTS: usize = 256;

/// Spans that scans found to hold no live key. Each is as good as a range removal at the scan's
/// sequence number, so later scans jump over it, and a queue's removed head costs nothing.
#[derive(Default)]
pub(super) struct SkipHints {
    pub(super) spans: Arc<RangeTombstones>,
    /// Some of the keys were dead only because they had expired by this time.
    pub(super) expired_by_ms: u64,
}

impl Engine {
    #[cold]
    pub(super) fn note_skip_hint(&self, dead: RangeTombstone, expired_by_ms: u64) {
        if dead.span.is_empty() {
            return;
        }
        let old = self.skip_hints.load_full();
        let mut spans = old.spans.with([dead]);
        if spans.len() > MAX_SKIP_HINTS {
            let oldest = spans.iter().map(|dead| dead.sequence).min();
            spans.retain(|dead| Some(dead.sequence) != oldest);
        }
        // The scan may have jumped over older spans, so the new one inherits their condition.
        let expired_by_ms = expired_by_ms.max(old.expired_by_ms);
        self.skip_hints
            .compare_and_swap(&old, Arc::new(SkipHints { spans: Arc::new(spans), expired_by_ms }));
    }
}

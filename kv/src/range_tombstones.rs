//! Range tombstones: each stands for the removal of all keys in a span.

use std::sync::Arc;

use crate::key::{Key, Span};
use crate::shared_tree::{Item, SharedTree, Spanning};

/// Hides every entry in `span` whose sequence number is `sequence` or less.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RangeTombstone {
    pub(crate) span: Span,
    pub(crate) sequence: u64,
}

/// Tombstones that do not overlap. Their total is the memory that they take.
pub(crate) type RangeTombstones = SharedTree<Arc<RangeTombstone>>;

/// What a tombstone takes in memory beside its keys.
const OVERHEAD_BYTES: u64 = 160;

impl Item for Arc<RangeTombstone> {
    type Total = u64;

    #[inline]
    fn key(&self) -> &[u8] {
        &self.span.end
    }

    fn total(&self) -> u64 {
        (self.span.start.len() + self.span.end.len()) as u64 + OVERHEAD_BYTES
    }
}

impl Spanning for Arc<RangeTombstone> {
    #[inline]
    fn start(&self) -> &[u8] {
        &self.span.start
    }
}

impl RangeTombstones {
    /// Whether version `sequence` of `key` is hidden.
    #[inline]
    pub(crate) fn hides(&self, key: &[u8], sequence: u64) -> bool {
        self.containing(key).is_some_and(|tombstone| sequence <= tombstone.sequence)
    }

    /// Adds `newer`, and cuts its span out of those that are there.
    pub(crate) fn lay_over(&mut self, newer: RangeTombstone) {
        let span = &newer.span;
        if span.is_empty() {
            return;
        }
        while let Some(old) = self.first_after(&span.start).filter(|old| old.span.start < span.end)
        {
            let old = old.clone();
            self.remove(&old.span.end);
            let rests = [(&old.span.start, &span.start), (&span.end, &old.span.end)];
            for (start, end) in rests.into_iter().filter(|(start, end)| start < end) {
                let span = Span { start: Key::clone(start), end: Key::clone(end) };
                self.insert(Arc::new(RangeTombstone { span, sequence: old.sequence }));
            }
        }
        self.insert(Arc::new(newer));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded(256))]
        #[test]
        fn each_key_has_the_number_of_its_last_removal(
            layers in prop::collection::vec(prop::collection::vec((0..20u8, 1..8u8), 0..5), 0..5)
        ) {
            let (mut spans, mut expected, mut sequence) = (RangeTombstones::default(), [None; 30], 0);
            for (start, length) in layers.into_iter().flatten() {
                sequence += 1;
                expected[start.into()..(start + length).into()].fill(Some(sequence));
                let [start, end] = [start, start + length].map(|byte| Key::from_slice(&[byte]));
                spans.lay_over(RangeTombstone { span: Span { start, end }, sequence });
            }
            for (key, expected) in (0u8..).zip(expected) {
                prop_assert_eq!(spans.containing(&[key]).map(|found| found.sequence), expected);
            }
            prop_assert!(spans.iter().is_sorted_by(|a, b| a.span.end <= b.span.start));
        }
    }
}

//! Ranges of keys that were removed, each with the sequence number of its removal.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::key::{Key, Span};

/// Hides every entry in `span` whose sequence number is `sequence` or less.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RangeTombstone {
    pub(crate) span: Span,
    pub(crate) sequence: u64,
}

/// Sorted spans that do not overlap.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RangeTombstones(Vec<Arc<RangeTombstone>>);

impl RangeTombstones {
    /// `None` unless the spans are sorted, disjoint and not empty.
    pub(crate) fn from_sorted(spans: Vec<RangeTombstone>) -> Option<Self> {
        let sound = spans.iter().all(|removed| !removed.span.is_empty())
            && spans.is_sorted_by(|a, b| a.span.end <= b.span.start);
        sound.then(|| RangeTombstones(spans.into_iter().map(Arc::new).collect()))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &RangeTombstone> {
        self.0.iter().map(|removed| &**removed)
    }

    pub(crate) fn retain(&mut self, mut keep: impl FnMut(&RangeTombstone) -> bool) {
        self.0.retain(|removed| keep(removed));
    }

    /// The span that hides version `sequence` of `key`.
    #[inline]
    pub(crate) fn hiding(&self, key: &[u8], sequence: u64) -> Option<&RangeTombstone> {
        let removed = self.0.get(self.0.partition_point(|removed| removed.span.end[..] <= *key))?;
        (removed.span.start[..] <= *key && sequence <= removed.sequence).then_some(removed)
    }

    /// These spans with `newer` laid over them, in order.
    #[must_use]
    pub(crate) fn with(&self, newer: impl IntoIterator<Item = RangeTombstone>) -> RangeTombstones {
        let mut layer: BTreeMap<Key, RangeTombstone> = BTreeMap::new();
        for removed in newer {
            lay_over(&mut layer, removed);
        }
        let mut merged = Vec::with_capacity(self.0.len() + 2 * layer.len());
        let mut older = self.0.iter().cloned();
        let mut next = older.next();
        for removed in layer.into_values() {
            while let Some(old) = next.take_if(|old| old.span.start < removed.span.end) {
                if old.span.end <= removed.span.start {
                    merged.push(old);
                    next = older.next();
                    continue;
                }
                merged.extend(old.before(&removed.span.start).map(Arc::new));
                next = old.from(&removed.span.end).map(Arc::new).or_else(|| older.next());
            }
            merged.push(Arc::new(removed));
        }
        merged.extend(next.into_iter().chain(older));
        RangeTombstones(merged)
    }
}

impl RangeTombstone {
    fn before(&self, end: &Key) -> Option<RangeTombstone> {
        let span = || Span { start: self.span.start.clone(), end: end.min(&self.span.end).clone() };
        (self.span.start < *end).then(|| RangeTombstone { span: span(), sequence: self.sequence })
    }

    fn from(&self, start: &Key) -> Option<RangeTombstone> {
        let span =
            || Span { start: start.max(&self.span.start).clone(), end: self.span.end.clone() };
        (*start < self.span.end).then(|| RangeTombstone { span: span(), sequence: self.sequence })
    }
}

/// `layer` is keyed by each span's start.
fn lay_over(layer: &mut BTreeMap<Key, RangeTombstone>, removed: RangeTombstone) {
    let Span { start, end } = &removed.span;
    let before_end = layer.range::<Key, _>(..end).rev().map(|(_, old)| old);
    let overlapped: Vec<_> = before_end.take_while(|old| old.span.end > *start).cloned().collect();
    for old in overlapped {
        layer.remove(&old.span.start);
        let rest = [old.before(start), old.from(end)].into_iter().flatten();
        layer.extend(rest.map(|part| (part.span.start.clone(), part)));
    }
    layer.insert(start.clone(), removed);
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
            for layer in layers {
                spans = spans.with(layer.into_iter().map(|(start, length)| {
                    sequence += 1;
                    expected[start.into()..(start + length).into()].fill(Some(sequence));
                    let [start, end] = [start, start + length].map(|byte| Key::from_slice(&[byte]));
                    RangeTombstone { span: Span { start, end }, sequence }
                }));
            }
            for (key, expected) in (0u8..).zip(expected) {
                prop_assert_eq!(spans.hiding(&[key], 0).map(|removed| removed.sequence), expected);
            }
            prop_assert!(RangeTombstones::from_sorted(spans.iter().cloned().collect()).is_some());
        }
    }
}

//! Ranges of keys, as callers write them.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use crate::key::Span;
use crate::watch::KeySpan;

/// Any range of anything that is `AsRef<[u8]>`: `"a".."m"`, `key..`, `..=b"z"`, `..`, or a pair of
/// [`Bound`]s. A range that ends before it starts is empty.
pub trait KeyRange: Sealed {}

/// Cannot be named outside the crate, so `KeyRange` can change.
pub trait Sealed {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>);
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> KeyRange for $range {}

        impl<K: AsRef<[u8]>> Sealed for $range {
            fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
                (self.start_bound().map(K::as_ref), self.end_bound().map(K::as_ref))
            }
        }
    )*};
}

key_ranges!(
    Range<K>,
    RangeInclusive<K>,
    RangeFrom<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);

impl KeyRange for RangeFull {}

impl Sealed for RangeFull {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

impl KeyRange for KeySpan {}

impl Sealed for KeySpan {
    fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        (Bound::Included(self.start()), self.end().map_or(Bound::Unbounded, Bound::Excluded))
    }
}

pub(super) fn span(keyspace: u32, range: &impl KeyRange) -> Span {
    let (start, end) = range.bounds();
    Span::of_bounds(keyspace, start, end)
}

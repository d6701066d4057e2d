//! Prefixes and ranges of typed keys.

use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

use super::key::{AsKey, Encode, Key};
use crate::api::{KeyRange, Keyspace};
use crate::key::Span;
use crate::watch::KeySpan;

/// The leading fields of a key of type `K`: `()` for none, the first by itself, or a tuple of some
/// or all. For a `(u32, String, u64)`, these are `7`, `(7, "ada")` and `(7, "ada", 1815)`.
///
/// Fields match whole. The exception is a string or `Vec<u8>` that ends the key: as a prefix, it
/// matches all that start with it.
#[diagnostic::on_unimplemented(message = "`{Self}` is not the start of a key of type `{K}`")]
pub trait KeyPrefix<K>: EncodePrefix<K> {}

/// Any range whose ends are a [`KeyPrefix`], or `..`, or a [`KeySpan`].
///
/// An end that lacks some fields stands for all keys that start with it. So `3..=5` holds every
/// `(u32, String)` whose number is 3, 4 or 5.
#[diagnostic::on_unimplemented(message = "`{Self}` is not a range of keys of type `{K}`")]
pub trait TableRange<K>: ToBounds<K> {}

/// Cannot be named outside the crate.
pub trait EncodePrefix<K> {
    /// Says whether this is a whole key.
    fn encode_prefix(&self, out: &mut Vec<u8>) -> bool;
}

/// Cannot be named outside the crate.
pub trait ToBounds<K> {
    fn to_bounds(&self) -> (Bound<Encoded>, Bound<Encoded>);
}

/// A prefix in its stored form.
pub struct Encoded {
    pub(super) bytes: Vec<u8>,
    is_whole_key: bool,
}

impl Encoded {
    pub(super) fn of<K>(prefix: &impl KeyPrefix<K>) -> Encoded {
        let mut bytes = Vec::new();
        Encoded { is_whole_key: prefix.encode_prefix(&mut bytes), bytes }
    }

    /// The keys that it stands for as the end of a range.
    pub(super) fn span(&self, keyspace: u32) -> Span {
        let key = Bound::Included(&self.bytes[..]);
        match self.is_whole_key {
            true => Span::of_bounds(keyspace, key, key),
            false => Span::of_prefix(keyspace, &self.bytes),
        }
    }
}

pub(super) fn prefix_span<K>(keyspace: &Keyspace, prefix: &impl KeyPrefix<K>) -> Span {
    keyspace.prefix_span(&Encoded::of(prefix).bytes)
}

pub(super) fn range_span<K>(keyspace: &Keyspace, range: &impl TableRange<K>) -> Span {
    let ((start, end), all) = (range.to_bounds(), keyspace.range_span(&..));
    let keyspace = keyspace.state.id;
    let start = match start {
        Bound::Included(prefix) => prefix.span(keyspace).start,
        Bound::Excluded(prefix) => prefix.span(keyspace).end,
        Bound::Unbounded => all.start,
    };
    let end = match end {
        Bound::Included(prefix) => prefix.span(keyspace).end,
        Bound::Excluded(prefix) => prefix.span(keyspace).start,
        Bound::Unbounded => all.end,
    };
    Span { start, end }
}

impl<K> KeyPrefix<K> for () {}

impl<K> EncodePrefix<K> for () {
    fn encode_prefix(&self, _: &mut Vec<u8>) -> bool {
        false
    }
}

impl<K, T: KeyPrefix<K> + ?Sized> KeyPrefix<K> for &T {}

impl<K, T: KeyPrefix<K> + ?Sized> EncodePrefix<K> for &T {
    fn encode_prefix(&self, out: &mut Vec<u8>) -> bool {
        T::encode_prefix(self, out)
    }
}

macro_rules! first_fields {
    ($($form:ty $(where const $length:ident)?),*) => {$(
        impl<K: Key $(, const $length: usize)?> KeyPrefix<K> for $form where Self: AsKey<K::First> {}

        impl<K: Key $(, const $length: usize)?> EncodePrefix<K> for $form
        where
            Self: AsKey<K::First>,
        {
            fn encode_prefix(&self, out: &mut Vec<u8>) -> bool {
                Encode::<K::First>::encode(self, out, K::FIELDS == 1);
                K::FIELDS == 1
            }
        }
    )*};
}

first_fields!(u8, u16, u32, u64, u128, i8, i16, i32, i64, i128, bool);
first_fields!(str, String, [u8], Vec<u8>, [u8; N] where const N);

/// The tuple of the fields in brackets is a prefix of each key that has those and some of the rest.
macro_rules! leading_fields {
    ([$($field:ident $form:ident),*] [$($more:ident)*] $is_whole:literal $next:ident $($rest:ident)*) => {
        leading_fields!([$($field $form),*] [$($more)*] $is_whole);
        leading_fields!([$($field $form),*] [$($more)* $next] false $($rest)*);
    };
    ([$($field:ident $form:ident),*] [$($more:ident)*] $is_whole:literal) => {
        impl<$($field, $form: AsKey<$field>,)* $($more),*> KeyPrefix<($($field,)* $($more,)*)>
            for ($($form,)*)
        {
        }

        impl<$($field, $form: AsKey<$field>,)* $($more),*> EncodePrefix<($($field,)* $($more,)*)>
            for ($($form,)*)
        {
            fn encode_prefix(&self, out: &mut Vec<u8>) -> bool {
                Encode::<($($field,)*)>::encode(self, out, $is_whole);
                $is_whole
            }
        }
    };
}

leading_fields!([A P] [] true B C D E F);
leading_fields!([A P, B Q] [] true C D E F);
leading_fields!([A P, B Q, C R] [] true D E F);
leading_fields!([A P, B Q, C R, D S] [] true E F);
leading_fields!([A P, B Q, C R, D S, E T] [] true F);
leading_fields!([A P, B Q, C R, D S, E T, F U] [] true);

macro_rules! ranges {
    ($($range:ty),*) => {$(
        impl<K, P: KeyPrefix<K>> TableRange<K> for $range {}

        impl<K, P: KeyPrefix<K>> ToBounds<K> for $range {
            fn to_bounds(&self) -> (Bound<Encoded>, Bound<Encoded>) {
                let encode = |prefix: &P| Encoded::of(prefix);
                (self.start_bound().map(encode), self.end_bound().map(encode))
            }
        }
    )*};
}

ranges!(
    Range<P>,
    RangeInclusive<P>,
    RangeFrom<P>,
    RangeTo<P>,
    RangeToInclusive<P>,
    (Bound<P>, Bound<P>)
);

macro_rules! untyped_ranges {
    ($($range:ty),*) => {$(
        impl<K> TableRange<K> for $range {}

        impl<K> ToBounds<K> for $range {
            fn to_bounds(&self) -> (Bound<Encoded>, Bound<Encoded>) {
                untyped_bounds(self)
            }
        }
    )*};
}

untyped_ranges!(RangeFull, KeySpan);

fn untyped_bounds(range: &impl KeyRange) -> (Bound<Encoded>, Bound<Encoded>) {
    let whole_key = |bytes: &[u8]| Encoded { bytes: bytes.to_vec(), is_whole_key: true };
    let (start, end) = range.bounds();
    (start.map(whole_key), end.map(whole_key))
}

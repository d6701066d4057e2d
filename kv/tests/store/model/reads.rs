//! The reads that keyspaces, snapshots and transactions share give what the model does.

use std::collections::VecDeque;
use std::ops::Bound::{Included, Unbounded};
use std::ops::RangeBounds;

use flashblox_kv::{Bytes, Iter};

use super::steps::{Bounds, Key};
use crate::common::{Pairs, pairs};

/// `$reader`, given `$keyspace` if it takes one, holds `$expected`. `$probe` is one more key to try.
macro_rules! check_reads {
    ($expected:expr, $probe:expr, $reader:expr $(, $keyspace:expr)?) => {{
        let (expected, probe): (crate::common::Pairs, &Key) = ($expected, $probe);
        let (first, last) = (expected.first().cloned(), expected.last().cloned());
        assert_eq!($reader.len($($keyspace)?).unwrap(), expected.len() as u64);
        assert_eq!($reader.is_empty($($keyspace)?).unwrap(), expected.is_empty());
        assert_eq!($reader.first_key_value($($keyspace)?).unwrap().map(reads::owned), first);
        assert_eq!($reader.last_key_value($($keyspace)?).unwrap().map(reads::owned), last);

        let keys = || expected.iter().rev().step_by(11).map(|(key, _)| key).chain([probe]);
        let values = $reader.get_many($($keyspace,)? keys()).unwrap();
        assert_eq!(values.len(), keys().count());
        for (key, value) in keys().zip(values) {
            let entry = expected.iter().find(|(other, _)| other == key);
            assert_eq!(value.as_deref(), entry.map(|(_, value)| &value[..]));
            assert_eq!($reader.contains_key($($keyspace,)? key).unwrap(), entry.is_some());
        }
    }};
}

pub(super) use check_reads;

pub(super) fn owned((key, value): (Bytes, Bytes)) -> (Vec<u8>, Vec<u8>) {
    (key.into(), value.into())
}

/// The bits of `ends` say from which end each entry is taken.
pub(super) fn from_both_ends(iter: &mut Iter, ends: u64) -> Pairs {
    let (mut front, mut back) = (Vec::new(), VecDeque::new());
    for turn in 0.. {
        let is_back = ends >> (turn % 64) & 1 == 1;
        let Some(entry) = (if is_back { iter.next_back() } else { iter.next() }) else { break };
        if is_back { back.push_front(entry) } else { front.push(entry) }
    }
    assert!(iter.next().is_none() && iter.next_back().is_none());
    pairs(front.into_iter().chain(back))
}

/// `iter` was made for `expected`. Some seeks are followed by a few steps, and some by all.
pub(super) fn check_seeks(mut iter: Iter, expected: &Pairs, targets: &[(Key, u64)]) {
    for (target, bits) in targets {
        let is_back = bits & 1 == 1;
        let wanted: Bounds = match is_back {
            true => (Unbounded, Included(target.clone())),
            false => (Included(target.clone()), Unbounded),
        };
        if is_back {
            iter.seek_back(target)
        } else {
            iter.seek(target)
        }
        let rest: Pairs =
            expected.iter().filter(|(key, _)| wanted.contains(key)).cloned().collect();
        if bits & 2 == 0 {
            assert_eq!(from_both_ends(&mut iter, *bits), rest);
        } else {
            assert_eq!(pairs(iter.by_ref().take(2)), rest[..rest.len().min(2)]);
        }
    }
}

//! The steps of a history, and how they are drawn.

use std::collections::BTreeMap;
use std::ops::Bound;

use proptest::collection::vec;
use proptest::prelude::*;

use crate::common::noise;

pub(super) type Key = Vec<u8>;
pub(super) type Bounds = (Bound<Key>, Bound<Key>);

#[derive(Clone, Debug)]
pub(super) struct Value {
    pub(super) seed: u8,
    pub(super) length: usize,
}

impl Value {
    /// Half of all values compress.
    pub(super) fn bytes(&self) -> Vec<u8> {
        if self.seed.is_multiple_of(2) {
            noise(self.seed.into(), self.length)
        } else {
            vec![self.seed; self.length]
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Write {
    Insert(Key, Value, Option<u64>),
    Remove(Key),
    RemoveRange(Bounds),
    RemovePrefix(Key),
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Write(usize, Write),
    /// Many keys, so that tables, levels and dead spans come about.
    Fill(usize, u8, Option<Value>),
    Batch(Vec<(usize, Write)>),
    /// Writes, with a range read after each; then a commit or a drop.
    Transaction(Vec<(usize, Write, Bounds)>, bool),
    /// Pairs with their lives, and a keyspace to replace; then a commit or a drop.
    Ingest(BTreeMap<(Key, usize), (Value, Option<u64>)>, Option<usize>, bool),
    CompareAndSwap(usize, Key, bool, Option<Value>),
    Get(usize, Key),
    /// The bits say from which end each entry is taken.
    Scan(usize, Bounds, u64),
    /// Seeks in a range. The bits say which way, and how far each is followed.
    Seek(usize, Bounds, Vec<(Key, u64)>),
    Update(usize, Key, Option<Value>),
    Watch(usize, Key),
    Clear(usize),
    DropKeyspace(usize),
    SetCompression(usize, bool),
    TakeSnapshot,
    Sleep(u64),
    Sync,
    Compact,
    Reopen,
    Checkpoint,
}

fn key() -> impl Strategy<Value = Key> {
    let short = vec(prop_oneof![Just(0), Just(1), Just(b'k'), Just(0xff), 0..40u8], 0..3);
    // Some keys agree for longer than the heads that the memtable and tables compare first.
    (short, prop::bool::weighted(0.15))
        .prop_map(|(key, long)| if long { [vec![b'k'; 30], key].concat() } else { key })
}

fn value() -> impl Strategy<Value = Value> {
    let length = prop_oneof![8 => 0..40usize, 2 => 254..258usize, 6 => 300..1500usize, 1 => 4000..20_000usize];
    (any::<u8>(), length).prop_map(|(seed, length)| Value { seed, length })
}

fn bounds() -> impl Strategy<Value = Bounds> {
    let bound = || prop_oneof![1 => Just(Bound::Unbounded), 3 => key().prop_map(Bound::Included), 3 => key().prop_map(Bound::Excluded)];
    (bound(), bound())
}

fn write() -> impl Strategy<Value = Write> {
    let ttl_ms = prop::option::weighted(0.2, 0..8000u64);
    prop_oneof![
        24 => (key(), value(), ttl_ms).prop_map(|(key, value, ttl_ms)| Write::Insert(key, value, ttl_ms)),
        6 => key().prop_map(Write::Remove),
        1 => bounds().prop_map(Write::RemoveRange),
        1 => key().prop_map(Write::RemovePrefix),
    ]
}

pub(super) fn step() -> impl Strategy<Value = Step> {
    let space = || prop_oneof![3 => Just(0), 1 => Just(1), 1 => Just(2usize)];
    let maybe_value = || prop::option::weighted(0.75, value());
    prop_oneof![
        120 => (space(), write()).prop_map(|(space, write)| Step::Write(space, write)),
        20 => (space(), 0..40u8, maybe_value()).prop_map(|(space, first, value)| Step::Fill(space, first, value)),
        16 => vec((space(), write()), 0..12).prop_map(Step::Batch),
        10 => (vec((space(), write(), bounds()), 0..6), prop::bool::weighted(0.8))
            .prop_map(|(writes, commits)| Step::Transaction(writes, commits)),
        8 => (space(), key(), any::<bool>(), maybe_value())
            .prop_map(|(space, key, right, new)| Step::CompareAndSwap(space, key, right, new)),
        30 => (space(), key()).prop_map(|(space, key)| Step::Get(space, key)),
        30 => (space(), bounds(), prop_oneof![Just(0), Just(u64::MAX), any::<u64>()])
            .prop_map(|(space, bounds, ends)| Step::Scan(space, bounds, ends)),
        8 => (
            prop::collection::btree_map((key(), space()), (value(), prop::option::weighted(0.1, 0..8000u64)), 0..40),
            prop::option::weighted(0.15, space()),
            prop::bool::weighted(0.9),
        ).prop_map(|(pairs, replaced, commits)| Step::Ingest(pairs, replaced, commits)),
        1 => space().prop_map(Step::Clear),
        1 => (1..3usize).prop_map(Step::DropKeyspace),
        8 => (space(), bounds(), vec((key(), any::<u64>()), 1..5))
            .prop_map(|(space, bounds, targets)| Step::Seek(space, bounds, targets)),
        12 => (space(), key(), maybe_value()).prop_map(|(space, key, new)| Step::Update(space, key, new)),
        5 => (space(), key()).prop_map(|(space, prefix)| Step::Watch(space, prefix)),
        3 => (space(), any::<bool>()).prop_map(|(space, on)| Step::SetCompression(space, on)),
        5 => Just(Step::TakeSnapshot),
        12 => (0..3000u64).prop_map(Step::Sleep),
        4 => Just(Step::Sync),
        1 => Just(Step::Compact),
        3 => Just(Step::Reopen),
        1 => Just(Step::Checkpoint),
    ]
}

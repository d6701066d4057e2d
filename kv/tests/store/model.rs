//! Random histories give the same answers as a `BTreeMap`, whatever the block size and options.

use std::collections::{BTreeMap, VecDeque};
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use flashblox::Runtime;
use flashblox_kv::{Compression, Db, Error, Iter, Keyspace, KeyspaceOptions, Snapshot, Stats};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::common::{Pairs, Rig, noise, pairs};

const NAMES: [&str; 3] = ["default", "a", "b"];

type Key = Vec<u8>;
type Bounds = (Bound<Key>, Bound<Key>);

#[derive(Clone, Debug)]
struct Value {
    seed: u8,
    length: usize,
}

impl Value {
    /// Half of all values compress.
    fn bytes(&self) -> Vec<u8> {
        if self.seed.is_multiple_of(2) {
            noise(self.seed.into(), self.length)
        } else {
            vec![self.seed; self.length]
        }
    }
}

#[derive(Clone, Debug)]
enum Write {
    Insert(Key, Value, Option<u64>),
    Remove(Key),
    RemoveRange(Bounds),
    RemovePrefix(Key),
}

#[derive(Clone, Debug)]
enum Step {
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

fn step() -> impl Strategy<Value = Step> {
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
        3 => (space(), any::<bool>()).prop_map(|(space, on)| Step::SetCompression(space, on)),
        5 => Just(Step::TakeSnapshot),
        12 => (0..3000u64).prop_map(Step::Sleep),
        4 => Just(Step::Sync),
        1 => Just(Step::Compact),
        3 => Just(Step::Reopen),
        1 => Just(Step::Checkpoint),
    ]
}

#[derive(Clone, Default)]
struct Model {
    /// Each value, and when it expires.
    spaces: [BTreeMap<Key, (Vec<u8>, u64)>; 3],
    now_ms: u64,
}

impl Model {
    fn apply(&mut self, space: usize, write: &Write) {
        let map = &mut self.spaces[space];
        match write {
            Write::Insert(key, value, ttl_ms) => {
                map.insert(
                    key.clone(),
                    (value.bytes(), ttl_ms.map_or(u64::MAX, |ttl_ms| self.now_ms + ttl_ms)),
                );
            }
            Write::Remove(key) => drop(map.remove(key)),
            Write::RemoveRange(bounds) => map.retain(|key, _| !bounds.contains(key)),
            Write::RemovePrefix(prefix) => map.retain(|key, _| !key.starts_with(prefix)),
        }
    }

    fn get(&self, space: usize, key: &Key) -> Option<Vec<u8>> {
        self.spaces[space]
            .get(key)
            .filter(|(_, at_ms)| *at_ms > self.now_ms)
            .map(|(value, _)| value.clone())
    }

    fn range(&self, space: usize, bounds: &impl RangeBounds<Key>) -> Pairs {
        let keys = self.spaces[space].keys().filter(|key| bounds.contains(key));
        keys.filter_map(|key| Some((key.clone(), self.get(space, key)?))).collect()
    }
}

/// Batches and transactions have the same methods, but no trait in common.
macro_rules! add {
    ($target:expr, $keyspace:expr, $write:expr) => {
        match $write {
            Write::Insert(key, value, None) => $target.insert($keyspace, key, value.bytes()),
            Write::Insert(key, value, Some(ms)) => {
                $target.insert_with_ttl($keyspace, key, value.bytes(), Duration::from_millis(*ms))
            }
            Write::Remove(key) => $target.remove($keyspace, key),
            Write::RemoveRange(bounds) => $target.remove_range($keyspace, bounds.clone()),
            Write::RemovePrefix(prefix) => $target.remove_prefix($keyspace, prefix),
        }
    };
}

fn from_both_ends(mut iter: Iter, ends: u64) -> Pairs {
    let (mut front, mut back) = (Vec::new(), VecDeque::new());
    for turn in 0.. {
        let is_back = ends >> (turn % 64) & 1 == 1;
        let Some(entry) = (if is_back { iter.next_back() } else { iter.next() }) else { break };
        if is_back { back.push_front(entry) } else { front.push(entry) }
    }
    assert!(iter.next().is_none() && iter.next_back().is_none());
    pairs(front.into_iter().chain(back))
}

struct Trial {
    db: Db,
    model: Model,
    snapshots: VecDeque<(Snapshot, [Keyspace; 3], Model)>,
}

impl Trial {
    fn space(&self, space: usize) -> Keyspace {
        self.db.keyspace(NAMES[space]).unwrap()
    }

    fn write(&mut self, space: usize, write: &Write) {
        let keyspace = self.space(space);
        match write {
            Write::Insert(key, value, None) => keyspace.insert(key, value.bytes()),
            Write::Insert(key, value, Some(ms)) => {
                keyspace.insert_with_ttl(key, value.bytes(), Duration::from_millis(*ms))
            }
            Write::Remove(key) => keyspace.remove(key),
            Write::RemoveRange(bounds) => keyspace.remove_range(bounds.clone()),
            Write::RemovePrefix(prefix) => keyspace.remove_prefix(prefix),
        }
        .unwrap();
        self.model.apply(space, write);
    }

    fn transact(&mut self, writes: &[(usize, Write, Bounds)], commits: bool) {
        let spaces = [0, 1, 2].map(|space| self.space(space));
        let (mut transaction, mut model) = (self.db.transaction(), self.model.clone());
        for (space, write, bounds) in writes {
            add!(transaction, &spaces[*space], write);
            model.apply(*space, write);
            let seen = from_both_ends(transaction.range(&spaces[*space], bounds.clone()), 0b0110);
            assert_eq!(seen, model.range(*space, bounds));
            if let Write::Insert(key, ..) | Write::Remove(key) | Write::RemovePrefix(key) = write {
                assert_eq!(
                    transaction.get(&spaces[*space], key).unwrap().map(Vec::from),
                    model.get(*space, key)
                );
            }
        }
        if commits {
            transaction.commit().unwrap();
            self.model = model;
        }
    }

    fn take(&mut self, step: &Step, rig: &Rig) {
        match step {
            Step::Write(space, write) => self.write(*space, write),
            Step::Fill(space, first, value) => {
                for key in (0..40).map(|second| vec![*first, second]) {
                    let insert = value.clone().map(|value| {
                        Write::Insert(
                            key.clone(),
                            Value { length: value.length % 2000, ..value },
                            None,
                        )
                    });
                    self.write(*space, &insert.unwrap_or(Write::Remove(key)));
                }
            }
            Step::Batch(writes) => {
                let mut batch = self.db.batch();
                for (space, write) in writes {
                    add!(batch, &self.space(*space), write);
                    self.model.apply(*space, write);
                }
                batch.commit().unwrap();
            }
            Step::Transaction(writes, commits) => self.transact(writes, *commits),
            Step::Ingest(pairs, replaced, commits) => {
                let spaces = [0, 1, 2].map(|space| self.space(space));
                let (mut ingestion, mut model) = (self.db.ingestion(), self.model.clone());
                if let Some(space) = *replaced {
                    ingestion.replace(&spaces[space]).unwrap();
                    model.spaces[space].clear();
                }
                for ((key, space), (value, ttl_ms)) in pairs {
                    let (keyspace, bytes) = (&spaces[*space], value.bytes());
                    match ttl_ms.map(Duration::from_millis) {
                        Some(ttl) => ingestion.insert_with_ttl(keyspace, key, bytes, ttl).unwrap(),
                        None => ingestion.insert(keyspace, key, bytes).unwrap(),
                    }
                    model.apply(*space, &Write::Insert(key.clone(), value.clone(), *ttl_ms));
                }
                if *commits {
                    ingestion.commit().unwrap();
                    self.model = model;
                }
            }
            Step::CompareAndSwap(space, key, is_right, new) => {
                let expected = if *is_right {
                    self.model.get(*space, key)
                } else {
                    Some(b"no such value".to_vec())
                };
                let bytes = new.as_ref().map(Value::bytes);
                let swapped =
                    self.space(*space).compare_and_swap(key, expected.as_deref(), bytes.as_deref());
                assert_eq!(swapped.unwrap(), *is_right);
                if *is_right {
                    let insert = new.clone().map(|value| Write::Insert(key.clone(), value, None));
                    self.model.apply(*space, &insert.unwrap_or(Write::Remove(key.clone())));
                }
            }
            Step::Get(space, key) => {
                let expected = self.model.get(*space, key);
                assert_eq!(self.space(*space).contains_key(key).unwrap(), expected.is_some());
                assert_eq!(self.space(*space).get(key).unwrap().map(Vec::from), expected);
                let mut with_prefix = self.model.range(*space, &(key..));
                with_prefix.retain(|(other, _)| other.starts_with(key));
                assert_eq!(pairs(self.space(*space).prefix(key)), with_prefix);
            }
            Step::Scan(space, bounds, ends) => {
                let expected = self.model.range(*space, bounds);
                assert_eq!(
                    from_both_ends(self.space(*space).range(bounds.clone()), *ends),
                    expected
                );
                let keys =
                    self.space(*space).range(bounds.clone()).keys().rev().map(Result::unwrap);
                assert!(keys.eq(expected.iter().rev().map(|(key, _)| key)));
            }
            Step::Clear(space) => {
                self.space(*space).clear().unwrap();
                self.model.spaces[*space].clear();
            }
            Step::DropKeyspace(space) => {
                let dropped = self.space(*space);
                self.db.drop_keyspace(NAMES[*space]).unwrap();
                assert!(matches!(dropped.insert("", ""), Err(Error::NotFound { .. })));
                assert!(!self.db.keyspace_names().contains(&NAMES[*space].into()));
                self.model.spaces[*space].clear();
            }
            Step::SetCompression(space, on) => {
                let compression = if *on { Compression::Lz4 } else { Compression::None };
                self.db
                    .keyspace_with(NAMES[*space], KeyspaceOptions::new().compression(compression))
                    .unwrap();
                assert_eq!(self.space(*space).compression(), compression);
            }
            Step::TakeSnapshot => {
                self.check_snapshots(2);
                let spaces = [0, 1, 2].map(|space| self.space(space));
                self.snapshots.push_back((self.db.snapshot(), spaces, self.model.clone()));
            }
            Step::Sleep(ms) => {
                self.model.now_ms += ms;
                rig.runtime.sleep_until_ns(self.model.now_ms * 1_000_000);
            }
            Step::Sync => self.db.sync().unwrap(),
            Step::Compact => self.db.compact().unwrap(),
            Step::Reopen => unreachable!("the caller owns the handle"),
            Step::Checkpoint => self.check_checkpoint(),
        }
    }

    fn check_snapshots(&mut self, keep: usize) {
        for (snapshot, spaces, model) in
            self.snapshots.drain(..self.snapshots.len().saturating_sub(keep))
        {
            for (space, keyspace) in spaces.iter().enumerate() {
                assert_eq!(pairs(snapshot.iter(keyspace)), model.range(space, &..));
                for key in model.spaces[space].keys().step_by(7) {
                    assert_eq!(
                        snapshot.get(keyspace, key).unwrap().map(Vec::from),
                        model.get(space, key)
                    );
                }
            }
        }
    }

    fn check_all(&mut self) {
        self.check_snapshots(0);
        let mut keys = 0;
        for space in 0..3 {
            let expected = self.model.range(space, &..);
            assert_eq!(pairs(self.space(space).iter()), expected);
            keys += expected.len() as u64;
        }
        assert_eq!(self.db.verify().unwrap().keys, keys);
    }

    /// The copy runs on the wall clock, where all that can expire has.
    fn check_checkpoint(&self) {
        let folder = tempfile::tempdir().unwrap();
        self.db.checkpoint(folder.path().join("copy")).unwrap();
        let copy = Db::builder().read_only(true).open(folder.path().join("copy")).unwrap();
        assert_eq!(copy.keyspace_names(), self.db.keyspace_names());
        let later = Model { now_ms: u64::MAX - 1, ..self.model.clone() };
        for (space, name) in NAMES.iter().enumerate() {
            let found = copy.find_keyspace(name).map(|keyspace| pairs(keyspace.iter()));
            assert_eq!(found.unwrap_or_default(), later.range(space, &..));
        }
    }
}

/// Gives the statistics of each time that the store was open.
fn run(
    steps: &[Step],
    (block_bytes, write_buffer_bytes, cache_bytes): (u64, u64, u64),
) -> Vec<Stats> {
    let history = |runtime: Runtime| {
        let mut rig = Rig::new(&runtime, block_bytes, write_buffer_bytes);
        rig.builder = rig.builder.cache_bytes(cache_bytes);
        let (mut model, mut stats) = (Model::default(), Vec::new());
        for steps in steps.split(|step| matches!(step, Step::Reopen)) {
            let mut trial = Trial { db: rig.open(), model, snapshots: VecDeque::new() };
            let mut most_levels = Vec::new();
            for step in steps {
                trial.take(step, &rig);
                most_levels = std::cmp::max_by_key(most_levels, trial.db.stats().levels, Vec::len);
                // Pacing delays move the clock; the model follows it from one millisecond to the next.
                trial.model.now_ms = runtime.now_ns() / 1_000_000 + 1;
                runtime.sleep_until_ns(trial.model.now_ms * 1_000_000);
            }
            trial.check_all();
            stats.push_mut(trial.db.stats()).levels = most_levels;
            model = trial.model;
            trial.db.close().unwrap();
        }
        stats
    };
    Runtime::simulate(history).unwrap()
}

/// `MODEL_CASES` and `MODEL_SEED` give a longer or another run.
fn check_histories(settings: (u64, u64, u64)) -> Vec<Stats> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (cases, rng_seed) =
        (number("MODEL_CASES", 12) as u32, RngSeed::Fixed(number("MODEL_SEED", 1)));
    let config = ProptestConfig {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 300,
        ..Default::default()
    };
    let stats = std::cell::RefCell::new(Vec::new());
    let outcome = TestRunner::new(config).run(&vec(step(), 1..700), |steps| {
        let more = run(&steps, settings);
        stats.borrow_mut().extend(more);
        Ok(())
    });
    outcome.unwrap();
    stats.into_inner()
}

#[test]
fn tiny_blocks_and_buffers() {
    let stats = check_histories((4 << 10, 4 << 10, 32 << 10));
    let total = |count: fn(&Stats) -> u64| stats.iter().map(count).sum::<u64>();
    assert!(total(|stats| stats.compactions) > 200 && total(|stats| stats.blocks_cleaned) > 200);
    assert!(stats.iter().any(|stats| stats.levels.len() > 2));
}

#[test]
fn blocks_larger_than_the_buffer_and_no_cache() {
    check_histories((256 << 10, 16 << 10, 0));
}

#[test]
fn default_sizes() {
    check_histories((512 << 10, 32 << 20, 128 << 20));
}

//! Random histories give the same answers as a `BTreeMap`, whatever the block size and options.

mod maps;
mod mirror;
mod reads;
mod steps;

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use flashblox::Runtime;
use flashblox_kv::{Compression, Db, Error, Keyspace, KeyspaceOptions, Snapshot, Stats};
use proptest::collection::vec;
use proptest::prelude::ProptestConfig;
use proptest::test_runner::{RngSeed, TestRunner};

use self::maps::Model;
use self::mirror::Mirror;
use self::reads::{check_reads, check_seeks, from_both_ends};
use self::steps::{Bounds, Key, Step, Value, Write, step};
use crate::common::{Rig, pairs};

const NAMES: [&str; 3] = ["default", "a", "b"];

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

struct Trial {
    db: Db,
    model: Model,
    snapshots: VecDeque<(Snapshot, [Keyspace; 3], Model)>,
    mirrors: VecDeque<Mirror>,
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
        let outcome = self.db.try_transact(|transaction| {
            let mut model = self.model.clone();
            for (space, write, bounds) in writes {
                let keyspace = &spaces[*space];
                add!(transaction, keyspace, write);
                model.apply(*space, write);
                let (mut entries, expected) =
                    (transaction.range(keyspace, bounds.clone()), model.range(*space, bounds));
                assert_eq!(from_both_ends(&mut entries, 0b0110), expected);
                if let Write::Insert(key, ..) | Write::Remove(key) | Write::RemovePrefix(key) =
                    write
                {
                    check_seeks(entries, &expected, &[(key.clone(), 2), (key.clone(), 1)]);
                    check_reads!(model.range(*space, &..), key, transaction, keyspace);
                }
            }
            // `None` stands for the caller's own error.
            if commits { Ok(model) } else { Err(None::<Error>) }
        });
        match outcome {
            Ok(model) => self.model = model,
            Err(error) => assert!(!commits && error.is_none(), "{error:?}"),
        }
    }

    /// An update keeps the expiry of a value that was there.
    fn update(&mut self, space: usize, key: &Key, new: Option<Vec<u8>>) {
        let old = self.model.get(space, key);
        let updated = self.space(space).update(key, |seen| {
            assert_eq!(seen, old.as_deref());
            new.as_ref()
        });
        assert_eq!(updated.unwrap(), new.as_ref());
        let map = &mut self.model.spaces[space];
        let at_ms = map.remove(key).filter(|_| old.is_some()).map_or(u64::MAX, |(_, at_ms)| at_ms);
        map.extend(new.map(|new| (key.clone(), (new, at_ms))));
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
                check_reads!(self.model.range(*space, &..), key, self.space(*space));
            }
            Step::Scan(space, bounds, ends) => {
                let expected = self.model.range(*space, bounds);
                assert_eq!(
                    from_both_ends(&mut self.space(*space).range(bounds.clone()), *ends),
                    expected
                );
                let keys =
                    self.space(*space).range(bounds.clone()).keys().rev().map(Result::unwrap);
                assert!(keys.eq(expected.iter().rev().map(|(key, _)| key)));
                let values = self.space(*space).range(bounds.clone()).values().map(Result::unwrap);
                assert!(values.eq(expected.iter().map(|(_, value)| value)));
            }
            Step::Seek(space, bounds, targets) => {
                let entries = self.space(*space).range(bounds.clone());
                check_seeks(entries, &self.model.range(*space, bounds), targets);
            }
            Step::Update(space, key, new) => {
                // Random keys seldom meet, so it takes the next that has been written.
                let written = self.model.spaces[*space].range(key.clone()..).next();
                let key = written.map_or(key, |(key, _)| key).clone();
                self.update(*space, &key, new.as_ref().map(Value::bytes));
            }
            Step::Watch(space, prefix) => {
                self.check_mirrors(3);
                self.mirrors.push_back(Mirror::new(self.space(*space), prefix));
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
        let commits = if matches!(step, Step::Fill(..)) { 40 } else { 1 };
        self.mirrors.retain_mut(|mirror| mirror.catch_up(commits));
    }

    fn check_mirrors(&mut self, keep: usize) {
        let now = SystemTime::UNIX_EPOCH + Duration::from_millis(self.db.runtime().unix_time_ms());
        self.mirrors.drain(..self.mirrors.len().saturating_sub(keep)).for_each(|it| it.check(now));
    }

    fn check_snapshots(&mut self, keep: usize) {
        for (snapshot, spaces, model) in
            self.snapshots.drain(..self.snapshots.len().saturating_sub(keep))
        {
            for (space, keyspace) in spaces.iter().enumerate() {
                assert_eq!(pairs(snapshot.iter(keyspace)), model.range(space, &..));
                check_reads!(model.range(space, &..), &Key::new(), snapshot, keyspace);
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
        self.check_mirrors(0);
        let mut keys = 0;
        for space in 0..3 {
            let expected = self.model.range(space, &..);
            assert_eq!(pairs(self.space(space).iter()), expected);
            // The sample is coarse where most entries are dead, as they often are here.
            let (estimate, exact) = (self.space(space).estimated_len(), expected.len() as u64);
            assert!(estimate.abs_diff(exact) <= exact / 5 + 10, "{estimate} for {exact}");
            keys += exact;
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
        if cache_bytes == 0 {
            rig.builder = rig.builder.sync_interval(Duration::from_millis(50));
        }
        let (mut model, mut stats) = (Model::default(), Vec::new());
        for steps in steps.split(|step| matches!(step, Step::Reopen)) {
            let db = rig.open();
            let mirrors = [Mirror::new(Keyspace::clone(&db), &Key::new())].into();
            let mut trial = Trial { db, model, snapshots: VecDeque::new(), mirrors };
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
fn blocks_larger_than_the_buffer_no_cache_and_periodic_syncs() {
    check_histories((256 << 10, 16 << 10, 0));
}

#[test]
fn default_sizes() {
    check_histories((512 << 10, 32 << 20, 128 << 20));
}

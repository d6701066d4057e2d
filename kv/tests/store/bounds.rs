//! Whole workloads, drawn at random, keep to the bounds of `docs/store.md` and give right answers.
//!
//! All sizes are the default ones divided by 64. The medium has a rate, so the simulated time that a
//! write takes measures the work that it waits for.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use flashblox::Runtime;
use flashblox_kv::{Db, Iter, Snapshot};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use crate::common::{Rig, draw, simulate};

const BLOCK_BYTES: u64 = 8 << 10;
const BUFFER_BYTES: u64 = 512 << 10;
const MEDIUM_BYTES_PER_S: u64 = 100_000_000;

/// The bound's 24 MiB, and the image's header and directories, which do not scale.
const FIXED_BYTES: u64 = (24 << 20) / 64 + (512 << 10);

const DAY_MS: i64 = 86_400_000;

#[derive(Clone, Debug)]
struct Workload {
    seed: u64,
    keys: u64,
    /// Of each hundred writes, this many go to one key in a hundred.
    hot_percent: u64,
    /// The weights of empty, small, large, long and huge values.
    size_weights: [u64; 5],
    /// The weights of values that last, that live a second, and that live a month.
    life_weights: [u64; 3],
    /// Of each ten thousand operations.
    removals: u64,
    range_removals: u64,
    phases: Vec<Ending>,
}

/// What follows a phase of writes.
#[derive(Clone, Copy, Debug)]
enum Ending {
    Rest,
    Reopen,
    ClockStep(i64),
    Compact,
}

fn workload() -> impl Strategy<Value = Workload> {
    let weight = |common: u64| prop_oneof![Just(0), 1..=common / 100 + 1, Just(common)];
    let ending = prop_oneof![
        3 => Just(Ending::Rest),
        2 => Just(Ending::Reopen),
        2 => prop_oneof![Just(400 * DAY_MS), Just(0), Just(-DAY_MS)].prop_map(Ending::ClockStep),
        1 => Just(Ending::Compact),
    ];
    let sizes = [weight(2000), weight(10_000), weight(10_000), weight(100), weight(3)];
    let lives = [weight(1000), weight(1000), weight(1000)];
    let keys =
        (any::<u64>(), prop_oneof![Just(50), 1000..60_000u64], prop_oneof![Just(0), Just(90)]);
    (keys, sizes, lives, weight(3000), weight(100), prop::collection::vec(ending, 2..5)).prop_map(
        |(
            (seed, keys, hot_percent),
            size_weights,
            life_weights,
            removals,
            range_removals,
            phases,
        )| {
            Workload {
                seed,
                keys,
                hot_percent,
                size_weights,
                life_weights,
                removals,
                range_removals,
                phases,
            }
        },
    )
}

/// A value, as the numbers that make it.
#[derive(Clone, Copy, Debug)]
struct Stored {
    stamp: u64,
    bytes: usize,
    expires_ms: u64,
}

impl Stored {
    fn value(self) -> Vec<u8> {
        let mut value = self.stamp.to_le_bytes().repeat(self.bytes.div_ceil(8));
        value.truncate(self.bytes);
        value
    }
}

type Oracle = BTreeMap<[u8; 16], Stored>;

fn key(number: u64) -> [u8; 16] {
    (u128::from(draw(number, u64::MAX)) << 64 | u128::from(number)).to_be_bytes()
}

fn assert_shows(rows: Iter, oracle: &Oracle, now_ms: u64) {
    let mut expected = oracle.iter().filter(|(_, stored)| stored.expires_ms > now_ms);
    for (key, value) in rows.map(Result::unwrap) {
        let (wanted, stored) = expected.next().unwrap();
        assert!(key == wanted && value == stored.value(), "{key:?} in place of {wanted:?}");
    }
    assert!(expected.next().is_none());
}

struct Trial<'a> {
    workload: &'a Workload,
    rig: Rig,
    oracle: Oracle,
    draws: u64,
}

impl Trial<'_> {
    fn below(&mut self, limit: u64) -> u64 {
        self.draws += 1;
        draw(self.workload.seed.wrapping_add(self.draws), limit)
    }

    fn weighted(&mut self, weights: &[u64]) -> usize {
        let mut left = self.below(weights.iter().sum::<u64>().max(1));
        let is_it = |weight: &u64| left.checked_sub(*weight).map(|rest| left = rest).is_none();
        weights.iter().position(is_it).unwrap_or(0)
    }

    fn now_ms(&self) -> u64 {
        self.rig.runtime.unix_time_ms()
    }

    /// Gives the bytes that it wrote.
    fn write(&mut self, db: &Db) -> u64 {
        let Workload { keys, hot_percent, size_weights, life_weights, .. } = *self.workload;
        let among = if self.below(100) < hot_percent { keys.div_ceil(100) } else { keys };
        let (key, choice) = (key(self.below(among)), self.below(10_000));
        if choice < self.workload.range_removals {
            // Mostly a few keys, and now and then a good part of all.
            let rarity = self.below(400);
            let halvings = if rarity == 0 { self.below(6) } else { 10 + self.below(8) };
            let end = u128::from_be_bytes(key).saturating_add(u128::MAX >> halvings).to_be_bytes();
            db.remove_range(key..end).unwrap();
            self.oracle.extract_if(key..end, |_, _| true).for_each(drop);
        } else if choice < self.workload.range_removals + self.workload.removals {
            db.remove(key).unwrap();
            self.oracle.remove(&key);
        } else {
            let (least, most) = [(0, 1), (1, 256), (256, 3000), (8000, 60_000), (500_000, 3 << 20)]
                [self.weighted(&size_weights)];
            let bytes = (least + self.below(most - least)) as usize;
            let life_ms =
                [None, Some(1000), Some(30 * DAY_MS as u64)][self.weighted(&life_weights)];
            let expires_ms = life_ms.map_or(u64::MAX, |ms| self.now_ms() + ms / 2 + self.below(ms));
            let stored = Stored { stamp: self.draws, bytes, expires_ms };
            let expiry = SystemTime::UNIX_EPOCH + Duration::from_millis(expires_ms);
            match life_ms {
                Some(_) => db.insert_with_expiry(key, stored.value(), expiry).unwrap(),
                None => db.insert(key, stored.value()).unwrap(),
            }
            self.oracle.insert(key, stored);
            return 64 + bytes as u64;
        }
        64
    }

    /// Writes thirty buffers' worth, and reads snapshots from along the way.
    fn run_phase(&mut self, db: &Db) {
        let (mut written_bytes, mut last_bytes) = (0, 0);
        let mut snapshot: Option<(Snapshot, Oracle, u64)> = None;
        for _ in 0..25_000 {
            let start_ns = self.rig.runtime.now_ns();
            let bytes = self.write(db);
            let waited_bytes =
                (self.rig.runtime.now_ns() - start_ns) * MEDIUM_BYTES_PER_S / 1_000_000_000;
            // A flush or two steps, beside the other workers' share of the medium. The flush may
            // be that of the write before.
            let most_bytes =
                12 * BUFFER_BYTES + 100 * bytes + 2 * std::mem::replace(&mut last_bytes, bytes);
            assert!(waited_bytes <= most_bytes, "{bytes} bytes waited for {waited_bytes}");
            if self.below(6000) == 0 {
                let next = (db.snapshot(), self.oracle.clone(), self.now_ms());
                if let Some((old, oracle, then_ms)) = snapshot.replace(next) {
                    assert_shows(old.iter(db), &oracle, then_ms);
                }
            }
            written_bytes += bytes;
            if written_bytes > 30 * BUFFER_BYTES {
                break;
            }
        }
        snapshot
            .into_iter()
            .for_each(|(old, oracle, then_ms)| assert_shows(old.iter(db), &oracle, then_ms));
    }

    /// Keys and values, and what the tree needs for each.
    fn live_bytes(&self) -> u64 {
        let live = self.oracle.values().filter(|stored| stored.expires_ms > self.now_ms());
        let overhead = |stored: &Stored| {
            15 + if stored.bytes >= 256 { 10 } else { 0 }
                + if stored.expires_ms < u64::MAX { 6 } else { 0 }
        };
        live.map(|stored| 16 + stored.bytes as u64 + overhead(stored)).sum()
    }

    fn check_at_rest(&self, db: &Db) {
        self.rig.runtime.sleep(Duration::from_secs(20));
        let (disk_bytes, live_bytes) = (self.rig.file.allocated_bytes(), self.live_bytes());
        let most_bytes = live_bytes * 16 / 10 + FIXED_BYTES;
        assert!(disk_bytes <= most_bytes, "{disk_bytes} bytes for {live_bytes}: {:?}", db.stats());

        db.settle().unwrap();
        let stats = db.stats();
        let error_bytes = stats.live_bytes.abs_diff(live_bytes);
        assert!(error_bytes <= live_bytes / 10 + BLOCK_BYTES, "{live_bytes} are live: {stats:?}");
        assert!(stats.levels.len() <= 6, "{stats:?}");
    }

    fn run(mut self) {
        let mut db = self.rig.open();
        for ending in self.workload.phases.iter().chain(&[Ending::Rest]) {
            self.run_phase(&db);
            match *ending {
                Ending::Rest => self.check_at_rest(&db),
                Ending::Reopen => {
                    db.close().unwrap();
                    db = self.rig.open();
                }
                Ending::ClockStep(offset_ms) => {
                    // What has expired and is not yet dropped may show again after a step back.
                    self.rig.runtime.sleep(Duration::from_secs(2));
                    db.compact().unwrap();
                    let now_ms = self.now_ms();
                    self.oracle.retain(|_, stored| stored.expires_ms > now_ms);
                    self.rig.runtime.set_calendar_offset_ms(offset_ms);
                }
                Ending::Compact => db.compact().unwrap(),
            }
            let now_ms = self.now_ms();
            assert_shows(db.iter(), &self.oracle, now_ms);
        }
        db.verify().unwrap();
    }
}

/// `BOUNDS_CASES` and `BOUNDS_SEED` give a longer or another run.
#[test]
fn skewed_workloads_keep_space_stats_and_waits_within_bounds() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let config = ProptestConfig {
        cases: number("BOUNDS_CASES", 16) as u32,
        rng_seed: RngSeed::Fixed(number("BOUNDS_SEED", 1)),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Default::default()
    };
    let outcome = TestRunner::new(config).run(&workload(), |workload| {
        simulate(|runtime: Runtime| {
            let mut rig = Rig::new(&runtime, BLOCK_BYTES, BUFFER_BYTES);
            rig.spec = rig.spec.rate_limit_bytes_per_s(MEDIUM_BYTES_PER_S);
            Trial { workload: &workload, rig, oracle: Oracle::new(), draws: 0 }.run();
        });
        Ok(())
    });
    outcome.unwrap();
}

//! Work follows the change and not the store. It is measured in bytes written and blocks read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flashblox::Runtime;
use flashblox_kv::{Db, Stats};

use crate::common::{Rig, draw, on_file, simulate};

fn key(number: u64) -> [u8; 8] {
    number.to_be_bytes()
}

fn loaded(runtime: &Runtime, keys: u64, value_bytes: usize) -> (Rig, Db) {
    let rig = Rig::new(runtime, 16 << 10, 256 << 10);
    let db = rig.open();
    (0..keys).for_each(|number| db.insert(key(number), vec![7; value_bytes]).unwrap());
    db.compact().unwrap();
    (rig, db)
}

/// The bytes that `work` writes, and the sections of tables that it looks at.
fn cost(db: &Db, work: impl FnOnce()) -> (u64, u64) {
    let totals = |stats: Stats| (stats.bytes_written, stats.cache_hits + stats.cache_misses);
    let before = totals(db.stats());
    work();
    let after = totals(db.stats());
    (after.0 - before.0, after.1 - before.1)
}

#[test]
fn a_few_large_values_among_many_small_keys_give_their_space_back() {
    for is_removed in [false, true] {
        simulate(|runtime| {
            let (_rig, db) = loaded(&runtime, 20_000, 10);
            (0..12).for_each(|number| db.insert(key(number * 1500), vec![1; 700_000]).unwrap());
            db.compact().unwrap();
            for number in (0..12).map(|number| number * 1500) {
                if is_removed { db.remove(key(number)) } else { db.insert(key(number), "") }
                    .unwrap();
            }
            // Other writes go on, too slowly to fill a memtable.
            for second in 0..15 {
                db.insert("heartbeat", key(second)).unwrap();
                runtime.sleep(Duration::from_secs(1));
            }
            assert!(db.stats().used_bytes < 1_000_000, "{:?}", db.stats());
        });
    }
}

#[test]
fn endless_overwrites_of_small_values_level_off_in_depth_and_space() {
    simulate(|runtime| {
        let mut rig = Rig::new(&runtime, 8 << 10, 16 << 10);
        rig.spec = rig.spec.rate_limit_bytes_per_s(20_000_000);
        let (db, keys) = (rig.open(), 12_000);
        for round in 0..8 * keys {
            db.insert(key(draw(round, keys)), [3; 120]).unwrap();
            if round % 500 == 0 {
                let stats = db.stats();
                assert!(stats.levels.len() <= 4 && stats.used_bytes < keys * 128 * 2, "{stats:?}");
            }
        }
    });
}

#[test]
fn small_range_removals_cost_about_what_removals_do_in_a_store_of_any_size() {
    for keys in [10_000, 100_000] {
        let [points, ranges] = [false, true].map(|is_range| {
            simulate(|runtime| {
                let (_rig, db) = loaded(&runtime, keys, 20);
                let (written_bytes, _) = cost(&db, || {
                    for victim in (0..3000).map(|round| key(draw(round, keys))) {
                        if is_range { db.remove_prefix(victim) } else { db.remove(victim) }
                            .unwrap();
                    }
                    db.settle().unwrap();
                });
                assert!(db.verify().unwrap().keys < keys - 2500);
                written_bytes
            })
        });
        assert!(ranges < 2_000_000 && ranges < 8 * points, "{keys} keys: {ranges}, {points}");
    }
}

#[test]
fn dropping_a_keyspace_rewrites_nothing_of_the_others() {
    for value_bytes in [30, 2000] {
        simulate(|runtime| {
            let (_rig, db) = loaded(&runtime, 100_000, 20);
            let (kept_bytes, old) = (db.stats().used_bytes, db.keyspace("old").unwrap());
            let keys = 4_000_000 / value_bytes as u64;
            (0..keys).for_each(|number| old.insert(key(number), vec![1; value_bytes]).unwrap());
            db.compact().unwrap();
            let (written_bytes, _) =
                cost(&db, || db.drop_keyspace("old").and(db.settle()).unwrap());
            assert!(written_bytes < kept_bytes / 10, "{written_bytes} beside {kept_bytes}");
            assert!(db.stats().used_bytes < kept_bytes * 13 / 10, "{:?}", db.stats());
        });
    }
}

#[test]
fn cleaning_does_not_read_the_rest_of_the_tree() {
    simulate(|runtime| {
        // With a rate, time measures all that is read and written.
        let mut rig = Rig::new(&runtime, 16 << 10, 256 << 10);
        rig.spec = rig.spec.rate_limit_bytes_per_s(1_000_000);
        let db = rig.open();
        (0..200_000).for_each(|number| db.insert(key(number), [7; 20]).unwrap());
        let blobs = db.keyspace("blobs").unwrap();
        (0..300).for_each(|number| blobs.insert(key(number), [1; 1500]).unwrap());
        db.compact().unwrap();
        (0..300).filter(|n| n % 4 != 0).for_each(|number| blobs.remove(key(number)).unwrap());
        let (start_ns, cleaned) = (runtime.now_ns(), db.stats().blocks_cleaned);
        let table_bytes: u64 = db.stats().levels.iter().map(|level| level.bytes).sum();
        db.settle().unwrap();
        let moved_bytes = (runtime.now_ns() - start_ns) / 1000;
        assert!(db.stats().blocks_cleaned > cleaned + 15, "{:?}", db.stats());
        assert!(moved_bytes < table_bytes / 4, "{moved_bytes} beside a tree of {table_bytes}");
    });
}

#[test]
fn a_second_compact_is_nearly_free_and_the_first_shortens_the_file() {
    let (folder, db) = on_file();
    let value = |number| vec![number as u8; [90, 3000][number as usize % 2]];
    (0..40_000).for_each(|number| db.insert(key(number), value(number)).unwrap());
    db.compact().unwrap();
    // What stays was written last, so it lies at the end of the file, and none of it is dead.
    db.remove_range(..key(30_000)).unwrap();
    db.compact().unwrap();
    let (live_bytes, file_bytes) =
        (db.verify().unwrap().bytes, folder.path().join("store.blox").metadata().unwrap().len());
    assert!(file_bytes < live_bytes + (10 << 20), "{file_bytes} bytes for {live_bytes}");
    let (written_bytes, _) = cost(&db, || db.compact().unwrap());
    assert!(written_bytes < live_bytes / 50, "{written_bytes} bytes beside {live_bytes}");
}

#[test]
fn short_openings_add_about_what_they_write() {
    for value_bytes in [20, 700] {
        simulate(|runtime| {
            let rig = Rig::new(&runtime, 128 << 10, 8 << 20);
            let db = rig.open();
            (0..5000).for_each(|number| db.insert(key(number), [7; 2000]).unwrap());
            db.compact().unwrap();
            let before_bytes = db.stats().used_bytes;
            drop(db);
            (0..150).for_each(|n| {
                rig.open().insert(key(draw(n, u64::MAX)), vec![1; value_bytes]).unwrap()
            });
            let db = rig.open();
            let grown_bytes = db.stats().used_bytes - before_bytes;
            assert!(grown_bytes <= 150 * value_bytes as u64 + 7 * (128 << 10), "{grown_bytes}");
            assert_eq!(db.verify().unwrap().keys, 5150);
        });
    }
}

#[test]
fn queues_keep_their_pace_in_transactions_and_by_the_hundred() {
    for (queues, is_transaction) in [(1, true), (600, false), (600, true)] {
        simulate(|runtime| {
            let (db, jobs) = (Rig::new(&runtime, 64 << 10, 16 << 20).open(), 120_000);
            let job = |number: u64| [key(number % queues), key(number / queues)].concat();
            (0..jobs).for_each(|number| db.insert(job(number), [0; 200]).unwrap());
            db.compact().unwrap();
            let pop = |number: u64| {
                let queue = key(number % queues);
                let head = match is_transaction {
                    false => {
                        db.prefix(queue).keys().next().unwrap().inspect(|it| db.remove(it).unwrap())
                    }
                    true => db.transact(|tx| {
                        let head = tx.prefix(&db, queue).keys().next().unwrap()?;
                        tx.remove(&db, &head);
                        Ok(head)
                    }),
                };
                assert_eq!(head.unwrap(), job(number));
            };
            let [early, _, late] = [0, 1, 2]
                .map(|third| cost(&db, || (0..20_000).for_each(|n| pop(third * 20_000 + n))).1);
            assert!(late < early * 2, "{queues} queues: {early} blocks, then {late}");
        });
    }
}

#[test]
fn iterators_of_a_transaction_keep_what_they_saw_while_it_writes_on() {
    let (_folder, db) = on_file();
    let mut transaction = db.transaction();
    // Were the writes copied for each iterator, these would take hundreds of gigabytes.
    let iterators: Vec<_> = (0..20_000)
        .map(|number| {
            transaction.insert(&db, key(number), [0; 1000]);
            transaction.iter(&db).keys()
        })
        .collect();
    for (number, mut keys) in (0..).zip(iterators).step_by(997) {
        assert_eq!(keys.next_back().unwrap().unwrap(), key(number));
    }
}

#[test]
fn an_old_snapshot_sees_its_own_versions_among_many_later_ones() {
    let (_folder, db) = on_file();
    let mut snapshots = Vec::new();
    for round in 0..70_000 {
        db.insert("hot", key(round)).and(db.insert(key(draw(round, u64::MAX)), "")).unwrap();
        if round.is_power_of_two() || round % 9973 == 0 {
            snapshots.push((round, db.snapshot()));
        }
    }
    assert_eq!(db.iter().count(), 70_001);
    for (round, snapshot) in snapshots {
        assert_eq!(snapshot.get(&db, "hot").unwrap().unwrap(), key(round));
        let counts = [snapshot.iter(&db).count(), snapshot.iter(&db).rev().count()];
        assert_eq!(counts, [round as usize + 2; 2]);
    }
}

#[test]
fn a_get_reads_a_few_small_pieces_when_indexes_outgrow_the_cache() {
    simulate(|runtime| {
        let mut rig = Rig::new(&runtime, 64 << 10, 16 << 20);
        rig.spec = rig.spec.rate_limit_bytes_per_s(1_000_000);
        rig.builder = rig.builder.cache_bytes(20_000);
        let db = rig.open();
        (0..150_000).for_each(|number| db.insert(key(number), [7; 10]).unwrap());
        db.compact().unwrap();
        let start_ns = runtime.now_ns();
        (0..2000).for_each(|round| assert!(db.contains_key(key(draw(round, 150_000))).unwrap()));
        let bytes_per_get = (runtime.now_ns() - start_ns) / 1000 / 2000;
        assert!((2000..10_000).contains(&bytes_per_get), "{bytes_per_get}");
    });
}

/// Runs `test` beside a task that writes to "busy" each millisecond, and gives that task's longest wait.
fn beside_a_writer(test: impl FnOnce(&Db)) -> Duration {
    simulate(|runtime| {
        let db = Rig::new(&runtime, 16 << 10, 1 << 20).open();
        let (stop, longest_ns) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicU64::new(0)));
        let theirs = (db.clone(), stop.clone(), longest_ns.clone());
        let writer = runtime.spawn("writer", move || {
            let (db, stop, longest_ns) = theirs;
            while !stop.load(Relaxed) {
                let start_ns = db.runtime().now_ns();
                db.insert("busy", key(start_ns)).unwrap();
                longest_ns.fetch_max(db.runtime().now_ns() - start_ns, Relaxed);
                db.runtime().sleep(Duration::from_millis(1));
            }
        });
        test(&db);
        stop.store(true, Relaxed);
        writer.unwrap().join();
        Duration::from_nanos(longest_ns.load(Relaxed))
    })
}

#[test]
fn a_long_transaction_commits_beside_a_steady_writer_and_may_write_outside_itself() {
    let longest = beside_a_writer(|db| {
        let mut attempts = 0;
        let outcome = db.transact(|tx| {
            attempts += 1;
            let seen = tx.get(db, "busy")?;
            db.insert("progress", key(attempts))?;
            db.runtime().sleep(Duration::from_millis(50));
            tx.insert(db, "copy", seen.unwrap_or_default());
            Ok(())
        });
        assert!(outcome.is_ok() && attempts == 4, "{attempts} attempts");
    });
    assert!(longest <= Duration::from_millis(51), "{longest:?}");
}

#[test]
fn a_turn_ends_in_time_and_does_not_spare_a_transaction_its_validation() {
    let longest = beside_a_writer(|db| {
        let mut attempts = 0;
        let outcome = db.transact(|tx| {
            attempts += 1;
            tx.get(db, "busy")?;
            db.runtime().sleep(Duration::from_millis(if attempts == 4 { 60_000 } else { 20 }));
            tx.insert(db, "done", "");
            Ok(())
        });
        assert!(outcome.is_ok() && attempts == 5, "{attempts} attempts");
    });
    assert!(longest <= Duration::from_millis(41), "{longest:?}");
}

//! Counting, seeking, updating, periodic syncs and errors. `model` checks their answers at random.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use flashblox_kv::{Db, Error, Keyspace, Transaction};

use crate::common::{Rig, draw, noise, simulate};

fn assert_within_a_fifth(keyspace: &Keyspace, when: &str) {
    let (estimate, exact) = (keyspace.estimated_len(), keyspace.len().unwrap());
    let name = keyspace.name();
    assert!(estimate.abs_diff(exact) * 5 <= exact, "{name} {when}: {estimate} for {exact}");
}

#[test]
fn estimates_hold_for_keyspaces_of_every_size_that_share_tables() {
    for write_buffer_bytes in [128 << 10, 32 << 20] {
        simulate(|runtime| {
            let rig = Rig::new(&runtime, 64 << 10, write_buffer_bytes);
            let db = rig.open();
            let sizes = [3, 20_000, 0, 1, 60, 700];
            let spaces = sizes.map(|size| (db.keyspace(&format!("of-{size}")).unwrap(), size));
            let check = |when| spaces.iter().for_each(|(it, _)| assert_within_a_fifth(it, when));
            let key = |number: u64| draw(number, u64::MAX).to_be_bytes();
            let load = || {
                for number in 0..20_000 {
                    // Long values gather at the low keys, and one in fifty is large.
                    let short = if key(number)[0] < 64 { 200 } else { 2 };
                    let value = noise(number, if number % 50 == 7 { 2000 } else { short });
                    for (keyspace, _) in spaces.iter().filter(|(_, size)| number < *size) {
                        keyspace.insert(key(number), &value).unwrap();
                    }
                }
            };
            load();
            check("after a load");
            let loaded = db.snapshot();
            load();
            check("after a second load");
            db.settle().unwrap();
            check("once settled");
            (0..20_000).step_by(2).for_each(|number| spaces[1].0.remove(key(number)).unwrap());
            check("with every other key removed");
            spaces[1].0.remove_range([0x80]..).unwrap();
            spaces[5].0.clear().unwrap();
            check("after range removals");
            assert!(loaded.estimated_len(&spaces[1].0).abs_diff(20_000) <= 4000);
        });
    }
}

#[test]
fn an_estimate_is_not_misled_by_hot_or_expired_keys() {
    simulate(|runtime| {
        let db = Rig::new(&runtime, 64 << 10, 256 << 10).open();
        for number in 0..20_000u32 {
            db.insert((number % 100).to_be_bytes(), "hot").unwrap();
        }
        assert_within_a_fifth(&db, "with hot keys");
        for number in 100..6000u32 {
            let ttl = Duration::from_secs(if number % 2 == 0 { 1 } else { 1000 });
            db.insert_with_ttl(number.to_be_bytes(), "", ttl).unwrap();
        }
        runtime.sleep(Duration::from_millis(1500));
        assert_eq!(db.len().unwrap(), 3050);
        assert_within_a_fifth(&db, "with expired keys");
    });
}

#[test]
fn a_value_that_cleaning_has_moved_is_estimated_once() {
    simulate(|runtime| {
        let db = Rig::new(&runtime, 16 << 10, 64 << 10).open();
        for round in 0..12u64 {
            for number in
                (0..400u64).filter(|number| round == 0 || draw(number + 400 * round, 2) == 0)
            {
                db.insert(number.to_be_bytes(), noise(number, 1000)).unwrap();
            }
            runtime.sleep(Duration::from_secs(10));
            assert_within_a_fifth(&db, "after cleaning");
        }
        assert!(db.stats().blocks_cleaned > 0);
    });
}

#[test]
fn counts_and_lookups_of_a_dropped_keyspace_are_errors() {
    let db = Db::in_memory().unwrap();
    let gone = db.keyspace("gone").unwrap();
    gone.insert("a", "").unwrap();
    let before = db.snapshot();
    db.drop_keyspace("gone").unwrap();
    let failures = [
        gone.len().err(),
        gone.is_empty().err(),
        gone.last_key_value().err(),
        gone.get_many([""; 0]).err(),
        gone.update("a", |_| Some("")).err(),
        db.transaction().contains_key(&gone, "a").err(),
    ];
    assert!(failures.iter().all(|it| matches!(it, Some(Error::NotFound { .. }))), "{failures:?}");
    assert_eq!((gone.estimated_len(), before.estimated_len(&gone)), (0, 1));
}

#[test]
fn get_many_reads_one_moment() {
    let db = Db::in_memory().unwrap();
    db.insert("a", "old").unwrap();
    let keys = ["a", "b", "a"].into_iter().inspect(|key| db.insert(key, "new").unwrap());
    let old = Some("old".as_bytes().into());
    assert_eq!(db.get_many(keys).unwrap(), [old.clone(), None, old]);
}

#[test]
fn a_transaction_conflicts_with_just_what_its_reads_depend_on() {
    type Read = fn(&Transaction, &Db);
    let seeking: Read = |tx, db| {
        let mut entries = tx.iter(db);
        for key in ["e", "a"] {
            entries.seek(key);
            entries.next();
        }
    };
    let cases: [(Read, &[&str], &[&str]); 7] = [
        (|tx, db| drop(tx.len(db)), &["a", "z"], &[]),
        (|tx, db| drop(tx.is_empty(db)), &["a"], &["z"]),
        (|tx, db| drop(tx.last_key_value(db)), &["f", "z"], &["e"]),
        (|tx, db| drop(tx.contains_key(db, "c")), &["c"], &["b"]),
        (|tx, db| drop(tx.get_many(db, ["b", "c"])), &["b", "c"], &["d"]),
        (|tx, db| assert!(tx.estimated_len(db) > 0), &[], &["a"]),
        (seeking, &["a", "b", "e", "f"], &["c", "d", "g"]),
    ];
    let db = Db::in_memory().unwrap();
    for (case, (read, conflicting, harmless)) in cases.into_iter().enumerate() {
        for key in conflicting.iter().chain(harmless) {
            db.clear().unwrap();
            ["b", "d", "f"].iter().for_each(|key| db.insert(key, "").unwrap());
            let mut transaction = db.transaction();
            read(&transaction, &db);
            transaction.insert(&db, "result", "");
            db.insert(key, "changed").unwrap();
            let conflicts = matches!(transaction.commit(), Err(Error::Conflict));
            assert_eq!(conflicts, conflicting.contains(key), "case {case}, key {key}");
        }
    }
}

#[test]
fn racing_updates_lose_no_increment() {
    let db = Db::in_memory().unwrap();
    let number = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().unwrap());
    let increment = |old: Option<&[u8]>| {
        std::thread::yield_now();
        Some((old.map_or(0, number) + 1).to_be_bytes())
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..100).for_each(|_| assert!(db.update("n", increment).is_ok())));
        }
    });
    assert_eq!(number(&db.get("n").unwrap().unwrap()), 400);
}

#[test]
fn a_slow_update_beside_a_steady_writer_gets_through() {
    simulate(|runtime| {
        let db = Rig::new(&runtime, 64 << 10, 1 << 20).open();
        let theirs = db.clone();
        let write = move || {
            while theirs.get("done").unwrap().is_none() {
                theirs.insert("key", "theirs").unwrap();
                theirs.runtime().sleep(Duration::from_millis(1));
            }
        };
        let (writer, mut attempts) = (runtime.spawn("writer", write).unwrap(), 0);
        let slow = |_: Option<&[u8]>| {
            attempts += 1;
            assert!(attempts < 6);
            runtime.sleep(Duration::from_millis(5));
            Some("ours")
        };
        assert_eq!(db.update("key", slow).unwrap(), Some("ours"));
        assert!(attempts > 1);
        db.insert("done", "").unwrap();
        writer.join();
    });
}

#[test]
fn a_periodic_sync_is_free_while_idle_and_its_failure_is_reported() {
    simulate(|runtime| {
        let mut rig = Rig::new(&runtime, 64 << 10, 32 << 20);
        rig.builder = rig.builder.sync_interval(Duration::ZERO);
        let db = rig.open();
        db.insert("a", "").unwrap();
        runtime.sleep(Duration::from_millis(100));
        let operations = rig.file.operations();
        runtime.sleep(Duration::from_millis(100));
        assert_eq!(rig.file.operations(), operations);

        db.insert("b", "").unwrap();
        rig.file.fail_after(flashblox::FileOperation::Sync, 0);
        runtime.sleep(Duration::from_millis(100));
        assert!(matches!(db.insert("c", ""), Err(Error::Io { .. })));
        assert!(matches!(db.sync(), Err(Error::Io { .. })));
        assert!(db.close().is_err());
    });
}

#[test]
fn the_longest_sync_interval_does_not_hold_up_a_close() {
    let db = Db::builder().sync_interval(Duration::MAX).open_in_memory().unwrap();
    db.insert("a", "").unwrap();
    db.close().unwrap();
}

fn chain(error: &(dyn std::error::Error + 'static)) -> Vec<String> {
    std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect()
}

#[test]
fn a_system_error_is_told_once_and_keeps_its_kind() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("absent/store.blox");
    let error = Db::open(&path).unwrap_err();
    let message = format!("cannot open {}: No such file or directory", path.display());
    assert_eq!(chain(&error), [&message, "os error 2"]);
    let source = error.source().unwrap().downcast_ref::<io::Error>().unwrap();
    assert_eq!(source.kind(), io::ErrorKind::NotFound);

    let converted = io::Error::from(error);
    assert_eq!(converted.kind(), io::ErrorKind::NotFound);
    assert_eq!(chain(&converted), [&message, "os error 2"]);
    let Ok(Error::Io { source, .. }) = converted.downcast() else { panic!("the error is lost") };
    assert_eq!(source.raw_os_error(), Some(2));
}

#[test]
fn an_abort_keeps_the_causes_of_its_reason() {
    #[derive(Debug, thiserror::Error)]
    #[error("the amount is no number")]
    struct BadAmount(#[source] std::num::ParseIntError);

    let cause = "x".parse::<u8>().unwrap_err();
    let expected = ["the transaction was aborted: the amount is no number", &cause.to_string()];
    assert_eq!(chain(&Error::abort(BadAmount(cause.clone()))), expected);
}

//! Kinds of fault that users of other stores have met. `docs/durability.md` lists them all.

use std::time::Duration;

use flashblox::{Device, FileOperation};
use flashblox_kv::crash::CrashTest;
use flashblox_kv::{Db, Error};
use flashblox_tests::history::configure;
use nand_model::Drive;

use crate::support::{
    BLOCK_BYTES, Host, assert_holds, key, on_drive, open_on_drive, scratch, small_store, ssd_on,
    value,
};

#[test]
fn a_failed_log_write_reaches_the_caller_and_hides_no_later_write() {
    let mut failures = 0;
    for successes in 0..30 {
        Host::run(successes, |host| {
            let db = host.open();
            host.file.fail_after(FileOperation::Write, successes);
            let insert = |n: &u32| db.insert(key(*n), value(*n, 5000)).is_ok();
            let (acknowledged, failed): (Vec<u32>, Vec<u32>) = (0..40).partition(insert);
            assert!(failed.len() <= 1, "writes {failed:?} failed");
            failures += failed.len();
            db.sync().unwrap();
            let db = host.cut_power(db);
            db.verify().unwrap();
            assert_holds(&db, acknowledged, 5000);
        });
    }
    assert!(failures >= 20, "only {failures} failures reached the caller");
}

#[test]
fn after_a_failed_sync_nothing_reports_those_writes_durable() {
    for seed in 0..10 {
        Host::run(seed, |host| {
            let db = host.open();
            db.insert(key(0), value(0, 3000)).unwrap();
            db.sync().unwrap();
            (1..5).for_each(|n| db.insert(key(n), value(n, 3000)).unwrap());
            host.file.fail_after(FileOperation::Sync, 0);
            assert!(db.sync().is_err() && db.sync().is_err());
            assert_holds(&db, 0..5, 3000);
            assert!(db.close().is_err());

            // The page cache still holds all five, but the disk does not.
            let db = host.open();
            let kept = db.iter().count() as u32;
            db.sync().unwrap();
            assert_holds(&host.cut_power(db), 0..kept.max(1), 3000);
        });
    }
}

#[test]
fn the_manifest_never_names_data_that_a_power_cut_can_take() {
    let program = |db: &Db, synced: &mut bool| {
        for round in 0..2 {
            let mut batch = db.batch();
            for n in 0..40 {
                batch.insert(db, key(n), value(n, [100, 1200][n as usize % 2]));
            }
            batch.commit()?;
            if round == 0 {
                db.sync()?;
                *synced = true;
            }
            db.compact()?;
        }
        Ok(())
    };
    let check = |db: &Db, synced: &mut bool| {
        if *synced {
            assert_holds(db, (0..40).step_by(2), 100);
            assert_holds(db, (1..40).step_by(2), 1200);
        }
        Ok(())
    };
    configure(CrashTest::new(program, check)).crash_everywhere(1).unwrap();
}

#[test]
fn replaying_the_log_leaves_cleared_and_dropped_keys_gone() {
    for flushed in [false, true] {
        Host::run(1, |host| {
            let db = host.open();
            for name in ["cleared", "dropped", "remade"] {
                db.keyspace(name).unwrap().insert("old", "value").unwrap();
            }
            if flushed {
                db.compact().unwrap();
            }
            db.keyspace("cleared").unwrap().clear().unwrap();
            db.drop_keyspace("dropped").unwrap();
            db.drop_keyspace("remade").unwrap();
            db.keyspace("remade").unwrap().insert("new", "value").unwrap();
            db.sync().unwrap();
            let db = host.cut_power(host.cut_power(db));
            assert!(db.find_keyspace("dropped").is_none());
            let count = |name| db.keyspace(name).unwrap().iter().count();
            assert_eq!(["cleared", "dropped", "remade", "fresh"].map(count), [0, 0, 1, 0]);
        });
    }
}

#[test]
fn a_snapshot_reads_the_same_through_several_compactions() {
    Host::run(1, |host| {
        let db = host.open();
        let content = |round: u32, n: u32| value(round * 1000 + n, [50, 2000][n as usize % 2]);
        (0..100).for_each(|n| db.insert(key(n), content(0, n)).unwrap());
        let snapshot = db.snapshot();
        for round in 1..5 {
            (0..100).for_each(|n| db.insert(key(n), content(round, n)).unwrap());
            db.remove(key(100 - round)).unwrap();
            db.compact().unwrap();
            for n in 0..100 {
                assert!(*snapshot.get(&db, key(n)).unwrap().unwrap() == content(0, n));
                let newest = (n != 100 - round).then(|| content(round, n));
                assert!(db.get(key(n)).unwrap().as_deref() == newest.as_deref());
            }
        }
    });
}

#[test]
fn an_idle_keyspace_does_not_pin_the_log() {
    Host::run(1, |host| {
        let db = host.open();
        let idle = db.keyspace("idle").unwrap();
        idle.insert("small", "value").unwrap();
        idle.insert("large", value(0, 2000)).unwrap();
        (0..10_000).for_each(|n| db.insert(key(n % 20), [0; 2000]).unwrap());
        db.settle().unwrap();
        db.runtime().sleep(Duration::from_secs(20));
        let bytes = host.file.allocated_bytes();
        assert!(bytes < 64 * BLOCK_BYTES, "20 MB of overwrites left {bytes} bytes");
        assert!(*idle.get("large").unwrap().unwrap() == value(0, 2000));
    });
}

#[test]
fn opening_after_a_crash_reads_the_tail_and_not_the_store() {
    on_drive(600, |drive| {
        let db = open_on_drive(&drive);
        (0..4000).for_each(|n| db.insert(key(n), value(n, 2000)).unwrap());
        db.sync().unwrap();
        drive.cut_power();
        drop(db);
        let drive = Drive::new(drive.runtime(), drive.take_medium());
        let ssd = ssd_on(&Device::on_drive(drive.clone()).unwrap(), None);
        let before = drive.counters();
        let db = small_store().open_on(ssd).unwrap();
        let pages = drive.counters().since(&before).page_reads;
        assert!(pages < 200, "it read {pages} pages of a store of 2,000");
        assert_holds(&db, 0..4000, 2000);
    });
}

#[test]
fn dropping_a_store_does_not_wait_for_its_background_work() {
    let simulated_ns = |finish: fn(Db)| {
        let mut elapsed_ns = 0;
        on_drive(600, |drive| {
            let db = open_on_drive(&drive);
            (0..4000).for_each(|n| db.insert(key(n), value(n, 2000)).unwrap());
            db.settle().unwrap();
            // This leaves every block worth cleaning.
            let mut batch = db.batch();
            for n in (0..4000).filter(|n| n % 3 != 0) {
                batch.remove(&db, key(n));
            }
            batch.commit().unwrap();
            while db.stats().blocks_cleaned < 10 {
                drive.runtime().sleep(Duration::from_millis(10));
            }
            let start_ns = drive.runtime().now_ns();
            finish(db);
            elapsed_ns = drive.runtime().now_ns() - start_ns;
            assert_holds(&open_on_drive(&drive), (0..4000).step_by(3), 2000);
        });
        elapsed_ns
    };
    let (dropping_ns, settling_ns) = (simulated_ns(drop), simulated_ns(|db| db.settle().unwrap()));
    assert!(dropping_ns * 4 < settling_ns, "{dropping_ns} ns to drop, {settling_ns} ns to settle");
}

#[test]
fn a_second_handle_on_a_file_or_a_virtual_ssd_is_refused() {
    let (_folder, path) = scratch();
    let first = Db::open(&path).unwrap();
    let Err(error @ Error::Locked { .. }) = Db::open(&path) else { panic!("it was let in") };
    assert!(error.to_string().contains("test.blox"), "{error}");
    drop(first);

    let ssd = ssd_on(&Device::open(&path).unwrap(), None);
    let first = Db::builder().open_on(ssd.clone()).unwrap();
    assert!(matches!(Db::builder().open_on(ssd.clone()), Err(Error::Locked { .. })));
    drop(first);
    Db::builder().open_on(ssd).unwrap();
}

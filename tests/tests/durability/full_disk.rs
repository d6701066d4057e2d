//! Disks and virtual SSDs that fill up.

use flashblox_kv::{Db, Error};

use crate::support::{BLOCK_BYTES, Host, assert_holds, key, value};

/// Runs a test with 64 blocks of room: once by the disk's size, once by a quota.
fn with_little_room(test: impl Fn(&Host)) {
    Host::run(1, |host| {
        host.file.limit_space(Some((256 << 10) + 64 * BLOCK_BYTES));
        test(&host);
    });
    Host::run(1, |host| test(&Host { quota_blocks: Some(64), ..host }));
}

/// Inserts until the store is full, and returns how many it took.
fn fill(db: &Db, len: usize) -> u32 {
    let failed = (0..100_000).find_map(|n| Some((n, db.insert(key(n), value(n, len)).err()?)));
    let (count, error) = failed.unwrap();
    assert!(matches!(error, Error::NoSpace { .. }), "{error}");
    let live_bytes = u64::from(count) * len as u64;
    assert!(live_bytes > 16 * BLOCK_BYTES, "full at only {live_bytes} bytes");
    count
}

#[track_caller]
fn assert_fits(db: &Db, step: u32, write: Result<(), Error>) {
    assert!(write.is_ok(), "write {step} gave {write:?}, with {:?}", db.stats());
}

#[test]
fn writes_work_again_without_a_reopen_once_the_disk_has_room() {
    Host::run(1, |host| {
        host.file.limit_space(Some(64 * BLOCK_BYTES));
        let db = host.open();
        let count = fill(&db, 2000);
        db.sync().unwrap();
        host.file.limit_space(None);
        (count..3 * count).for_each(|n| db.insert(key(n), value(n, 2000)).unwrap());
        db.sync().unwrap();
        assert_holds(&host.cut_power(db), 0..3 * count, 2000);
    });
}

#[test]
fn a_full_store_opens_and_reads_and_removals_free_space() {
    for (len, crash) in [(100, false), (100, true), (2000, false), (2000, true)] {
        with_little_room(|host| {
            let mut db = host.open();
            let count = fill(&db, len);
            db.sync().unwrap();
            for _ in 0..20 {
                db = if crash {
                    host.cut_power(db)
                } else {
                    db.close().unwrap();
                    host.open()
                };
            }
            assert_holds(&db, 0..count, len);
            for n in (0..count).filter(|n| n % 4 != 0) {
                assert_fits(&db, n, db.remove(key(n)));
            }
            for n in count..count + count / 2 {
                assert_fits(&db, n, db.insert(key(n), value(n, len)));
            }
            assert_holds(&db, (0..count).step_by(4).chain(count..count + count / 2), len);
            db.verify().unwrap();
        });
    }
}

#[test]
fn a_commit_during_which_the_disk_fills_is_absent_or_whole() {
    let mut outcomes = Vec::new();
    for spare_blocks in (0..60).step_by(3) {
        Host::run(spare_blocks, |host| {
            let db = host.open();
            db.insert(key(0), value(0, 9000)).unwrap();
            host.file.limit_space(Some(host.file.allocated_bytes() + spare_blocks * BLOCK_BYTES));
            let mut batch = db.batch();
            for n in 1..40 {
                batch.insert(&db, key(n), value(n, 9000));
            }
            let outcome = batch.commit();
            assert!(matches!(outcome, Ok(()) | Err(Error::NoSpace { .. })), "{outcome:?}");
            let count = if outcome.is_ok() { 40 } else { 1 };
            assert_eq!(db.iter().count(), count);
            db.sync().unwrap();
            let db = host.cut_power(db);
            db.verify().unwrap();
            assert_eq!(db.iter().count(), count);
            assert_holds(&db, 0..count as u32, 9000);
            outcomes.push(outcome.is_ok());
        });
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
}

#[test]
fn a_writer_waits_for_cleaning_rather_than_hear_that_space_has_run_out() {
    for len in [100, 2000] {
        with_little_room(|host| {
            let db = host.open();
            let live = fill(&db, len) / 2;
            db.remove_range(key(live)..).unwrap();
            // Scattered, so that no block dies without cleaning.
            for step in 0..8 * live {
                let n = step.wrapping_mul(2_654_435_761) % live;
                assert_fits(&db, step, db.insert(key(n), value(n, len)));
            }
            assert_holds(&db, 0..live, len);
        });
    }
}

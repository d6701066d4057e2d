//! Expiry under a clock that jumps, and in snapshots.

use std::time::{Duration, SystemTime};

use flashblox_kv::Error;

use crate::common::{Rig, simulate};

const YEAR_MS: i64 = 365 * 86_400_000;

#[test]
fn new_keys_follow_a_clock_that_was_once_ahead_and_dropped_keys_stay_gone() {
    simulate(|runtime| {
        let (rig, hour) = (Rig::new(&runtime, 16 << 10, 64 << 10), Duration::from_secs(3600));
        let db = rig.open();
        db.insert("shadowed", "the older value").unwrap();
        db.compact().unwrap();
        for (key, bytes) in [("shadowed", 5), ("small", 5), ("large", 5000)] {
            db.insert_with_ttl(key, vec![1; bytes], hour).unwrap();
        }
        runtime.set_calendar_offset_ms(3 * YEAR_MS);
        db.compact().unwrap();
        drop(db);

        runtime.set_calendar_offset_ms(0);
        let db = rig.open();
        let now = SystemTime::UNIX_EPOCH + Duration::from_millis(runtime.unix_time_ms());
        db.insert_with_expiry("in an hour", "", now + hour).unwrap();
        db.insert_with_ttl("in a second", "", Duration::from_secs(1)).unwrap();
        assert_eq!(db.iter().count(), 2);
        runtime.sleep(Duration::from_secs(2));
        assert_eq!(db.iter().keys().map(Result::unwrap).collect::<Vec<_>>(), ["in an hour"]);
    });
}

#[test]
fn a_scan_that_passes_expired_keys_changes_no_snapshot_and_no_later_scan() {
    for is_dropped in [false, true] {
        simulate(|runtime| {
            let db = Rig::new(&runtime, 16 << 10, 64 << 10).open();
            (0..300u32).for_each(|key| db.insert(key.to_be_bytes(), "older").unwrap());
            db.compact().unwrap();
            let minute = Duration::from_secs(60);
            (0..200u32).for_each(|key| db.insert_with_ttl(key.to_be_bytes(), "", minute).unwrap());
            let snapshot = db.snapshot();
            runtime.set_calendar_offset_ms(YEAR_MS);
            if is_dropped {
                // The flush puts tombstones in their places.
                db.settle().unwrap();
            }
            assert_eq!([db.iter().count(), snapshot.iter(&db).count()], [100, 300]);
            runtime.set_calendar_offset_ms(0);
            let by_get = (0..300u32).filter(|key| db.contains_key(key.to_be_bytes()).unwrap());
            assert_eq!(db.iter().count(), by_get.count());
        });
    }
}

#[test]
fn a_dropped_keyspace_is_missing_only_from_later_snapshots() {
    simulate(|runtime| {
        let db = Rig::new(&runtime, 16 << 10, 64 << 10).open();
        let before_it_was_made = db.snapshot();
        let jobs = db.keyspace("jobs").unwrap();
        jobs.insert("1", "waiting").unwrap();
        let while_it_lived = db.snapshot();
        db.drop_keyspace("jobs").unwrap();
        db.keyspace("jobs").unwrap().insert("1", "another").unwrap();

        assert_eq!(before_it_was_made.get(&jobs, "1").unwrap(), None);
        assert_eq!(while_it_lived.get(&jobs, "1").unwrap().unwrap(), "waiting");
        let (snapshot, transaction) = (db.snapshot(), db.transaction());
        let gets = [snapshot.get(&jobs, "1").err(), transaction.get(&jobs, "1").err()];
        let scans = [snapshot.iter(&jobs), transaction.iter(&jobs)].map(|mut it| it.next()?.err());
        for error in gets.into_iter().chain(scans) {
            assert!(matches!(error, Some(Error::NotFound { .. })), "{error:?}");
        }
    });
}

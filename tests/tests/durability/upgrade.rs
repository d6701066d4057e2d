//! A store that release 1 wrote is read as it is, and upgraded in place.

use flashblox::Runtime;
use flashblox_tests::upgrade::{Upgrade, open};

#[test]
fn a_read_only_open_changes_nothing_and_an_upgrade_rewrites_no_data() {
    let upgrade = Upgrade::new().unwrap();
    let file = upgrade.file(0);
    let check = |runtime: Runtime| {
        let db = open(&runtime, &file, true).unwrap();
        assert_eq!((upgrade.commits_in(&db, 0).unwrap(), file.operations()), (0, 0));
        let stats = db.stats();
        drop(db);

        let db = open(&runtime, &file, false).unwrap();
        db.insert("upgraded", "").and(db.remove("upgraded")).and(db.sync()).unwrap();
        assert!(db.stats().bytes_written < stats.live_bytes / 20, "{:?}", db.stats());
        db.settle().unwrap();
        assert_eq!(upgrade.commits_in(&db, 0).unwrap(), 0);
        db.clear().and(db.compact()).unwrap();
        assert_eq!((db.stats().live_bytes, db.stats().dead_bytes), (0, 0));
    };
    Runtime::simulate(check).unwrap();
}

#[test]
fn a_store_is_upgraded_on_a_full_disk_and_its_removals_free_space() {
    let upgrade = Upgrade::new().unwrap();
    let file = upgrade.file(0);
    file.limit_space(Some(file.allocated_bytes()));
    let check = |runtime: Runtime| {
        open(&runtime, &file, false).unwrap().close().unwrap();
        let db = open(&runtime, &file, false).unwrap();
        assert_eq!(upgrade.commits_in(&db, 0).unwrap(), 0);
        db.remove_range([0, 0, 1]..).unwrap();
        (0..100u8).for_each(|key| db.insert([1, key], [key; 1000]).unwrap());
        db.verify().unwrap();
    };
    Runtime::simulate(check).unwrap();
}

#[test]
fn a_crash_anywhere_in_an_upgrade_loses_nothing() {
    let upgrade = Upgrade::new().unwrap();
    let operations = upgrade.operations().unwrap();
    // Each of the first, where the format changes, and then a sample. The campaign draws from all.
    for operation in (0..100).chain((100..operations).step_by(17)) {
        let outcome = upgrade.crash_at(operation, operation);
        assert!(outcome.is_ok(), "at operation {operation} of {operations}: {outcome:?}");
    }
}

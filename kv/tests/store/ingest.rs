//! Bulk ingest. The model test mixes it with all other calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use flashblox_kv::{Change, Db, Error};

use crate::common::{Rig, draw, noise, pairs, simulate};

const BLOCK_BYTES: u64 = 16 << 10;

fn records(
    keys: impl Iterator<Item = u32>,
    length: usize,
) -> impl Iterator<Item = ([u8; 4], Vec<u8>)> {
    keys.map(move |key| (key.to_be_bytes(), noise(key.into(), length)))
}

#[test]
fn each_byte_is_written_once_even_between_the_keys_of_one_table() {
    for length in [100, 1000] {
        simulate(|runtime| {
            let db = Rig::new(&runtime, BLOCK_BYTES, 64 << 10).open();
            let [middle, last] = ["middle", "last"].map(|name| db.keyspace(name).unwrap());
            for round in 0..2 {
                for keyspace in [&*db, &last] {
                    keyspace.insert([round], "neighbour").unwrap();
                }
                db.settle().unwrap();
            }
            let before = db.stats();
            middle.ingest(records(0..2_000_000 / length as u32, length)).unwrap();
            db.settle().unwrap();
            let after = db.stats();
            let loaded_bytes = after.user_bytes_written - before.user_bytes_written;
            let written_bytes = after.bytes_written - before.bytes_written;
            assert!((loaded_bytes..loaded_bytes * 14 / 10).contains(&written_bytes), "{after:?}");
            assert_eq!(db.verify().unwrap().keys, 4 + 2_000_000 / length as u64);
        });
    }
}

#[test]
fn a_dropped_refused_or_oversized_ingest_leaves_nothing() {
    simulate(|runtime| {
        let mut rig = Rig::new(&runtime, BLOCK_BYTES, 64 << 10);
        rig.spec = rig.spec.capacity_bytes(2 << 20);
        let db = rig.open();
        db.insert("kept", "").unwrap();
        db.compact().unwrap();
        let used_bytes = db.stats().used_bytes;
        let check = || {
            assert!(db.stats().used_bytes <= used_bytes, "{:?}", db.stats());
            assert_eq!(pairs(db.iter()), [(b"kept".to_vec(), Vec::new())]);
        };
        for length in [100, 1000] {
            let mut dropped = db.ingestion();
            dropped.replace(&db).unwrap();
            records(0..900, length)
                .for_each(|(key, value)| dropped.insert(&db, key, value).unwrap());
            assert!(db.stats().used_bytes > used_bytes);
            drop(dropped);
            check();

            let error = db.ingest(records((0..900).chain([899]), length)).unwrap_err();
            assert!(matches!(error, Error::Invalid { .. }), "{error}");
            assert!(error.to_string().contains(r#""\x00\x00\x03\x83" follows"#), "{error}");
            check();

            let mut oversized = db.ingestion();
            let refusal = records(0.., length).find_map(|(k, v)| oversized.insert(&db, k, v).err());
            assert!(matches!(refusal, Some(Error::NoSpace { .. })));
            assert!(matches!(oversized.commit(), Err(Error::NoSpace { .. })));
            check();
        }

        let (doomed, mut orphan) = (db.keyspace("doomed").unwrap(), db.ingestion());
        orphan.insert(&db, "also", "").unwrap();
        orphan.insert(&doomed, "key", "").unwrap();
        db.drop_keyspace("doomed").unwrap();
        assert!(matches!(orphan.commit(), Err(Error::NotFound { .. })));
        db.ingest(records(0..900, 1000)).unwrap();
        assert_eq!(db.verify().unwrap().keys, 901);
    });
}

#[test]
fn it_is_one_write_at_its_commit() {
    simulate(|runtime| {
        let db = Rig::new(&runtime, BLOCK_BYTES, 64 << 10).open();
        // Removed keys that a scan has learnt to skip.
        (0..100_u32).for_each(|key| db.remove(key.to_be_bytes()).unwrap());
        assert!(db.iter().next().is_none());

        let mut ingestion = db.ingestion();
        records(0..100, 10).for_each(|(key, value)| ingestion.insert(&db, key, value).unwrap());
        assert!(ingestion.insert(&db, [], "out of order").is_err());
        db.insert(7_u32.to_be_bytes(), "meanwhile").unwrap();
        let snapshot = db.snapshot();
        let [mut of_key, mut of_range, mut of_others] = [(); 3].map(|()| db.transaction());
        of_key.get(&db, 8_u32.to_be_bytes()).unwrap();
        assert_eq!(of_range.iter(&db).count(), 1);
        of_others.get(&db, "other").unwrap();
        for transaction in [&mut of_key, &mut of_range, &mut of_others] {
            transaction.remove(&db, "other");
        }
        let mut watcher = db.watch("");
        ingestion.commit().unwrap();

        let changes = watcher.try_recv().unwrap().unwrap();
        let [Change::Ingest { range, .. }] = &changes[..] else { panic!("{changes:?}") };
        assert_eq!(
            [0_u32, 99, 100].map(|key| range.contains(key.to_be_bytes())),
            [true, true, false]
        );
        assert_eq!(watcher.try_recv().unwrap(), None);
        assert_eq!(
            pairs(db.iter()),
            Vec::from_iter(records(0..100, 10).map(|(k, v)| (k.into(), v)))
        );
        assert_eq!(snapshot.iter(&db).count(), 1);
        assert!(matches!(
            [of_key.commit(), of_range.commit(), of_others.commit()],
            [Err(Error::Conflict), Err(Error::Conflict), Ok(())]
        ));
    });
}

/// `verify` fails if a value was charged twice, and the last figure if one was never charged.
#[test]
fn ingests_beside_writers_and_each_other_keep_the_count_of_live_values_exact() {
    const KEYS: u32 = 1500;
    let folder = tempfile::tempdir().unwrap();
    let image = flashblox::Device::image(folder.path().join("store")).block_bytes(BLOCK_BYTES);
    let spec = flashblox::VirtualSsdSpec::new(flashblox::Isolation::Unisolated);
    let ssd = image.open().unwrap().alloc_virtual_ssd("store", spec).unwrap();
    let db = Db::builder().write_buffer_bytes(32 << 10).open_on(ssd).unwrap();
    let is_done = Arc::new(AtomicBool::new(false));
    let writer = std::thread::spawn({
        let (db, is_done) = (db.clone(), is_done.clone());
        move || {
            let keys = (0..).map(|turn| draw(turn, KEYS.into()) as u32);
            for (key, value) in records(keys, 600).take_while(|_| !is_done.load(Relaxed)) {
                db.insert(key, value).unwrap();
            }
        }
    });
    let ingest = |step| {
        for round in 0..6 {
            db.ingest(records((round..KEYS).step_by(step), 300 + step)).unwrap();
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| ingest(1));
        ingest(2);
    });
    is_done.store(true, Relaxed);
    writer.join().unwrap();
    db.verify().unwrap();

    db.ingest(records(0..KEYS, 1)).unwrap();
    let stats = db.stats();
    let table_bytes: u64 = stats.levels.iter().map(|level| level.bytes).sum();
    assert!(stats.live_bytes + stats.dead_bytes <= table_bytes * 11 / 10, "{stats:?}");
}

#[test]
fn space_levels_off_under_ingests_that_overwrite_replace_or_expire() {
    for length in [100, 1000] {
        simulate(|runtime| {
            let db = Rig::new(&runtime, BLOCK_BYTES, 64 << 10).open();
            let count = 300_000 / length as u32;
            for round in 0..30 {
                let mut ingestion = db.ingestion();
                let first = if round % 3 == 0 { 0 } else { round * count };
                for (key, value) in records(first..first + count, length) {
                    let ttl = Duration::from_secs(if round % 3 == 1 { 1 } else { 1 << 30 });
                    ingestion.insert_with_ttl(&db, key, value, ttl).unwrap();
                }
                if round == 20 {
                    ingestion.replace(&db).unwrap();
                }
                ingestion.commit().unwrap();
            }
            runtime.sleep(Duration::from_secs(10));
            assert_eq!(db.verify().unwrap().keys, 5 * u64::from(count));
            assert!(db.stats().used_bytes < 5 * 300_000 * 2, "{:?}", db.stats());
        });
    }
}

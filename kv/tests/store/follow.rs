//! Followers. Their locks work within one process too; `tests/` has them in several.

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::ScopedJoinHandle;

use flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{Compression, Db, Error, KeyspaceOptions};

use crate::common::{noise, on_file, pairs};

#[test]
fn a_view_moves_only_at_a_refresh_and_takes_its_keyspaces_along() {
    let (folder, db) = on_file();
    db.keyspace("old").unwrap().insert("key", "old").unwrap();
    db.insert("key", "first").unwrap();
    let reader = Db::builder().follow(folder.path().join("store.blox")).unwrap();
    let (old, snapshot) = (reader.keyspace("old").unwrap(), reader.snapshot());

    db.insert("key", noise(1, 5000)).unwrap();
    db.drop_keyspace("old").unwrap();
    let packed = KeyspaceOptions::new().compression(Compression::Lz4);
    db.keyspace_with("new", packed).unwrap().insert("key", "new").unwrap();
    assert_eq!(reader.get("key").unwrap().unwrap(), "first");
    assert_eq!(old.get("key").unwrap().unwrap(), "old");

    for change in [|_: &Db| Ok(()), Db::compact, |db: &Db| db.ingest([("more", "")])] {
        change(&db).unwrap();
        reader.refresh().unwrap();
        assert_eq!(pairs(reader.iter()), pairs(db.iter()));
        assert_eq!(reader.keyspace_names(), ["default", "new"]);
        assert_eq!(reader.keyspace("new").unwrap().compression(), Compression::Lz4);
        assert!(matches!(old.get("key"), Err(Error::NotFound { .. })));
        assert_eq!(snapshot.get(&old, "key").unwrap().unwrap(), "old");
        assert_eq!(reader.verify().unwrap().keys, db.verify().unwrap().keys);
    }
    assert!(matches!(reader.insert("key", ""), Err(Error::ReadOnly)));
    assert!(matches!(reader.ingest([("key", "")]), Err(Error::ReadOnly)));
    reader.close().unwrap();
    db.refresh().unwrap();
}

#[test]
fn what_a_follower_sees_counts_against_the_quota_through_restarts_until_it_lets_go() {
    let folder = tempfile::tempdir().unwrap();
    let image = Device::image(folder.path().join("tenants.blox")).block_bytes(16 << 10);
    let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(2 << 20);
    let open = |device: &Device, name| {
        let ssd = device.find_virtual_ssd(name);
        Db::builder().open_on(ssd.unwrap_or_else(|| device.alloc_virtual_ssd(name, spec).unwrap()))
    };
    let fill = |db: &Db, seed| db.ingest((0..120_u8).map(|key| ([key], noise(seed, 10_000))));
    let device = image.open().unwrap();
    for name in ["alice", "bob"] {
        fill(&open(&device, name).unwrap(), 1).unwrap();
    }
    let followed = image.clone().follow(true).open().unwrap();
    let reader = open(&followed, "bob").unwrap();
    let snapshot = reader.snapshot();
    let removal = device.dealloc_virtual_ssd(device.find_virtual_ssd("bob").unwrap());
    assert!(matches!(removal, Err(flashblox::Error::Locked { .. })));
    device.dealloc_virtual_ssd(device.find_virtual_ssd("alice").unwrap()).unwrap();
    assert!(matches!(open(&followed, "alice"), Err(Error::NotFound { .. })));
    open(&device, "bob").unwrap().clear().unwrap();
    drop(device);

    let device = image.open().unwrap();
    let db = open(&device, "bob").unwrap();
    db.compact().unwrap();
    fill(&open(&device, "carol").unwrap(), 2).unwrap();
    reader.refresh().unwrap();
    assert!(reader.iter().next().is_none());
    assert!(db.stats().used_bytes > 1_200_000);
    assert!(matches!(fill(&db, 3), Err(Error::NoSpace { .. })));
    assert_eq!(
        snapshot.iter(&reader).filter(|it| it.as_ref().unwrap().1 == noise(1, 10_000)).count(),
        120
    );

    drop(snapshot);
    fill(&db, 3).unwrap();
}

/// With such small blocks nearly every edit takes and frees some, so refreshes lose races.
#[test]
fn followers_that_never_pause_see_whole_commits_and_let_space_be_freed() {
    const KEYS: u64 = 40;
    let commits = std::env::var("FOLLOW_COMMITS").map_or(600, |text| text.parse().unwrap());
    let folder = tempfile::tempdir().unwrap();
    let image = Device::image(folder.path().join("store.blox")).block_bytes(4 << 10);
    let builder = Db::builder().write_buffer_bytes(8 << 10);
    let spec = VirtualSsdSpec::new(Isolation::Unisolated);
    let db = builder.open_on(image.open().unwrap().alloc_virtual_ssd("a", spec).unwrap()).unwrap();
    let value = |commit: u64| noise(commit, [20, 700, 5000][commit as usize % 3]);
    let committed = AtomicU64::new(0);
    let follow = |stays_open: bool, writer: &ScopedJoinHandle<()>| {
        let device = image.clone().follow(true).open().unwrap();
        let open = || builder.open_on(device.find_virtual_ssd("a").unwrap()).unwrap();
        let (mut reader, mut seen, mut is_last) = (open(), 0, false);
        while !is_last {
            is_last = writer.is_finished();
            let due = committed.load(SeqCst).max(seen);
            if stays_open {
                reader.refresh().unwrap();
            } else {
                drop(reader);
                reader = open();
            }
            let count = reader.get("count").unwrap();
            seen = count.map_or(0, |count| u64::from_le_bytes(*count.first_chunk().unwrap()));
            assert!(seen >= due, "{seen} of {due}");
            for commit in (1..=seen).rev().take(KEYS as usize) {
                assert!(reader.get([(commit % KEYS) as u8]).unwrap().unwrap() == value(commit));
            }
        }
        reader.verify().unwrap();
    };
    let write = || {
        for commit in 1..=commits {
            let pairs = [
                (&[(commit % KEYS) as u8][..], value(commit)),
                (b"count", commit.to_le_bytes().into()),
            ];
            if commit % 50 == 0 {
                db.ingest(pairs).unwrap();
            } else {
                let mut batch = db.batch();
                pairs.iter().for_each(|(key, value)| _ = batch.insert(&db, key, value));
                batch.commit().unwrap();
            }
            if commit % 7 == 0 {
                db.sync().unwrap();
            }
            committed.store(commit, SeqCst);
        }
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        std::thread::scope(|scope| {
            scope.spawn(|| follow(true, &writer));
            follow(false, &writer);
        });
    });
    db.settle().unwrap();
    assert!(db.stats().used_bytes < 400_000, "{:?}", db.stats());
}

/// Release 1 takes an exclusive `flock` to write, and a shared one to read.
#[test]
fn only_followers_share_a_file_with_a_writer() {
    let (folder, db) = on_file();
    let path = folder.path().join("store.blox");
    let is_locked = |opened: Result<Db, Error>| matches!(opened, Err(Error::Locked { .. }));
    let read_only = || Db::builder().read_only(true).open(&path);
    let release_1 = File::open(&path).unwrap();
    assert!(release_1.try_lock_shared().is_err());
    drop(db);

    release_1.try_lock().unwrap();
    assert!(is_locked(Db::builder().follow(&path)));
    release_1.unlock().unwrap();

    let _follower = Db::builder().follow(&path).unwrap();
    assert!(release_1.try_lock().is_err());
    let reader = read_only().unwrap();
    assert!(is_locked(Db::open(&path)));
    drop(reader);
    let _writer = Db::open(&path).unwrap();
    assert!(is_locked(Db::open(&path)) && is_locked(read_only()));
    Db::builder().follow(&path).unwrap();

    let absent = folder.path().join("absent");
    assert!(
        matches!(Db::builder().follow(&absent), Err(Error::NotFound { .. })) && !absent.exists()
    );
}

#[test]
fn a_refresh_fails_once_a_backup_has_taken_the_place_of_the_store() {
    let folder = tempfile::tempdir().unwrap();
    let [path, backup] = ["store", "backup"].map(|name| folder.path().join(name));
    let writer = Db::open(&path).unwrap();
    writer.checkpoint(&backup).unwrap();
    writer.insert("key", "later").unwrap();
    writer.close().unwrap();
    let reader = Db::builder().follow(&path).unwrap();
    std::fs::rename(&backup, &path).unwrap();
    let error = reader.refresh().unwrap_err().to_string();
    assert!(error.contains("another file has taken its name"), "{error}");
    assert_eq!(reader.get("key").unwrap().unwrap(), "later");
    assert_eq!(Db::builder().follow(&path).unwrap().get("key").unwrap(), None);
}

#[test]
fn damage_in_the_synced_log_is_an_error_and_not_an_older_view() {
    use std::os::unix::fs::FileExt;

    let (folder, db) = on_file();
    let path = folder.path().join("store.blox");
    let reader = Db::builder().follow(&path).unwrap();
    for key in ["a needle", "later"] {
        db.insert(key, "").and_then(|()| db.sync()).unwrap();
    }
    let at = std::fs::read(&path).unwrap().windows(6).position(|it| it == b"needle").unwrap();
    File::options().write(true).open(&path).unwrap().write_all_at(b"N", at as u64).unwrap();
    assert!(matches!(reader.refresh(), Err(Error::Damaged { .. })));
    assert!(matches!(Db::builder().follow(&path), Err(Error::Damaged { .. })));
}

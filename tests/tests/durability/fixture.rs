//! A checked-in image of each format version, which every later release must read.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{Compression, Db, KeyspaceOptions};

use crate::support::{key, scratch, small_store, value};

const BLOCK_BYTES: u64 = 16 << 10;
/// One was closed cleanly. The other was still open, so its last commits are only in the log.
const STORES: [&str; 2] = ["closed", "killed"];

const NEWEST_VERSION: u8 = 2;

fn fixture_path(version: u8) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/version-{version}.blox"))
}

fn year_2500() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(16_725_225_600)
}

fn value_of(n: u32) -> Vec<u8> {
    value(n, if n.is_multiple_of(10) { 1500 } else { 20 })
}

/// Writes each kind of record, under keys that start with `part`.
fn write_part(db: &Db, part: u8) {
    let name = |name: &str| [&[part], name.as_bytes()].concat();
    let numbered = |n: u32| [&[part, b'#'], &key(n)[..]].concat();
    for n in 0..60 {
        db.insert(numbered(n), value(n + 1000, 1000 * usize::from(n % 10 == 0))).unwrap();
        db.insert(numbered(n), value_of(n)).unwrap();
    }
    db.remove(numbered(7)).unwrap();
    db.remove_range(numbered(20)..numbered(30)).unwrap();
    db.insert(name("empty"), "").unwrap();
    db.insert_with_expiry(name("expired"), "gone", SystemTime::UNIX_EPOCH + Duration::from_secs(1))
        .unwrap();
    db.insert_with_expiry(name("expiring"), "later", year_2500()).unwrap();
    db.insert(name("spans blocks"), value(part.into(), 20_000)).unwrap();

    let packed = db.keyspace_with("packed", KeyspaceOptions::new().compression(Compression::Lz4));
    let (packed, cleared) = (packed.unwrap(), db.keyspace("cleared").unwrap());
    let mut batch = db.batch();
    batch.insert(&packed, name("large"), [part; 5000]);
    batch.insert(&packed, name("small"), [part; 100]);
    batch.insert(&cleared, name("gone"), "");
    batch.commit().unwrap();
    cleared.clear().unwrap();
    db.keyspace("dropped").unwrap().insert(name("gone"), "").unwrap();
    db.drop_keyspace("dropped").unwrap();
}

fn expected_part(part: u8) -> Vec<(Vec<u8>, Vec<u8>, Option<SystemTime>)> {
    let name = |name: &str| [&[part], name.as_bytes()].concat();
    let numbers = (0..60).filter(|n| *n != 7 && !(20..30).contains(n));
    let numbered = numbers.map(|n| ([&[part, b'#'], &key(n)[..]].concat(), value_of(n), None));
    let named = [
        (name("empty"), Vec::new(), None),
        (name("expiring"), b"later".to_vec(), Some(year_2500())),
        (name("spans blocks"), value(part.into(), 20_000), None),
    ];
    numbered.chain(named).collect()
}

/// What the keyspace "more" holds from version 2 on. The last twenty are logged, the rest ingested.
fn more() -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    (0..100).map(|n| (key(n).to_vec(), value_of(n)))
}

fn write_fixture(path: &Path) {
    let (_folder, live) = scratch();
    let device = Device::image(&live).block_bytes(BLOCK_BYTES).open().unwrap();
    let spec = VirtualSsdSpec::new(Isolation::Unisolated);
    device.dealloc_virtual_ssd(device.alloc_virtual_ssd("removed", spec).unwrap()).unwrap();
    let spec = spec.capacity_bytes(256 * BLOCK_BYTES).rate_limit_bytes_per_s(1 << 30);
    let [closed, killed] = STORES.map(|name| {
        let db = small_store().open_on(device.alloc_virtual_ssd(name, spec).unwrap()).unwrap();
        write_part(&db, 0);
        db.compact().unwrap();
        write_part(&db, 1);
        let keyspace = db.keyspace("more").unwrap();
        keyspace.ingest(more().take(80)).unwrap();
        db.settle().unwrap();
        more().skip(80).for_each(|(key, value)| keyspace.insert(key, value).unwrap());
        db
    });
    closed.close().unwrap();
    killed.sync().unwrap();
    assert!(killed.stats().memtable_bytes > 0);
    device.find_virtual_ssd("closed").unwrap().trim().unwrap();
    fs::copy(live, path).unwrap();
}

fn check_fixture(path: &Path, version: u8, read_only: bool) {
    let device = Device::image(path).create(false).read_only(read_only).open().unwrap();
    let ssds = device.virtual_ssds();
    assert_eq!(Vec::from_iter(ssds.iter().map(|ssd| ssd.name())), STORES);
    for ssd in ssds {
        assert_eq!((ssd.block_size(), ssd.capacity_blocks()), (BLOCK_BYTES, 256));
        let db = Db::builder().create(false).read_only(read_only).open_on(ssd).unwrap();
        db.verify().unwrap();
        let names = ["cleared", "default", "more", "packed"].into_iter();
        assert_eq!(
            db.keyspace_names(),
            Vec::from_iter(names.filter(|name| version > 1 || *name != "more"))
        );
        if let Some(keyspace) = db.find_keyspace("more") {
            let pairs = keyspace.iter().map(Result::unwrap);
            assert!(pairs.map(|(key, value)| (key.to_vec(), value.to_vec())).eq(more()));
        }
        let entries = db.iter().with_expiry().map(Result::unwrap);
        let entries = entries.map(|(key, value, expiry)| (key.to_vec(), value.to_vec(), expiry));
        assert!(entries.eq([0, 1].into_iter().flat_map(expected_part)));

        assert_eq!(db.find_keyspace("cleared").unwrap().iter().count(), 0);
        let packed = db.find_keyspace("packed").unwrap();
        assert_eq!(packed.compression(), Compression::Lz4);
        let values = packed.iter().map(|entry| entry.unwrap().1.to_vec());
        assert!(values.eq([vec![0; 5000], vec![0; 100], vec![1; 5000], vec![1; 100]]));
        if !read_only {
            db.compact().unwrap();
        }
    }
}

#[test]
fn the_image_of_each_version_reads_whole_before_and_after_a_compaction() {
    for version in 1..=NEWEST_VERSION {
        let (_folder, path) = scratch();
        fs::copy(fixture_path(version), &path).unwrap();
        for read_only in [true, false, true] {
            check_fixture(&path, version, read_only);
        }
    }
}

#[test]
#[ignore = "rewrites the fixture, which must never change once its version is released"]
fn write_the_newest_fixture() {
    write_fixture(&fixture_path(NEWEST_VERSION));
    check_fixture(&fixture_path(NEWEST_VERSION), NEWEST_VERSION, true);
}

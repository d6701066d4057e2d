//! Every limit, at its edge and beyond it.

use flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{Db, Error, MAX_BATCH_BYTES, MAX_KEY_BYTES, MAX_VALUE_BYTES};

use crate::common::{noise, on_file};

#[track_caller]
fn assert_too_large<T: std::fmt::Debug>(outcome: Result<T, Error>, expected: &str) {
    assert!(
        matches!(outcome, Err(Error::TooLarge { what, .. }) if what == expected),
        "{outcome:?}"
    );
}

#[test]
fn a_key_has_0_to_65535_bytes() {
    let (_folder, db) = on_file();
    let (longest, too_long) = (vec![0xff; 65_535], vec![0xff; MAX_KEY_BYTES + 1]);
    db.insert("", "empty").unwrap();
    db.insert(&longest, "").unwrap();
    assert_too_large(db.insert(&too_long, ""), "key");
    assert_too_large(db.remove(&too_long), "key");
    assert_too_large(db.get(&too_long), "key");
    let mut batch = db.batch();
    batch.insert(&db, "before", "").insert(&db, &too_long, "");
    assert_too_large(batch.commit(), "key");
    db.remove_range(vec![0xff; 1 << 21]..).unwrap();
    db.compact().unwrap();
    assert_eq!(db.iter().keys().map(Result::unwrap).collect::<Vec<_>>(), [&[], &longest[..]]);
    assert_eq!(db.get("").unwrap().unwrap(), "empty");
    assert_eq!(db.get(&longest).unwrap().unwrap(), "");
}

#[test]
fn a_value_has_up_to_256_mib_and_a_batch_1_gib() {
    let (folder, db) = on_file();
    let bytes = noise(1, 4099).repeat(MAX_VALUE_BYTES / 4096);
    let largest = &bytes[..256 << 20];
    assert_too_large(db.insert("key", &bytes[..MAX_VALUE_BYTES + 1]), "value");

    // The keys take two bytes in all.
    let full_batch = |extra_bytes: usize| {
        let mut batch = db.batch();
        batch.insert(&db, "", largest).insert(&db, "", largest).insert(&db, "a", largest);
        batch.insert(&db, "b", &largest[2 - extra_bytes..]);
        batch
    };
    assert_eq!(MAX_BATCH_BYTES, 1 << 30);
    assert_too_large(full_batch(1).commit(), "batch");
    assert_eq!(db.iter().count(), 0);
    full_batch(0).commit().unwrap();
    drop(db);
    let db = Db::open(folder.path().join("store.blox")).unwrap();
    assert!(
        db.get("a").unwrap().unwrap() == largest && db.get("b").unwrap().unwrap() == largest[2..]
    );
}

#[test]
fn a_keyspace_name_has_1_to_255_bytes() {
    let (_folder, db) = on_file();
    assert!(matches!(db.keyspace(""), Err(Error::Invalid { .. })));
    assert_eq!(db.keyspace(&"n".repeat(255)).unwrap().name().len(), 255);
    assert_too_large(db.keyspace(&"n".repeat(256)), "keyspace name");
}

#[test]
fn erase_blocks_of_256_kib_to_1_gib_work() {
    for block_bytes in [256 << 10, 1 << 30] {
        let folder = tempfile::tempdir().unwrap();
        let device =
            Device::image(folder.path().join("image")).block_bytes(block_bytes).open().unwrap();
        let ssd =
            device.alloc_virtual_ssd("store", VirtualSsdSpec::new(Isolation::Unisolated)).unwrap();
        let db = Db::builder().write_buffer_bytes(64 << 10).open_on(ssd.clone()).unwrap();
        (0..1500u64)
            .for_each(|round| db.insert((round % 100).to_be_bytes(), noise(round, 700)).unwrap());
        db.compact().unwrap();
        drop(db);
        let db = Db::builder().open_on(ssd).unwrap();
        assert!(
            db.iter().map(|entry| entry.unwrap().1).eq((1400..1500).map(|round| noise(round, 700)))
        );
    }
    let folder = tempfile::tempdir().unwrap();
    assert!(Device::image(folder.path().join("image")).block_bytes(2 << 30).open().is_err());
}

#[test]
fn a_virtual_ssd_needs_ten_blocks() {
    let folder = tempfile::tempdir().unwrap();
    let device = Device::image(folder.path().join("image")).block_bytes(256 << 10).open().unwrap();
    let open = |blocks: u64| {
        let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(blocks << 18);
        Db::builder().open_on(device.alloc_virtual_ssd(&blocks.to_string(), spec).unwrap())
    };
    assert!(open(9).unwrap_err().to_string().contains("needs 10 erase blocks"));
    let db = open(10).unwrap();
    (0..20_000u64).for_each(|round| db.insert((round % 50).to_be_bytes(), [0; 500]).unwrap());
    assert_eq!(db.verify().unwrap().keys, 50);
}

//! Damage is an error that names the place, and never a wrong or older answer.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use flashblox::Device;
use flashblox_kv::{Compression, Db, Error, KeyspaceOptions};
use nand_model::{BlockAddress, Drive, Fault};

use crate::support::{
    BLOCK_BYTES, assert_holds, key, on_drive, open_on_drive, scratch, small_store, ssd_on, value,
};

type Content = BTreeMap<(String, Vec<u8>), Vec<u8>>;

fn create(path: &Path) -> Db {
    let device = Device::image(path).block_bytes(BLOCK_BYTES).open().unwrap();
    small_store().open_on(ssd_on(&device, None)).unwrap()
}

/// Leaves old and new versions in tables, moved values and the log.
fn write_everything(db: &Db) {
    let packed = db.keyspace_with("packed", KeyspaceOptions::new().compression(Compression::Lz4));
    let packed = packed.unwrap();
    for round in 0..3 {
        for n in (0..24).step_by(round as usize + 1) {
            db.insert(key(n), value(round * 100 + n, [30, 1100][n as usize % 4 / 2])).unwrap();
            packed.insert(key(n), vec![round as u8 + 1; 40 * n as usize]).unwrap();
        }
        db.remove_range(key(3 * round)..key(3 * round + 2)).unwrap();
        if round < 2 {
            db.compact().unwrap();
        }
    }
    db.insert("the last write", "before the close").unwrap();
}

fn read_everything(db: &Db) -> Result<Content, Error> {
    let mut content = Content::new();
    for name in db.keyspace_names() {
        let keyspace = db.find_keyspace(&name).unwrap();
        for entry in keyspace.iter() {
            let (key, value) = entry?;
            assert!(keyspace.get(&key)?.as_deref() == Some(&*value), "a lookup differs");
            content.insert((name.clone(), key.to_vec()), value.to_vec());
        }
    }
    Ok(content)
}

/// Returns whether the damage was reported. If not, it must have changed nothing.
#[track_caller]
fn is_reported(opened: Result<Db, Error>, expected: &Content, what: &str) -> bool {
    let outcome = opened.and_then(|db| {
        let content = read_everything(&db);
        assert!(content.is_ok() || db.verify().is_err(), "verify missed {what}");
        content
    });
    match outcome {
        Ok(content) => assert!(content == *expected, "{what} changed the answers"),
        Err(Error::Damaged { .. } | Error::NotAStore { .. } | Error::NewerFormat { .. }) => {
            return true;
        }
        Err(error) => panic!("{what} gave: {error}"),
    }
    false
}

fn find(path: &Path, needle: &[u8]) -> u64 {
    fs::read(path).unwrap().windows(needle.len()).position(|bytes| bytes == needle).unwrap() as u64
}

fn overwrite(path: &Path, offset: u64, bytes: &[u8]) {
    fs::File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

#[test]
fn no_changed_byte_or_lost_sector_of_a_closed_file_changes_an_answer() {
    let (_folder, path) = scratch();
    let db = create(&path);
    write_everything(&db);
    let expected = read_everything(&db).unwrap();
    db.close().unwrap();
    let good = fs::read(&path).unwrap();

    // Most of the header is a table of unused entries.
    let in_use = |&at: &usize| good[at] != 0 && !(2048..128 << 10).contains(&at);
    let flips =
        (0..good.len()).filter(in_use).step_by(23).map(|at| (at, vec![good[at] ^ 1 << (at % 8)]));
    let sectors = (0..good.len()).step_by(512).filter(|at| (*at..at + 512).any(|at| in_use(&at)));
    let zeroed = sectors.clone().map(|at| (at, vec![0; 512]));
    let misdirected = sectors.skip(1).map(|at| (at, good[at - 512..at].to_vec()));
    let mut reported = 0;
    for (at, bytes) in flips.chain(zeroed).chain(misdirected) {
        overwrite(&path, at as u64, &bytes);
        let what = format!("damage to {} bytes at {at}", bytes.len());
        let opened = small_store().read_only(true).open(&path);
        reported += u32::from(is_reported(opened, &expected, &what));
        overwrite(&path, at as u64, &good[at..at + bytes.len()]);
    }
    assert!(reported > 300, "only {reported} were reported");
}

#[test]
fn no_unreadable_page_or_flipped_bit_of_a_drive_changes_an_answer() {
    on_drive(40, |drive| {
        let db = open_on_drive(&drive);
        write_everything(&db);
        let expected = read_everything(&db).unwrap();
        db.close().unwrap();
        let (runtime, medium) = (drive.runtime(), drive.take_medium());
        let intact = Drive::new(runtime, medium.clone());

        let blocks =
            (0..2).flat_map(|die| (0..40).map(move |block| BlockAddress::new(die, 0, block)));
        let pages = blocks.flat_map(|block| {
            (0..intact.block_info(block).unwrap().programmed_pages)
                .map(move |page| block.page(page))
        });
        let mut reported = 0;
        for page in pages {
            let flips = [3, 100, 999, 9999, 30_000].map(|bit| Fault::FlippedBit { page, bit });
            for fault in flips.into_iter().chain([Fault::UnreadablePage(page)]) {
                let drive = Drive::new(runtime, medium.clone());
                drive.inject(fault).unwrap();
                let opened = Device::on_drive(drive).map_err(Error::from).and_then(|device| {
                    small_store().open_on(device.find_virtual_ssd("default").unwrap())
                });
                reported += u32::from(is_reported(opened, &expected, &format!("{fault:?}")));
            }
        }
        assert!(reported > 20, "only {reported} were reported");
    });
}

#[test]
fn damage_to_the_last_write_before_a_clean_close_is_an_error() {
    for len in [20, 3000] {
        let (_folder, path) = scratch();
        let db = create(&path);
        db.insert("key", "older").unwrap();
        db.insert("key", value(1, len)).unwrap();
        drop(db);
        let mut bytes = fs::read(&path).unwrap();
        let needle = value(1, 20);
        while let Some(at) = bytes.windows(20).position(|bytes| bytes == needle) {
            bytes[at] ^= 1;
        }
        fs::write(&path, bytes).unwrap();
        let outcome = Db::open(&path).and_then(|db| db.get("key"));
        assert!(matches!(outcome, Err(Error::Damaged { .. })), "{outcome:?}");
    }
}

/// Leaves at `path` what a kill would, after ten records of which the first eight were synced.
fn write_and_die(path: &Path, len: usize) {
    let live = path.with_extension("live");
    let db = create(&live);
    for n in 0..10 {
        db.insert(key(n), value(n, len)).unwrap();
        if n == 7 {
            db.sync().unwrap();
        }
    }
    fs::copy(live, path).unwrap();
}

#[test]
fn a_half_written_last_record_is_dropped_and_never_comes_back() {
    for len in [60, 2000] {
        let (_folder, path) = scratch();
        write_and_die(&path, len);
        let second_half = &value(9, len)[len / 2..];
        let at = find(&path, second_half);
        overwrite(&path, at, &vec![0; len / 2]);
        let db = Db::open(&path).unwrap();
        assert_holds(&db, 0..9, len);
        assert_eq!(db.iter().count(), 9);
        db.insert(key(10), value(10, len)).unwrap();
        db.close().unwrap();

        let db = Db::open(&path).unwrap();
        assert_holds(&db, (0..9).chain([10]), len);
        assert_eq!(db.iter().count(), 10);
    }
}

#[test]
fn a_record_that_lost_its_second_block_is_not_completed_by_later_zeros() {
    let (_folder, path) = scratch();
    let (first_crash, second_crash) = (path.with_extension("1"), path.with_extension("2"));
    let db = create(&path);
    db.insert("whole", "").unwrap();
    db.insert("torn", vec![0; BLOCK_BYTES as usize + 100]).unwrap();
    fs::copy(&path, &first_crash).unwrap();
    let ssd = ssd_on(&Device::open(&first_crash).unwrap(), None);
    ssd.free_block(ssd.list_blocks().pop().unwrap()).unwrap();

    let db = small_store().open_on(ssd).unwrap();
    assert!(!db.contains_key("torn").unwrap());
    db.insert("unsynced", "never reaches the disk").unwrap();
    fs::copy(&first_crash, &second_crash).unwrap();
    overwrite(&second_crash, find(&second_crash, b"never reaches") / 512 * 512, &[0; 512]);
    assert_eq!(Db::open(&second_crash).unwrap().iter().count(), 1);
}

#[test]
fn the_block_that_tore_a_record_is_kept_until_the_log_has_moved_on() {
    let (_folder, path) = scratch();
    let crashed = path.with_extension("1");
    let db = create(&path);
    db.insert("torn", [&vec![0; BLOCK_BYTES as usize][..], b"its end"].concat()).unwrap();
    fs::copy(&path, &crashed).unwrap();
    overwrite(&crashed, find(&crashed, b"its end"), b"garbage");

    // Once freed, it could come back from a crash with any content, the right one included.
    let ssd = ssd_on(&Device::open(&crashed).unwrap(), None);
    let generation = ssd.list_blocks().pop().unwrap().generation();
    let is_kept = || ssd.list_blocks().iter().any(|block| block.generation() == generation);
    let db = small_store().open_on(ssd.clone()).unwrap();
    db.settle().unwrap();
    assert!(is_kept() && !db.contains_key("torn").unwrap());
    db.close().unwrap();
    assert!(!is_kept());
}

#[test]
fn a_changed_byte_in_the_synced_log_is_an_error_that_names_the_place() {
    for len in [60, 2000] {
        let (_folder, path) = scratch();
        write_and_die(&path, len);
        let at = find(&path, &value(4, len));
        overwrite(&path, at, &[!value(4, 1)[0]]);
        // The second time shows that the first cut nothing off.
        for _ in 0..2 {
            let error = Db::open(&path).and_then(|db| read_everything(&db)).unwrap_err();
            let Error::Damaged { place, .. } = &error else { panic!("{error}") };
            assert!(place.contains("log") && place.contains("offset"), "{error}");
        }
    }
}

#[test]
fn a_foreign_newer_or_truncated_file_is_refused_and_left_untouched() {
    let (_folder, path) = scratch();
    write_everything(&create(&path));
    let good = fs::read(&path).unwrap();
    let refusal = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let Err(error) = Db::open(&path) else { panic!("{} bytes were accepted", bytes.len()) };
        assert!(fs::read(&path).unwrap() == bytes);
        error
    };
    assert!(matches!(refusal(b"my only copy of the thesis"), Error::NotAStore { .. }));
    assert!(matches!(refusal(&value(0, 1 << 20)), Error::NotAStore { .. }));
    let newer = [&good[..8], &[3], &good[9..]].concat();
    assert!(matches!(refusal(&newer), Error::NewerFormat { found: 3, .. }));
    for len in [100, 4096, good.len() / 2, good.len() - 1] {
        assert!(matches!(refusal(&good[..len]), Error::Damaged { .. }));
    }
}

#[test]
fn zeroing_the_end_of_any_block_of_a_closed_file_changes_no_answer() {
    let (_folder, path) = scratch();
    let db = create(&path);
    (0..1500).for_each(|n| db.insert(key(n % 50), value(n, 100)).unwrap());
    db.settle().unwrap();
    db.insert(key(0), "the last write").unwrap();
    let expected = read_everything(&db).unwrap();
    db.close().unwrap();
    let good = fs::read(&path).unwrap();
    for start in (256 << 10..good.len()).step_by(512) {
        let end = (start + 1).next_multiple_of(BLOCK_BYTES as usize);
        overwrite(&path, start as u64, &vec![0; end - start]);
        let opened = small_store().read_only(true).open(&path);
        is_reported(opened, &expected, &format!("zeroing {start}..{end}"));
        overwrite(&path, start as u64, &good[start..end]);
    }
}

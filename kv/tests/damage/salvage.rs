//! Salvage copies all that can be trusted, says what it could not, and is never wrong by default.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use flashblox::Device;
use flashblox_kv::{Compression, Db, Error, Salvage, Salvaged};

use crate::rig::{BLOCK_BYTES, LABELS_OFFSET, Name, Random, Rig, TABLE_STREAMS, key};

type Content = BTreeMap<(String, Vec<u8>), Vec<u8>>;

fn content_of(db: &Db) -> Content {
    let mut content = Content::new();
    for name in db.keyspace_names() {
        let rows = db.find_keyspace(&name).unwrap().iter().map(Result::unwrap);
        content.extend(rows.map(|(key, value)| ((name.clone(), key.to_vec()), value.to_vec())));
    }
    content
}

fn run(salvage: &Salvage, source: &Path) -> (Salvaged, Content) {
    let (copy, before) = (source.with_extension("copy"), fs::read(source).unwrap());
    let salvaged = salvage.run(source, &copy).unwrap();
    assert!(fs::read(source).unwrap() == before, "the source has changed");
    let db = Db::builder().read_only(true).open(&copy).unwrap();
    assert_eq!(db.verify().unwrap().keys, salvaged.keys);
    fs::remove_file(copy).unwrap();
    (salvaged, content_of(&db))
}

/// No value may be wrong, and each key that is missing must lie in a range that was reported.
#[track_caller]
fn assert_trustworthy(salvaged: &Salvaged, copied: &Content, expected: &Content) {
    let may_lack_keyspaces = salvaged.faults.iter().any(|fault| fault.contains("whole keyspaces"));
    for (name @ (keyspace, key), value) in copied {
        let is_renamed = may_lack_keyspaces && keyspace.starts_with("lost-keyspace-");
        let is_elsewhere = || expected.iter().any(|(name, it)| name.1 == *key && it == value);
        assert!(expected.get(name) == Some(value) || is_renamed && is_elsewhere(), "{name:?}");
    }
    for (keyspace, key) in expected.keys().filter(|name| !copied.contains_key(name)) {
        let mut ranges = salvaged.lost.iter().filter(|lost| lost.keyspace == *keyspace).peekable();
        let is_excused = may_lack_keyspaces && ranges.peek().is_none();
        assert!(is_excused || ranges.any(|lost| lost.range.contains(key)));
    }
}

fn expected(rig: &Rig) -> Content {
    rig.live().map(|(name, value)| ((name.0.into(), key(name.1)), value.into())).collect()
}

/// Gives the keys that the default salvage lacks.
#[track_caller]
fn salvage(rig: &Rig) -> (Salvaged, BTreeSet<Name>) {
    let (salvaged, copied) = run(&Salvage::new(), &rig.path);
    assert_trustworthy(&salvaged, &copied, &expected(rig));
    let names = rig.live().map(|(name, _)| name);
    (salvaged, names.filter(|name| !copied.contains_key(&(name.0.into(), key(name.1)))).collect())
}

fn with_doubtful(rig: &Rig) -> Content {
    run(&Salvage::new().include_doubtful(true), &rig.path).1
}

/// Several runs of tables, with older versions of most keys.
fn aged(seed: u64) -> Rig {
    let (mut rig, mut random) = (Rig::new(), Random(seed));
    for writes in [2500, 300, 40] {
        rig.churn(&rig.open(), &mut random, 0..700, writes);
    }
    rig
}

/// Leaves the file as a kill would after `write`.
fn kill_after(rig: &mut Rig, write: impl FnOnce(&mut Rig, &Db)) {
    let db = rig.open();
    db.settle().unwrap();
    write(rig, &db);
    let bytes = fs::read(&rig.path).unwrap();
    drop(db);
    fs::write(&rig.path, bytes).unwrap();
}

#[test]
fn a_sound_store_is_copied_whole_and_is_no_more_open() {
    let mut rig = aged(1);
    kill_after(&mut rig, |rig, db| {
        rig.churn(db, &mut Random(2), 0..700, 20);
        rig.remove_range(db, "default", 100..200);
        db.keyspace("dropped").unwrap().insert("key", "value").unwrap();
        db.drop_keyspace("dropped").unwrap();
        db.keyspace("timed")
            .unwrap()
            .insert_with_ttl("key", "value", Duration::from_secs(3600))
            .unwrap();
    });
    fs::set_permissions(&rig.path, fs::Permissions::from_mode(0o600)).unwrap();
    let copy = rig.folder.path().join("copy");
    let salvaged = Db::salvage(&rig.path, &copy).unwrap();
    assert_eq!((salvaged.lost, salvaged.faults, salvaged.doubtful_keys), (vec![], vec![], 0));
    assert_eq!(fs::metadata(&copy).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(matches!(Db::salvage(&rig.path, &copy), Err(Error::Io { .. })));

    let db = Db::open(&copy).unwrap();
    assert!(content_of(&db) == content_of(&rig.open_to_read()));
    assert_eq!(db.keyspace("packed").unwrap().compression(), Compression::Lz4);
    assert!(
        db.keyspace("timed").unwrap().iter().with_expiry().next().unwrap().unwrap().2.is_some()
    );
    assert_eq!(db.keyspace("new").unwrap().iter().count(), 0);
}

#[test]
fn bad_bits_in_values_lose_just_those_keys() {
    for seed in 0..4 {
        let rig = aged(seed);
        let large = rig.live().filter(|(name, value)| name.0 == "default" && value.len() >= 256);
        // A value that crosses blocks may not have its first bytes together.
        let whole = large.step_by(5).filter(|(_, value)| !rig.find(&value[..16]).is_empty());
        let spoilt: BTreeSet<_> = whole.map(|(name, _)| name).collect();
        spoilt.iter().for_each(|name| rig.spoil(*name));
        assert!(spoilt.len() > 5);
        assert_eq!(salvage(&rig).1, spoilt);
    }
}

#[test]
fn bad_bits_in_tables_lose_only_the_keys_of_those_blocks() {
    // No data block, even a compressed one, has more entries.
    const BLOCK_KEYS: usize = 4096 / 24;
    let mut lost_keys = 0;
    for seed in 0..12 {
        let (rig, mut random) = (aged(seed), Random(seed));
        let blocks = rig.blocks(TABLE_STREAMS);
        for _ in 0..3 {
            let block = &blocks[random.below(blocks.len())];
            rig.flip(block.start + random.below(block.len()));
        }
        let (_, missing) = salvage(&rig);
        let mut unreadable = rig.failing_keys(&rig.open_to_read());
        unreadable.retain(|name| rig.model[name].is_some());
        assert!(missing == unreadable && missing.len() <= 3 * BLOCK_KEYS, "seed {seed}");
        rig.open().compact().unwrap();
        assert_eq!(salvage(&rig).1, missing, "seed {seed}, after a compaction");
        lost_keys += missing.len();
    }
    assert!(lost_keys > 200, "{lost_keys}");
}

#[test]
fn an_older_value_under_a_bad_block_comes_only_when_asked_for() {
    let mut rig = Rig::new();
    let db = rig.open();
    (0..2000).for_each(|number| rig.insert(&db, ("default", number), 40));
    drop(db);
    let (older, db) = (expected(&rig), rig.open());
    [5, 1995].into_iter().for_each(|number| rig.insert(&db, ("default", number), 40));
    rig.remove(&db, ("default", 1000));
    drop(db);
    rig.spoil(("default", 5));
    for _ in 0..2 {
        let (salvaged, missing) = salvage(&rig);
        assert_eq!(
            (salvaged.doubtful_keys, missing),
            (3, [("default", 5), ("default", 1995)].into())
        );
        assert!(with_doubtful(&rig) == older);
        rig.open().compact().unwrap();
    }
}

#[test]
fn a_hole_in_the_log_casts_doubt_on_all_before_it_and_a_bad_value_on_nothing_else() {
    for (bytes, is_hole) in [(40, true), (400, false)] {
        let mut rig = aged(1);
        kill_after(&mut rig, |rig, db| {
            for number in 1000..1010 {
                rig.insert(db, ("default", number), bytes);
                db.sync().unwrap();
            }
        });
        rig.spoil(("default", 1006));
        let error = Db::open(&rig.path).unwrap_err();
        assert!(error.to_string().contains("salvage"), "{error}");
        let (salvaged, missing) = salvage(&rig);
        assert_eq!(
            if is_hole { salvaged.keys } else { missing.len() as u64 },
            if is_hole { 3 } else { 1 }
        );
        rig.model.remove(&("default", 1006));
        assert!(with_doubtful(&rig) == expected(&rig));
    }
}

#[test]
fn a_torn_last_write_is_no_loss() {
    let mut rig = aged(1);
    kill_after(&mut rig, |rig, db| {
        (1000..1003).for_each(|number| rig.insert(db, ("default", number), 400))
    });
    rig.spoil(("default", 1001));
    rig.model.retain(|name, _| name.1 < 1001);
    let (salvaged, missing) = salvage(&rig);
    assert_eq!((salvaged.lost, missing.len()), (vec![], 0));
}

#[test]
fn one_bad_byte_of_the_manifest_header_or_labels_loses_nothing() {
    let rig = aged(1);
    let (sound, manifest) = (fs::read(&rig.path).unwrap(), rig.blocks(0..=0).remove(0));
    let label = LABELS_OFFSET + (manifest.start - 2 * LABELS_OFFSET) / BLOCK_BYTES * 64;
    let header = [0, 9, 14, 61, 65, 68, 73, 101, 513, 521, 549, 512 + 90];
    let places = [1, 4, 25, 53]
        .map(|at| label + at)
        .into_iter()
        .chain([3, 40].map(|at| manifest.start + at));
    for at in places.chain(header) {
        rig.overwrite(at, &[!sound[at]]);
        let (salvaged, missing) = salvage(&rig);
        assert_eq!((salvaged.lost, missing.len()), (vec![], 0), "byte {at}");
        rig.overwrite(at, &[sound[at]]);
    }
    rig.overwrite(0, &[0; 8192]);
    let (salvaged, missing) = salvage(&rig);
    assert!(missing.is_empty() && salvaged.faults[0].contains("header is lost"), "{salvaged:?}");
    assert!(!salvaged.faults.concat().contains("cut short"), "{salvaged:?}");
    assert!(Db::open(&rig.path).unwrap_err().to_string().contains("salvage"));
}

#[test]
fn without_its_manifest_or_some_labels_a_store_is_all_there_but_doubtful() {
    for is_manifest in [true, false] {
        let rig = aged(1);
        let manifest = rig.blocks(0..=0).remove(0);
        let label = LABELS_OFFSET + (manifest.start - 2 * LABELS_OFFSET) / BLOCK_BYTES * 64;
        if is_manifest {
            rig.overwrite(manifest.start, &vec![0; manifest.len()])
        } else {
            rig.overwrite(label, &[0; 64])
        }
        assert!(matches!(Db::open(&rig.path), Err(Error::Damaged { .. })));
        let (salvaged, _) = salvage(&rig);
        assert!(salvaged.keys == 0 && salvaged.doubtful_keys >= rig.live().count() as u64);
        let copied = with_doubtful(&rig);
        assert!(expected(&rig).iter().all(|(name, value)| copied.get(name) == Some(value)));
    }
}

#[test]
fn a_file_cut_short_anywhere_gives_nothing_wrong() {
    let mut rig = aged(1);
    for is_killed in [false, true] {
        if is_killed {
            kill_after(&mut rig, |rig, db| rig.churn(db, &mut Random(2), 0..700, 20));
        }
        let (sound, mut kept) = (fs::read(&rig.path).unwrap(), BTreeSet::new());
        for length in (LABELS_OFFSET + 700..sound.len()).step_by(sound.len() / 14) {
            fs::write(&rig.path, &sound[..length]).unwrap();
            let faults = salvage(&rig).0.faults;
            assert!(is_killed || faults.iter().any(|fault| fault.contains("cut short")));
            kept.insert(with_doubtful(&rig).len());
        }
        assert!(kept.len() > 3 && *kept.last().unwrap() > rig.live().count() / 2, "{kept:?}");
        fs::write(&rig.path, sound).unwrap();
    }
}

#[test]
fn a_foreign_file_is_refused_and_no_copy_is_made() {
    let rig = Rig::new();
    let copy = rig.folder.path().join("copy");
    for content in [&b""[..], &b"my only copy of the thesis".repeat(20_000)] {
        fs::write(&rig.path, content).unwrap();
        assert!(
            matches!(Db::salvage(&rig.path, &copy), Err(Error::NotAStore { .. })) && !copy.exists()
        );
    }
}

#[test]
fn a_store_of_format_version_1_gives_nothing_wrong_wherever_a_bit_flips() {
    let rig = Rig::new();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/version-1.blox");
    fs::write(&rig.path, fs::read(fixture).unwrap()).unwrap();
    let read_if_sound = || {
        let ssd =
            Device::image(&rig.path).read_only(true).open().unwrap().find_virtual_ssd("killed");
        let db = Db::builder().open_on(ssd.unwrap()).ok()?;
        db.verify().is_ok().then(|| content_of(&db))
    };
    let expected = read_if_sound().unwrap();
    let salvage = Salvage::new().virtual_ssd("killed");
    assert!(run(&salvage, &rig.path).1 == expected);

    let (sound, mut partial) = (fs::read(&rig.path).unwrap(), 0);
    let slots = (2 * LABELS_OFFSET..sound.len()).step_by(BLOCK_BYTES);
    for at in
        slots.flat_map(|slot| [slot + 50, slot + 1000, slot + 2200]).filter(|at| sound[*at] != 0)
    {
        rig.flip(at);
        let (salvaged, copied) = run(&salvage, &rig.path);
        // A bad bit in the last sync before the kill looks like a torn write, as it does to an open.
        assert_trustworthy(&salvaged, &copied, read_if_sound().as_ref().unwrap_or(&expected));
        partial += u32::from((1..expected.len()).contains(&copied.len()));
        rig.flip(at);
    }
    assert!(partial > 3, "{partial}");
}

//! Damage fails the reads that need it and nothing else, until its keys are written again.

use std::collections::BTreeSet;
use std::fs;

use flashblox_kv::{Db, Error};

use crate::rig::{Name, Random, Rig, TABLE_STREAMS, key};

/// No data block has more entries of 40 bytes.
const BLOCK_KEYS: usize = 40;

/// 3,000 keys in the bottom level.
fn loaded(value_bytes: usize) -> Rig {
    let mut rig = Rig::new();
    let db = rig.open();
    (0..3000).for_each(|number| rig.insert(&db, ("default", number), value_bytes));
    db.compact().unwrap();
    rig
}

/// Enough for many flushes and compactions, and for cleaning, in keys from 10,000 on.
fn work(rig: &mut Rig, db: &Db) {
    rig.churn(db, &mut Random(1), 10_000..10_400, 4000);
    db.settle().unwrap();
    db.compact().unwrap();
}

#[track_caller]
fn assert_damaged(rig: &Rig, db: &Db, failing: &BTreeSet<Name>) {
    assert_eq!(rig.failing_keys(db), *failing);
    let error = db.verify().unwrap_err();
    assert!(
        matches!(error, Error::Damaged { .. }) && error.to_string().contains("keyspace"),
        "{error}"
    );
    let copy = rig.folder.path().join("copy");
    assert!(matches!(db.checkpoint(&copy), Err(Error::Damaged { .. })) && !copy.exists());
    let listed = db.stats().damage;
    for (keyspace, number) in failing {
        let key = key(*number);
        assert!(listed.iter().any(|it| it.keyspace == *keyspace && it.range.contains(&key)));
    }
}

#[track_caller]
fn assert_healed(rig: &Rig, db: &Db) {
    assert_eq!(rig.failing_keys(db), BTreeSet::new());
    assert_eq!(db.verify().unwrap().keys, rig.live().count() as u64);
    assert_eq!(db.stats().damage, []);
}

/// Overwrites every other key, and removes the rest.
fn heal<'a>(rig: &mut Rig, db: &Db, failing: impl IntoIterator<Item = &'a Name>) {
    for (index, name) in failing.into_iter().enumerate() {
        if index % 2 == 0 { rig.insert(db, *name, 40) } else { rig.remove(db, *name) }
    }
}

#[test]
fn a_bad_block_fails_only_its_keys_through_any_work_until_the_last_is_written_again() {
    let mut rig = loaded(40);
    rig.spoil(("default", 1500));
    let failing = rig.failing_keys(&rig.open_to_read());
    assert!(failing.contains(&("default", 1500)) && failing.len() <= BLOCK_KEYS, "{failing:?}");
    let (first, last) = (failing.first().unwrap().1, failing.last().unwrap().1);

    for open in [Rig::open_to_read, Rig::open, Rig::open] {
        let db = open(&rig);
        assert_damaged(&rig, &db, &failing);
        let count = |iter: flashblox_kv::Iter| iter.map(Result::unwrap).count() as u32;
        assert_eq!(count(db.range(..key(first - 1))), first - 1);
        assert_eq!(count(db.range(key(last + 1)..key(3000))), 2999 - last);
        assert_eq!(
            db.range(key(last + 1)..key(3000)).rev().map(Result::unwrap).count() as u32,
            2999 - last
        );
        assert_eq!(db.get([&key(1500)[..], b"absent"].concat()).unwrap(), None);
        assert!(db.contains_key(key(1500)).is_err());
        if db.settle().is_ok() && db.insert("", "").and_then(|()| db.remove("")).is_ok() {
            work(&mut rig, &db);
        }
    }

    let db = rig.open();
    let snapshot = db.snapshot();
    heal(&mut rig, &db, failing.iter().skip(1));
    work(&mut rig, &db);
    assert_damaged(&rig, &db, &[("default", first)].into());
    rig.remove(&db, ("default", first));
    assert_healed(&rig, &db);
    assert!(snapshot.get(&db, key(first)).is_err());
    work(&mut rig, &db);
    drop((snapshot, db));
    assert_healed(&rig, &rig.open_to_read());
}

#[test]
fn a_bad_block_above_older_values_shows_none_of_them_and_takes_no_key_between() {
    for value_bytes in [40, 400] {
        let mut rig = loaded(value_bytes);
        let db = rig.open();
        let mut failing = BTreeSet::new();
        for number in (0..3200).step_by(200) {
            failing.insert(("default", number));
            if number == 1000 {
                rig.remove(&db, ("default", number))
            } else {
                rig.insert(&db, ("default", number), 40)
            }
        }
        drop(db);
        rig.spoil(("default", 1200));
        assert_damaged(&rig, &rig.open_to_read(), &failing);
        let db = rig.open();
        work(&mut rig, &db);
        (1..3000).step_by(2).for_each(|number| rig.insert(&db, ("default", number), value_bytes));
        db.compact().unwrap();
        assert_damaged(&rig, &db, &failing);
        heal(&mut rig, &db, &failing);
        assert_healed(&rig, &db);
        work(&mut rig, &db);
        assert_healed(&rig, &db);
    }
}

#[test]
fn writers_who_never_read_go_on_and_heal_what_they_overwrite() {
    let mut rig = loaded(40);
    rig.spoil(("default", 1500));
    let db = rig.open();
    for round in 0..12 {
        (0..3000)
            .step_by(if round < 11 { 2 } else { 1 })
            .for_each(|number| rig.insert(&db, ("default", number), 100));
    }
    db.close().unwrap();
    assert_healed(&rig, &rig.open_to_read());
}

#[test]
fn removing_the_listed_range_or_the_whole_keyspace_heals() {
    for (is_replaced, clears) in [(false, false), (true, false), (false, true), (true, true)] {
        let mut rig = loaded(40);
        rig.spoil(("default", if clears { 0 } else { 1500 }));
        let db = rig.open();
        let failing = rig.failing_keys(&db);
        if is_replaced {
            db.compact().unwrap();
        }
        if clears {
            db.clear().unwrap();
            rig.model.clear();
        } else {
            db.stats().damage.into_iter().for_each(|damage| db.remove_range(damage.range).unwrap());
            rig.model.extend(failing.into_iter().map(|name| (name, None)));
        }
        assert_healed(&rig, &db);
        db.compact().unwrap();
        assert_healed(&rig, &db);
    }
}

#[test]
fn a_bad_value_is_moved_as_it_is_and_fails_only_its_key() {
    let mut rig = loaded(400);
    rig.spoil(("default", 1500));
    let db = rig.open();
    (0..3000)
        .filter(|number| number % 10 > 0)
        .for_each(|number| rig.remove(&db, ("default", number)));
    work(&mut rig, &db);
    assert!(db.stats().used_bytes < 900 << 10, "{}", db.stats().used_bytes);
    assert_damaged(&rig, &db, &[("default", 1500)].into());
    assert_eq!(db.stats().damage[0].key(), Some(&key(1500)[..]));
    rig.insert(&db, ("default", 1500), 400);
    assert_healed(&rig, &db);
}

#[test]
fn the_space_of_values_whose_pointers_are_lost_comes_back() {
    let mut rig = loaded(400);
    let tables = rig.blocks(TABLE_STREAMS);
    // No table gets two, of which one might take its fingerprints.
    tables.iter().step_by(3).for_each(|block| rig.flip(block.start + block.len() / 3));
    let db = rig.open();
    assert!(rig.failing_keys(&db).len() > 50);
    (0..3000).for_each(|number| rig.remove(&db, ("default", number)));
    (0..2).for_each(|_| db.compact().unwrap());
    assert_healed(&rig, &db);
    assert!(db.stats().used_bytes < 400 << 10, "{}", db.stats().used_bytes);
}

/// One small table over the bottom level, with the list of keyspaces and a range tombstone in it.
fn with_a_table_of_every_section() -> (Rig, std::ops::Range<usize>) {
    let mut rig = loaded(40);
    let before = rig.blocks(TABLE_STREAMS);
    let db = rig.open();
    db.keyspace("third").unwrap();
    rig.remove_range(&db, "default", 100..200);
    [7, 2900].into_iter().for_each(|number| rig.insert(&db, ("default", number), 16));
    drop(db);
    let new: Vec<_> =
        rig.blocks(TABLE_STREAMS).into_iter().filter(|block| !before.contains(block)).collect();
    assert_eq!(new.len(), 1);
    rig.model.retain(|name, _| name.1 % 50 == 0 || name.1 == 7);
    (rig, new[0].clone())
}

#[test]
fn no_key_depends_on_any_one_byte_of_a_table_outside_its_own_block() {
    let (rig, table) = with_a_table_of_every_section();
    let (sound, mut harmless) = (fs::read(&rig.path).unwrap(), 0);
    for at in table.step_by(7) {
        fs::write(&rig.path, &sound).unwrap();
        rig.flip(at);
        for open in [Rig::open_to_read, Rig::open, Rig::open_to_read] {
            let db = open(&rig);
            assert_eq!(db.keyspace_names(), ["default", "packed", "third"]);
            let fails = |(name, value): (&Name, &Option<Vec<u8>>)| {
                let read =
                    db.get(key(name.1)).map(|read| assert_eq!(read.as_deref(), value.as_deref()));
                read.is_err().then_some(name.1)
            };
            match Vec::from_iter(rig.model.iter().filter_map(fails))[..] {
                [] => harmless += db.verify().unwrap().damaged_tables,
                [7, 2900] => assert!(db.verify().is_err()),
                ref failing => panic!("byte {at} takes {failing:?}"),
            }
            db.settle().unwrap();
        }
        assert_eq!(rig.open_to_read().verify().map_or(0, |verified| verified.damaged_tables), 0);
    }
    assert!(harmless > 40, "{harmless}");
}

#[test]
fn keys_under_lost_range_tombstones_do_not_come_back() {
    let (rig, table) = with_a_table_of_every_section();
    let copies = rig.find(&key(100)).into_iter().filter(|at| table.contains(at));
    assert_eq!(copies.map(|at| rig.flip(at)).count(), 2);
    for open in [Rig::open_to_read, Rig::open, Rig::open_to_read] {
        let db = open(&rig);
        assert!(db.get(key(150)).is_err() && db.range(key(100)..).next().unwrap().is_err());
        assert!(db.get(key(7)).unwrap().is_some() && db.get(key(2950)).unwrap().is_some());
        db.compact()
            .or_else(|error| if matches!(error, Error::ReadOnly) { Ok(()) } else { Err(error) })
            .unwrap();
    }
}

#[test]
fn a_store_with_bad_bits_and_lost_sectors_is_never_wrong_and_can_be_healed() {
    let mut lost_keys = 0;
    for seed in 0..12 {
        let (mut rig, mut random) = (Rig::new(), Random(seed));
        for _ in 0..3 {
            rig.churn(&rig.open(), &mut random, 0..1200, 1500);
            let blocks = rig.blocks(1..=7);
            let tables = rig.blocks(TABLE_STREAMS);
            for blocks in [&blocks, &tables, &tables] {
                let block = &blocks[random.below(blocks.len())];
                let at = block.start + random.below(block.len());
                // A lost sector could take both copies of the list of keyspaces.
                let names = rig.find(b"packed");
                if seed % 2 == 0 || names.iter().any(|name| name.abs_diff(at) < 700) {
                    rig.flip(at);
                } else {
                    rig.overwrite(at / 512 * 512, &[0; 512]);
                }
            }
            let failing = rig.failing_keys(&rig.open_to_read());
            let db = rig.open();
            db.compact().unwrap();
            // An absent key whose tombstone has gone fails within a loss that has no fingerprints.
            let is_new = |name: &Name| !failing.contains(name) && rig.model[name].is_some();
            let more = Vec::from_iter(rig.failing_keys(&db).into_iter().filter(is_new));
            assert!(more.is_empty(), "seed {seed}: {more:?}, {:?}", db.stats().damage);
            lost_keys += failing.len();
        }
        let db = rig.open();
        let _ = db.verify();
        for damage in db.stats().damage {
            db.keyspace(&damage.keyspace).unwrap().remove_range(damage.range.clone()).unwrap();
            let is_in =
                |name: &Name| name.0 == damage.keyspace && damage.range.contains(key(name.1));
            rig.model
                .iter_mut()
                .filter(|(name, _)| is_in(name))
                .for_each(|(_, value)| *value = None);
        }
        assert_healed(&rig, &db);
        db.compact().unwrap();
        assert_healed(&rig, &db);
    }
    assert!(lost_keys > 1000, "{lost_keys}");
}

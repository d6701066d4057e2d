//! Typed tables: their order, their stored bytes, and their refusals.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::net::IpAddr;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use flashblox_kv::typed::{Codec, CodecError, Key, MessagePack};
use flashblox_kv::{Change, Compression, Db, Error, KeyspaceOptions, Table};
use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use serde::{Deserialize, Serialize};

use crate::common::{Rig, on_file, simulate};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    born: u16,
}

fn ada() -> User {
    User { name: "ada".into(), born: 1815 }
}

fn keys<K>(keys: impl Iterator<Item = Result<K, Error>>) -> Vec<K> {
    keys.map(Result::unwrap).collect()
}

/// These bytes are the format. A change here breaks stores that exist.
#[test]
fn keys_are_stored_as_the_format_says() {
    fn pin<K: Key + PartialEq + Debug>(key: K, name: &str, stored: &[u8]) {
        let db = Db::in_memory().unwrap();
        let table = db.table::<K, ()>("t").unwrap();
        table.insert(&key, ()).unwrap();
        assert_eq!(table.keyspace().first_key_value().unwrap().unwrap().0, stored);
        assert_eq!(table.first_key_value().unwrap(), Some((key, ())));
        let Err(Error::WrongType { found, .. }) = db.table::<[u8; 99], ()>("t") else { panic!() };
        assert_eq!(found, format!("keys of type {name} and values in msgpack"));
    }
    pin(0x0102u16, "u16", &[1, 2]);
    pin(-2i32, "i32", &[0x7f, 0xff, 0xff, 0xfe]);
    pin(1i64, "i64", &[0x80, 0, 0, 0, 0, 0, 0, 1]);
    pin(u128::MAX, "u128", &[0xff; 16]);
    pin(String::from("a\0é"), "String", b"a\0\xc3\xa9");
    pin((true, [0, 9], i8::MIN), "(bool, [u8; 2], i8)", &[1, 0, 9, 0]);
    pin((vec![7, 0], 5u8, vec![0]), "(Vec<u8>, u8, Vec<u8>)", &[7, 0, 0xff, 0, 0, 5, 0]);
    let [a, b, c] = ["a", "b", "c"].map(String::from);
    pin(((1u8, a), (b, c)), "((u8, String), (String, String))", b"\x01a\0\0b\0\0c");
}

fn pin_value<C: Codec<User>>(name: &str, stored: &[u8]) {
    let table = Db::in_memory().unwrap().table_with_codec::<u8, User, C>("t").unwrap();
    table.insert(1, ada()).unwrap();
    assert_eq!((C::NAME, &table.keyspace().get([1]).unwrap().unwrap()[..]), (name, stored));
    assert_eq!(table.get(1).unwrap(), Some(ada()));
    for bad in [&stored[..stored.len() - 1], &[stored, b"1"].concat(), &[0xfd; 12], &[0xdd; 5]] {
        table.keyspace().insert([1], bad).unwrap();
        assert!(matches!(table.get(1), Err(Error::Codec { .. })), "{bad:?}");
    }
}

#[test]
fn values_are_stored_as_the_format_says() {
    pin_value::<MessagePack>("msgpack", b"\x82\xa4name\xa3ada\xa4born\xcd\x07\x17");
    #[cfg(feature = "json")]
    pin_value::<flashblox_kv::typed::Json>("json", br#"{"name":"ada","born":1815}"#);
    #[cfg(feature = "bincode")]
    pin_value::<flashblox_kv::typed::Bincode>("bincode2", b"\x03ada\xfb\x17\x07");
}

#[test]
fn the_default_codec_takes_serdes_awkward_forms_and_a_type_that_grows() {
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "kind")]
    enum Event {
        Login { from: IpAddr, score: f64 },
    }
    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Grown {
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        events: Vec<Event>,
        #[serde(flatten)]
        user: User,
        by_pair: Option<BTreeMap<(u8, u8), i128>>,
    }
    let db = Db::in_memory().unwrap();
    db.table::<u8, User>("t").unwrap().insert(1, ada()).unwrap();
    let table = db.table::<u8, Grown>("t").unwrap();
    assert_eq!(table.get(1).unwrap(), Some(Grown { events: vec![], user: ada(), by_pair: None }));
    let events = vec![Event::Login { from: [10, 0, 0, 1].into(), score: f64::INFINITY }];
    let full = Grown { events, user: ada(), by_pair: Some([((1, 2), i128::MIN)].into()) };
    table.insert(2, &full).unwrap();
    assert_eq!(table.get(2).unwrap(), Some(full));
}

#[test]
fn ranges_and_prefixes_of_tuples_follow_the_order_of_the_type() {
    type Triple = (Vec<u8>, i16, String);
    let bytes = || vec(prop_oneof![Just(0), Just(1), Just(0xff)], 0..3);
    let number = || prop_oneof![Just(i16::MIN), -1..2i16, Just(i16::MAX)];
    let text = || vec(prop_oneof![Just('\0'), Just('é')], 0..3).prop_map(String::from_iter);
    let triple = || (bytes(), number(), text());
    let bound = || {
        prop_oneof![
            Just(Bound::Unbounded),
            triple().prop_map(Bound::Included),
            triple().prop_map(Bound::Excluded)
        ]
    };
    let table = Db::in_memory().unwrap().table::<Triple, ()>("t").unwrap();
    let check =
        |(all, probe, start, end): (BTreeSet<Triple>, Triple, Bound<Triple>, Bound<Triple>)| {
            table.clear().unwrap();
            all.iter().for_each(|key| table.insert(key, ()).unwrap());
            let those = |test: &dyn Fn(&Triple) -> bool| -> Vec<Triple> {
                all.iter().filter(|key| test(key)).cloned().collect()
            };
            let whole = (start.as_ref(), end.as_ref());
            assert_eq!(keys(table.range(whole).keys()), those(&|key| whole.contains(key)));
            let pair = |key: &Triple| (key.0.clone(), key.1);
            let pairs = (whole.0.map(pair), whole.1.map(pair));
            assert_eq!(
                keys(table.range(pairs.clone()).keys()),
                those(&|key| pairs.contains(&pair(key)))
            );
            let firsts = (whole.0.map(|key| &key.0), whole.1.map(|key| &key.0));
            assert_eq!(keys(table.range(firsts).keys()), those(&|key| firsts.contains(&key.0)));

            assert_eq!(keys(table.prefix(&probe.0).keys()), those(&|key| key.0 == probe.0));
            let starts_so = |key: &Triple| pair(key) == pair(&probe) && key.2.starts_with(&probe.2);
            assert_eq!(keys(table.prefix(&probe).keys()), those(&starts_so));
            let mut entries = table.iter();
            entries.seek_back(pair(&probe));
            let floor = entries.next_back().map(|entry| entry.unwrap().0);
            assert_eq!(floor, those(&|key| pair(key) <= pair(&probe)).pop());
            entries.seek(&probe);
            assert_eq!(keys(entries.keys()), those(&|key| *key >= probe));
            Ok(())
        };
    let rng_seed = RngSeed::Fixed(1);
    let config = ProptestConfig { rng_seed, failure_persistence: None, ..Default::default() };
    let cases = (btree_set(triple(), 0..60), triple(), bound(), bound());
    TestRunner::new(config).run(&cases, check).unwrap();
}

#[test]
fn tables_work_in_batches_snapshots_transactions_and_watchers() {
    simulate(|runtime| {
        let db = Rig::new(&runtime, 64 << 10, 1 << 20).open();
        let users: Table<(u32, String), User> = db.table("users").unwrap();
        let mut watcher = users.watch(7);
        let mut batch = db.batch();
        batch.table(&users).insert((7, "a"), ada()).insert((8, "b"), ada()).insert((9, ""), ada());
        batch.table(&users).insert_with_ttl((7, "brief"), ada(), Duration::from_secs(1));
        batch.commit().unwrap();
        let before = db.snapshot();
        runtime.sleep(Duration::from_secs(1));

        let mut transaction = db.transaction();
        transaction.table(&users).remove_range(..=8).insert((8, "c"), ada()).remove((9, ""));
        assert_eq!(keys(transaction.read_table(&users).iter().keys()), [(8, "c".into())]);
        assert_eq!(users.len().unwrap(), 3);
        transaction.commit().unwrap();
        let older = |user: Option<User>| user.map(|user| User { born: user.born - 1, ..user });
        assert_eq!(users.update((8, "c"), older).unwrap().unwrap().born, 1814);
        assert_eq!(keys(users.iter().values()), [User { born: 1814, ..ada() }]);

        let then = before.table(&users);
        assert_eq!(then.get_many([(7, "brief"), (8, "c")]).unwrap(), [Some(ada()), None]);
        assert_eq!((then.len().unwrap(), then.estimated_len()), (4, 4));
        assert_eq!(then.last_key_value().unwrap(), Some(((9, "".into()), ada())));

        let commit = watcher.recv().unwrap();
        let [Change::Insert { key, value, .. }, Change::Insert { expiry: Some(_), .. }] =
            &commit[..]
        else {
            panic!("{commit:?}")
        };
        assert_eq!((key, value), (&(7, "a".into()), &ada()));
        let commit = watcher.recv().unwrap();
        let [Change::RemoveRange { range, .. }] = &commit[..] else { panic!("{commit:?}") };
        assert!(range.contains(users.encode_key(key)));
        assert_eq!(then.range(range.clone()).count(), 2);
        assert_eq!(watcher.try_recv().unwrap(), None);
    });
}

/// Stores a byte as it is, and refuses zero.
struct NonZero;

impl Codec<u8> for NonZero {
    const NAME: &'static str = "non-zero";

    fn encode(value: &u8) -> Result<Vec<u8>, CodecError> {
        if *value == 0 { Err("it is zero".into()) } else { Ok(vec![*value]) }
    }

    fn decode(bytes: &[u8]) -> Result<u8, CodecError> {
        Ok(u8::from_be_bytes(bytes.try_into()?))
    }
}

#[test]
fn a_value_that_cannot_be_encoded_fails_its_whole_commit() {
    let db = Db::in_memory().unwrap();
    let table = db.table_with_codec::<u8, u8, NonZero>("t").unwrap();
    for values in [&[0][..], &[1, 0, 2]] {
        let outcome = db.transact(|tx| {
            for value in values {
                tx.table(&table).insert(value, value);
            }
            Ok(())
        });
        let message = outcome.unwrap_err().to_string();
        assert_eq!(message, "cannot encode a u8 for table \"t\": it is zero");
    }
    assert!(table.update(1, |_| Some(0)).is_err());
    assert!(table.is_empty().unwrap());
}

#[test]
fn a_table_keeps_its_type_until_it_is_dropped() {
    let (folder, db) = on_file();
    db.table::<u32, u8>("t").unwrap();
    db.keyspace_with("t", KeyspaceOptions::new().compression(Compression::Lz4))
        .unwrap()
        .clear()
        .unwrap();
    db.checkpoint(folder.path().join("copy")).unwrap();
    db.close().unwrap();
    for name in ["store.blox", "copy"] {
        let db = Db::open(folder.path().join(name)).unwrap();
        assert_eq!(
            db.table::<i32, u8>("t").unwrap_err().to_string(),
            "table \"t\" holds keys of type u32 and values in msgpack, \
             but was opened for keys of type i32 and values in msgpack"
        );
        assert!(matches!(
            db.table_with_codec::<u32, u8, NonZero>("t"),
            Err(Error::WrongType { .. })
        ));
        assert_eq!(db.table::<u32, u8>("t").unwrap().keyspace().compression(), Compression::Lz4);
        db.drop_keyspace("t").unwrap();
        db.table::<i32, u8>("t").unwrap();
    }
}

#[test]
fn a_plain_keyspace_becomes_a_table_only_if_it_decodes() {
    let (folder, db) = on_file();
    let plain = db.keyspace("t").unwrap();
    for (key, value) in [(&[0, 1][..], 1), (&[0, 2], 0xc1), (&[0, 3, 0], 3), (&[0, 4], 4)] {
        plain.insert(key, [value]).unwrap();
    }
    assert!(matches!(db.table::<u32, u8>("t"), Err(Error::WrongType { .. })));
    assert!(matches!(db.table::<u16, User>("t"), Err(Error::WrongType { .. })));
    drop((plain, db));

    let path = folder.path().join("store.blox");
    let reader = Db::builder().read_only(true).open(&path).unwrap();
    assert_eq!(reader.table::<u16, u8>("t").unwrap().get(4).unwrap(), Some(4));
    assert!(matches!(reader.table::<u16, u8>("absent"), Err(Error::NotFound { .. })));
    drop(reader);

    let db = Db::open(&path).unwrap();
    let entries: Vec<_> = db.table::<u16, u8>("t").unwrap().iter().collect();
    let [Ok((1, 1)), Err(value), Err(key), Ok((4, 4))] = &entries[..] else {
        panic!("{entries:?}")
    };
    assert!(
        value.to_string().starts_with(r#"cannot decode the value of key "\x00\x02" in table "t""#)
    );
    assert_eq!(
        key.to_string(),
        r#"cannot decode key "\x00\x03\x00" of table "t": it is not a u16"#
    );
    assert!(matches!(db.table::<i16, u8>("t"), Err(Error::WrongType { .. })));
}

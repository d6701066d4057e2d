use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use flashblox_raft::Outcome::{self, Applied, Unmet};
use flashblox_raft::{Batch, Error, MAX_BATCH_BYTES, MAX_KEY_BYTES};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::{Driver, session};

const HOUR_MS: u64 = 3_600_000;

fn expiring(key: impl AsRef<[u8]>, ttl_ms: u64) -> Batch {
    Batch::new().insert_with_ttl("k", key, "v", Duration::from_millis(ttl_ms))
}

/// The condition that failed, if one did.
fn unmet(outcome: Result<Outcome, Error>) -> Option<usize> {
    if let Unmet { condition, .. } = outcome.unwrap() { Some(condition) } else { None }
}

#[test]
fn random_batches_agree_with_a_map() {
    const NAMES: [&str; 3] = ["a", "ab", "b"];
    const KEYS: [&[u8]; 7] = [b"", b"a", b"b", b"ba", b"b\xff", b"\xff", b"\xff\xff"];
    let (mut driver, mut random) = (Driver::new(), Xoshiro256PlusPlus::seed_from_u64(1));
    let mut model = BTreeMap::<(&str, &[u8]), (Vec<u8>, u64)>::new();
    for step in 0..1500_u32 {
        driver.unix_ms += random.random_range(0..3);
        let now_ms = driver.unix_ms;
        model.retain(|_, (_, expiry_ms)| *expiry_ms > now_ms);
        let (mut batch, mut after, mut outcome, mut conditions) =
            (Batch::new(), model.clone(), None, 0);
        for _ in 0..random.random_range(0..5) {
            let name = *NAMES.choose(&mut random).unwrap();
            let [key, end] = [(); 2].map(|()| *KEYS.choose(&mut random).unwrap());
            let value = step.to_be_bytes().repeat([0, 1, 1, 200][random.random_range(0..4)]);
            let mut remove = |is_gone: &dyn Fn(&[u8]) -> bool| {
                after.retain(|&(space, key), _| space != name || !is_gone(key));
            };
            match random.random_range(0..24) {
                0 => (batch, ()) = (batch.drop_keyspace(name), remove(&|_| true)),
                1 => {
                    (batch, ()) =
                        (batch.remove_prefix(name, key), remove(&|it| it.starts_with(key)))
                }
                2 => {
                    let [start, end] = [key, end].map(|it| {
                        let bounds = [Bound::Included(it), Bound::Excluded(it), Bound::Unbounded];
                        *bounds.choose(&mut random).unwrap()
                    });
                    let covers = |key: &[u8]| RangeBounds::<[u8]>::contains(&(start, end), key);
                    let found = driver.machine.view().range(name, (start, end));
                    let stored = driver.machine.view().prefix(name, "").map(Result::unwrap);
                    assert!(found.map(Result::unwrap).eq(stored.filter(|it| covers(&it.0))));
                    remove(&covers);
                    batch = batch.remove_range(name, (start, end));
                }
                3..6 => (batch, ()) = (batch.remove(name, key), remove(&|it| it == key)),
                6..10 => {
                    let found = model.get(&(name, key)).map(|(value, _)| &value[..]);
                    let expected = *[found, found, None, Some(b"")].choose(&mut random).unwrap();
                    if expected != found && outcome.is_none() {
                        outcome = Some(conditions);
                    }
                    (batch, conditions) = (batch.expect(name, key, expected), conditions + 1);
                }
                10..17 => {
                    let ttl_ms = random.random_range(0..30);
                    batch = batch.insert_with_ttl(name, key, &value, Duration::from_millis(ttl_ms));
                    after.insert((name, key), (value, now_ms + ttl_ms));
                }
                _ => {
                    batch = batch.insert(name, key, &value);
                    after.insert((name, key), (value, u64::MAX));
                }
            }
        }
        assert_eq!(unmet(driver.write(batch)), outcome, "step {step}");
        if outcome.is_none() {
            model = after;
            model.retain(|_, (_, expiry_ms)| *expiry_ms > now_ms);
        }
        if step % 100 == 0 {
            driver.reopen();
        }
        let (view, mut found) = (driver.machine.view(), Vec::new());
        for name in view.keyspace_names().unwrap() {
            let pairs = Vec::from_iter(view.prefix(&name, b"").map(Result::unwrap));
            assert!(!pairs.is_empty());
            for (key, value) in pairs {
                assert_eq!(view.get(&name, &key).unwrap().as_ref(), Some(&value));
                found.push((name.clone(), key.to_vec(), value.to_vec()));
            }
        }
        let expected =
            model.iter().map(|((name, key), it)| (name.to_string(), key.to_vec(), it.0.clone()));
        assert_eq!(found, Vec::from_iter(expected), "step {step}");
    }
}

#[test]
fn a_retry_applies_once_and_gets_the_first_outcome() {
    let mut driver = Driver::new();
    let mut other = driver.apply(1, Vec::new()).sessions.remove(0);
    let claim = || Batch::new().compare_and_swap("k", "lock", None, Some(b"mine"));
    let won = driver.session.next(claim());
    assert_eq!(
        driver.apply(0, vec![won.clone(), won.clone()]).outcomes,
        [Ok(Applied), Ok(Applied)]
    );
    let lost = other.next(claim());
    assert_eq!(unmet(driver.send(&lost)), Some(0));

    let mut third = driver.apply(1, Vec::new()).sessions.remove(0);
    assert_eq!(driver.send(&third.next(Batch::new().remove("k", "lock"))), Ok(Applied));
    driver.reopen();
    assert_eq!(driver.send(&won), Ok(Applied));
    assert_eq!(unmet(driver.send(&lost)), Some(0));
    assert_eq!(driver.write(Batch::new()), Ok(Applied));
    assert!(matches!(driver.send(&won), Err(Error::Superseded { session: 1, .. })));
    assert!(!driver.has("lock"));
}

#[test]
fn a_session_lasts_while_it_is_used_and_is_then_refused() {
    let mut driver = Driver::new();
    for idle_ms in [HOUR_MS - 1, HOUR_MS, 1, HOUR_MS, HOUR_MS, HOUR_MS] {
        driver.unix_ms += idle_ms;
        assert_eq!(driver.write(Batch::new()), Ok(Applied));
    }
    driver.unix_ms += 2 * HOUR_MS;
    let late = driver.write(Batch::new().insert("k", "late", ""));
    assert!(matches!(late, Err(Error::SessionExpired { session: 1, .. })));
    let unknown = driver.send(&session(9, 0).next(Batch::new()));
    assert!(matches!(unknown, Err(Error::SessionExpired { session: 9, .. })));
    assert_eq!(driver.stored_records(), 2, "only the version and the position");
}

#[test]
fn keys_expire_by_the_time_in_the_log() {
    // By this machine's clock, all here happened in 1970.
    let mut driver = Driver::new();
    driver.write(expiring("key", 500)).unwrap();
    driver.tick_at(1499);
    let before = driver.machine.view();
    assert!(driver.has("key"));
    driver.tick_at(1500);
    assert!(!driver.has("key"));
    assert!(before.get("k", "key").unwrap().is_some());
}

#[test]
fn time_keeps_running_after_a_fast_clock_is_put_right() {
    let mut driver = Driver::new();
    driver.tick_at(365 * 24 * HOUR_MS);
    driver.session = driver.apply(1, Vec::new()).sessions.remove(0);
    driver.write(expiring("during", 100)).unwrap();
    driver.unix_ms = 2000;
    driver.write(expiring("after", 100)).unwrap();
    driver.tick_at(2099);
    assert!(driver.has("during") && driver.has("after"));
    driver.tick_at(2100);
    assert!(!driver.has("during") && !driver.has("after"));
}

#[test]
fn expired_keys_vanish_at_once_and_are_removed_in_bounded_steps() {
    let mut driver = Driver::new();
    let empty = driver.stored_records();
    let add = |batch: Batch, key: u32| {
        batch.insert_with_ttl("k", key.to_be_bytes(), "", Duration::from_millis(10))
    };
    for _ in 0..2 {
        driver.write((0..2500).fold(Batch::new(), add)).unwrap();
        driver.unix_ms += 1;
    }
    assert_eq!(driver.stored_records(), empty + 3 * 2500, "a renewal leaves nothing behind");
    driver.tick_at(2000);
    assert_eq!(driver.stored_records(), empty + 3 * (2500 - 1024));
    assert_eq!(driver.machine.view().prefix("k", b"").count(), 0);
    assert_eq!(driver.write(Batch::new().expect("k", 2499_u32.to_be_bytes(), None)), Ok(Applied));
    driver.reopen();
    driver.tick_at(2000);
    assert_eq!(driver.stored_records(), empty);
}

#[test]
fn long_keys_are_removed_in_steps_of_bounded_bytes() {
    let mut driver = Driver::new();
    let empty = driver.stored_records();
    for key in 0..40 {
        driver.write(expiring(vec![key; MAX_KEY_BYTES], 10)).unwrap();
    }
    // The 17th key takes a step past 1 MiB.
    for keys_left in [23, 6, 0] {
        driver.tick_at(2000);
        assert_eq!(driver.stored_records(), empty + 3 * keys_left);
    }
}

#[test]
fn a_batch_beyond_the_limits_is_refused_whole_and_stops_nothing() {
    let mut driver = Driver::new();
    let (name, key) = ("n".repeat(255), vec![0xff; MAX_KEY_BYTES]);
    let (start, too_long) = (|| Batch::new().insert("k", "first", ""), vec![1; MAX_KEY_BYTES + 1]);
    for (batch, reason) in [
        (start().insert("", "key", ""), "not 0"),
        (start().drop_keyspace(&"n".repeat(256)), "not 256"),
        (start().expect("k", &too_long, None), "a key of 65001 bytes"),
        (start().remove_range("k", ..&too_long), "a key of 65001 bytes"),
        (start().insert("k", "big", vec![0; MAX_BATCH_BYTES]), "a batch of"),
    ] {
        let refusal = driver.write(batch).unwrap_err();
        assert!(
            matches!(&refusal, Error::Invalid { reason: it, .. } if it.contains(reason)),
            "{refusal}"
        );
        assert!(!driver.has("first"));
    }
    assert_eq!(
        driver.write(Batch::new().insert_with_ttl(&name, &key, "v", Duration::MAX)),
        Ok(Applied)
    );
    let view = driver.machine.view();
    assert_eq!(view.get(&name, &key).unwrap().unwrap(), "v");
    assert!(
        view.get("", 1_u64.to_be_bytes()).is_err() && view.prefix("", b"").next().unwrap().is_err()
    );
    assert_eq!(driver.write(Batch::new().remove_range(&name, &key..=&key)), Ok(Applied));
    assert_eq!(driver.machine.view().get(&name, &key), Ok(None));
}

//! The crash-test kit finds bugs, replays them, and lets proptest shrink them.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use flashblox_kv::Db;
use flashblox_kv::crash::{CrashTest, Fault, Outcome};
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestError, TestRunner};

/// Adds each amount to two counters, one write at a time.
fn double_entry(amounts: &[u8]) -> CrashTest<'_, ()> {
    let program = move |db: &Db, (): &mut ()| {
        for &amount in amounts {
            for side in ["debit", "credit"] {
                let total = db.get(side)?.map_or(0, |total| total[0]);
                db.insert(side, [total.wrapping_add(amount)])?;
            }
        }
        Ok(())
    };
    let check = |db: &Db, (): &mut ()| -> Outcome {
        let total = |side| db.get(side).map(|total| total.map_or(0, |total| total[0]));
        if total("debit")? == total("credit")? { Ok(()) } else { Err("out of balance".into()) }
    };
    CrashTest::new(program, check).capacity_bytes(8 << 20)
}

#[test]
fn a_failure_names_a_seed_that_replays_it() {
    let test = double_entry(&[1, 2, 3]);
    for failure in [test.crash_everywhere(1).unwrap_err(), test.crash_randomly(1, 500).unwrap_err()]
    {
        let message = failure.to_string();
        assert!(message.contains("out of balance"), "{message}");
        assert!(message.contains(&format!("crash_once({:#x})", failure.seed())), "{message}");
        assert_eq!(test.crash_once(failure.seed()), Err(failure));
    }
}

#[test]
fn proptest_shrinks_a_failure_to_its_smallest_program() {
    let rng_seed = RngSeed::Fixed(1);
    let config = ProptestConfig { rng_seed, failure_persistence: None, ..Default::default() };
    let outcome = TestRunner::new(config).run(&prop::collection::vec(0..9_u8, 0..9), |amounts| {
        double_entry(&amounts).faults(&[Fault::ProcessKill]).crash_everywhere(1)?;
        Ok(())
    });
    assert!(matches!(&outcome, Err(TestError::Fail(_, amounts)) if *amounts == [1]), "{outcome:?}");
}

#[test]
fn a_missing_sync_shows_under_a_power_cut_but_not_under_a_kill() {
    let survives = |fault| {
        let program = |db: &Db, written: &mut bool| {
            db.insert("key", "value")?;
            *written = true;
            Ok(())
        };
        let check = |db: &Db, written: &mut bool| {
            assert!(db.contains_key("key")? || !*written, "it is gone");
            Ok(())
        };
        CrashTest::new(program, check).faults(&[fault]).crash_randomly(1, 100)
    };
    survives(Fault::ProcessKill).unwrap();
    for fault in [Fault::DrivePowerCut, Fault::HostPowerCut] {
        assert!(survives(fault).unwrap_err().to_string().contains("panicked: it is gone"));
    }
}

#[test]
fn mistakes_in_the_test_itself_are_reported() {
    let test = || CrashTest::new(|_, (): &mut ()| Err("a typo".into()), |_, ()| Ok(()));
    let message = test().crash_once(1).unwrap_err().to_string();
    assert_eq!(message, "the program failed without any crash: a typo");
    let message = test().block_bytes(1000).crash_once(1).unwrap_err().to_string();
    assert!(message.contains("multiple of 16 KiB"), "{message}");
}

#[test]
fn a_deadlock_is_reported_though_the_store_ticks_on_and_a_long_sleep_is_none() {
    let wait = |db: &Db, (): &mut ()| Ok(db.watch("never").recv().map(drop)?);
    let sleep = |db: &Db, (): &mut ()| {
        db.runtime().sleep(Duration::from_secs(3 * 3600));
        Ok(())
    };
    for &fault in Fault::ALL {
        let failure = CrashTest::new(wait, |_, ()| Ok(())).faults(&[fault]).crash_once(1);
        assert!(failure.unwrap_err().to_string().contains("deadlocked"), "{fault:?}");
        CrashTest::new(sleep, |_, ()| Ok(())).faults(&[fault]).crash_once(u64::MAX).unwrap();
    }
}

#[test]
fn a_task_that_outlives_the_crash_can_sync_nothing() {
    let program = |db: &Db, synced: &mut Arc<AtomicBool>| {
        let (theirs, synced) = (db.clone(), synced.clone());
        let task = db.runtime().spawn("writer", move || {
            synced.store(theirs.insert("b", "").and_then(|()| theirs.sync()).is_ok(), Relaxed);
        })?;
        db.insert("a", "")?;
        task.join();
        Ok(())
    };
    let check = |db: &Db, synced: &mut Arc<AtomicBool>| {
        assert!(db.contains_key("b")? || !synced.load(Relaxed));
        Ok(())
    };
    CrashTest::new(program, check).faults(&[Fault::HostError]).crash_everywhere(1).unwrap();
}

#[test]
fn a_failure_that_its_seed_does_not_bring_back_says_so() {
    let is_first = Cell::new(true);
    let check = |_: &Db, (): &mut ()| if is_first.take() { Err("once".into()) } else { Ok(()) };
    let failure = CrashTest::new(|_, ()| Ok(()), check).crash_randomly(1, 1).unwrap_err();
    assert!(failure.to_string().contains("does not do the same each time"), "{failure}");
}

//! The calls that the swept history does not make, each with a crash at every operation.

use std::time::Duration;

use flashblox_kv::crash::{CrashTest, Fault, Outcome};
use flashblox_kv::{Change, Db, Error};
use flashblox_tests::history::{configure, store};

fn require(holds: bool, complaint: &str) -> Outcome {
    if holds { Ok(()) } else { Err(complaint.into()) }
}

#[test]
fn a_power_cut_loses_no_write_that_is_older_than_the_sync_interval_and_a_sync() {
    /// The interval, and ample time for a sync.
    const PROMISED_NS: u64 = 40_000_000;
    // The state is the time at which each write was acknowledged.
    let program = |db: &Db, written_ns: &mut Vec<u64>| {
        for number in 0..40u8 {
            db.insert([number], [number; 40])?;
            written_ns.push(db.runtime().now_ns());
            db.runtime().sleep(Duration::from_millis(3));
        }
        Ok(())
    };
    // The power was still on at the last write.
    let check = |db: &Db, written_ns: &mut Vec<u64>| {
        let last_ns = written_ns.last().copied().unwrap_or(0);
        let promised = written_ns.iter().filter(|ns| **ns + PROMISED_NS <= last_ns).count();
        require(db.len()? >= promised as u64, "an old write is lost")
    };
    let test = |builder| {
        let test = configure(CrashTest::new(program, check)).store(builder);
        test.faults(&[Fault::HostPowerCut, Fault::DrivePowerCut]).crash_everywhere(1)
    };
    test(store().sync_interval(Duration::from_millis(20))).unwrap();
    assert!(test(store()).unwrap_err().to_string().contains("an old write is lost"));
}

#[test]
fn a_table_keeps_its_type_and_its_index_and_a_kill_loses_nothing_that_was_watched() {
    // The state is the last job that the watcher told of.
    let program = |db: &Db, watched: &mut Option<u64>| {
        let jobs = db.table::<u64, String>("jobs")?;
        let by_size = db.table::<(u16, u64), ()>("by-size")?;
        let mut watcher = jobs.watch(());
        for size in (0..1200).step_by(100) {
            let outcome = db.try_transact(|tx| {
                let id = tx.table(&jobs).len()?;
                tx.table(&jobs).insert(id, "x".repeat(size.into()));
                tx.table(&by_size).insert((size, id), ());
                Ok::<_, Error>(id)
            });
            if let Some([Change::Insert { key, .. }]) = watcher.try_recv()?.as_deref() {
                *watched = Some(*key);
            }
            assert_eq!(Some(outcome?), *watched);
            jobs.update(0, |job| job.map(|job| job.to_uppercase()))?;
            watcher.recv()?;
            if size % 300 == 0 {
                db.sync()?;
            }
        }
        Ok(())
    };
    for &fault in &[Fault::ProcessKill, Fault::HostPowerCut, Fault::DrivePowerCut, Fault::HostError]
    {
        let check = move |db: &Db, watched: &mut Option<u64>| {
            if db.find_keyspace("jobs").is_some() {
                let is_refused =
                    matches!(db.table::<i64, String>("jobs"), Err(Error::WrongType { .. }));
                require(is_refused, "the table has lost its type")?;
            }
            let jobs = db.table::<u64, String>("jobs")?;
            let sizes = jobs.iter().map(|job| job.map(|(id, text)| (text.len() as u16, id)));
            let index = db.table::<(u16, u64), ()>("by-size")?.iter().keys();
            let is_in_step =
                sizes.collect::<Result<Vec<_>, _>>()? == index.collect::<Result<Vec<_>, _>>()?;
            require(is_in_step, "the index differs")?;
            let last = jobs.last_key_value()?.map(|(id, _)| id);
            require(fault != Fault::ProcessKill || last >= *watched, "a watched job is lost")
        };
        configure(CrashTest::new(program, check)).faults(&[fault]).crash_everywhere(1).unwrap();
    }
}

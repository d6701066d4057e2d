//! A writer and its followers in different processes, each killed in turn.

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};

use flashblox_kv::{Bytes, Db, Snapshot};
use flashblox_tests::ledger;

use crate::support::{scratch, small_store};

/// A job of `store-process`, which is killed when this is dropped.
struct Job(Child, Lines<BufReader<ChildStdout>>);

impl Job {
    fn start(job: &str, path: &Path, access: &str) -> Job {
        let mut command = Command::new(env!("CARGO_BIN_EXE_store-process"));
        let mut child =
            command.arg(job).arg(path).arg(access).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Job(child, lines)
    }

    fn next_numbers(&mut self) -> Vec<u64> {
        let line = self.1.next().unwrap().unwrap();
        line.split(' ').map(|number| number.parse().unwrap()).collect()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn contents(snapshot: &Snapshot, db: &Db) -> Vec<(Bytes, Bytes)> {
    snapshot.iter(db).map(Result::unwrap).collect()
}

#[test]
fn a_follower_keeps_up_with_writers_that_are_killed_and_restarted() {
    let (_folder, path) = scratch();
    Db::open(&path).unwrap().close().unwrap();
    let followers =
        [true, false].map(|mapped| small_store().memory_map(mapped).follow(&path).unwrap());
    let (mut held, mut seen_steps) = (Vec::new(), 0);
    let mut catch_up = |db: &Db, synced_steps: u64| {
        db.refresh().unwrap();
        let steps = ledger::steps(db, 0).unwrap();
        assert!(steps >= synced_steps.max(seen_steps), "{steps} of {synced_steps}, {seen_steps}");
        seen_steps = steps;
        ledger::check(db, 0).unwrap();
        let ingested = db.find_keyspace("ingested").into_iter().flat_map(|it| it.iter());
        let values = Vec::from_iter(ingested.map(|entry| entry.unwrap().1));
        assert!(values.is_empty() || values == vec![values[0].clone(); 100], "half an ingest");
    };

    for access in ["mapped", "plain", "mapped"] {
        let mut writer = Job::start("churn", &path, access);
        for turn in 0.. {
            let (report, db) = (writer.next_numbers(), &followers[turn % 2]);
            catch_up(db, report[0]);
            if turn % 9 == 0 {
                db.verify().unwrap();
                held.push((db.snapshot(), db, contents(&db.snapshot(), db)));
            }
            // Flushes, steps of compaction and cleaned blocks.
            if turn >= 12 && report[1..].iter().all(|count| *count >= 3) {
                break;
            }
        }
        drop(writer);
        followers.iter().for_each(|db| catch_up(db, 0));
        assert!(held.iter().all(|(snapshot, db, then)| contents(snapshot, db) == *then));
    }
    let recovered = Db::open(&path).unwrap();
    assert_eq!(ledger::steps(&recovered, 0).unwrap(), seen_steps);
    assert!(recovered.find_keyspace("ingested").is_some());
}

#[test]
fn a_killed_follower_holds_nothing() {
    let (_folder, path) = scratch();
    let db = Db::builder().write_buffer_bytes(1 << 20).open(&path).unwrap();
    let ballast = db.keyspace("ballast").unwrap();
    ballast.ingest((0..200_u8).map(|key| ([key], [key; 100_000]))).unwrap();
    let mut idle = Job::start("hold", &path, "mapped");
    idle.next_numbers();

    let mut busy = Job::start("follow", &path, "mapped");
    ballast.clear().unwrap();
    (0..3000).for_each(|step| ledger::commit(&db, 0, step).unwrap());
    db.compact().unwrap();
    while busy.next_numbers()[0] < 3000 {}
    assert!(db.stats().used_bytes > 20_000_000);

    drop((idle, busy));
    db.compact().unwrap();
    assert!(db.stats().used_bytes < 8 << 20, "{:?}", db.stats());
    ledger::check(&db, 0).unwrap();
}

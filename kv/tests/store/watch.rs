//! Watchers: waiting, falling behind and ending. `model` checks what they are told at random.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use flashblox::Runtime;
use flashblox_kv::{Change, Db, Error, Watcher};

use crate::common::{Rig, simulate};

fn inserted_keys(commit: Vec<Change>) -> Vec<Vec<u8>> {
    let key = |change| match change {
        Change::Insert { key, .. } => Vec::from(key),
        other => panic!("{other:?}"),
    };
    commit.into_iter().map(key).collect()
}

/// Three writers count up in transactions. The watcher must see each count, in order, and be able
/// to read it.
fn follow_racing_writers(runtime: Runtime) {
    let db = Rig::new(&runtime, 64 << 10, 64 << 10).open();
    let mut watcher = db.watch("count");
    let writers = [(); 3].map(|()| {
        let db = db.clone();
        let count_up = move || {
            for _ in 0..40 {
                db.runtime().sleep(Duration::from_micros(100));
                db.update("count", |old| Some([old.map_or(0, |old| old[0]) + 1])).unwrap();
            }
        };
        runtime.spawn("writer", count_up).unwrap()
    });
    for count in 1..=120 {
        let commit = watcher.recv().unwrap();
        assert!(matches!(&commit[..], [Change::Insert { value, .. }] if value[..] == [count]));
        assert!(db.get("count").unwrap().unwrap()[0] >= count);
    }
    writers.into_iter().for_each(|writer| writer.join());
    let start_ns = runtime.now_ns();
    assert_eq!(watcher.recv_timeout(Duration::from_millis(2)).unwrap(), None);
    assert!(runtime.now_ns() >= start_ns + 2_000_000);

    let rest = runtime.spawn("watcher", move || watcher.count()).unwrap();
    db.insert("count", "last").unwrap();
    db.close().unwrap();
    assert_eq!(rest.join(), 1, "a close ends the wait");
}

#[test]
fn a_watcher_blocks_on_every_clock() {
    simulate(follow_racing_writers);
    follow_racing_writers(Runtime::native());
    follow_racing_writers(Runtime::paced());
}

#[test]
fn one_that_falls_behind_gets_a_prefix_then_the_gap_then_new_commits() {
    let db = Db::in_memory().unwrap();
    let (mut slow, mut quick) = (db.watch("").buffer_bytes(10_000), db.watch(""));
    for number in 0..100 {
        // A small commit that would fit must not slip in after a missed one.
        db.insert([number], vec![0; if number < 90 { 1000 } else { 1 }]).unwrap();
        assert_eq!(inserted_keys(quick.recv().unwrap()), [[number]]);
    }
    let mut received = 0;
    let missed = loop {
        match slow.recv() {
            Ok(commit) => assert_eq!(inserted_keys(commit), [[received]]),
            Err(Error::Lagged { missed_commits, .. }) => break missed_commits,
            Err(error) => panic!("{error}"),
        }
        received += 1;
    };
    assert!((5..10).contains(&received), "{received}");
    assert_eq!(u64::from(received) + missed, 100);

    db.insert("larger than the buffer", vec![0; 50_000]).unwrap();
    assert_eq!(inserted_keys(slow.recv().unwrap()), [b"larger than the buffer"]);
    assert_eq!(slow.try_recv().unwrap(), None);
}

#[test]
fn what_is_not_committed_is_not_told() {
    let db = Db::in_memory().unwrap();
    let mut watcher = db.watch("");
    let mut loser = db.transaction();
    loser.get(&db, "a").unwrap();
    loser.insert(&db, "b", "");
    db.insert("a", "").unwrap();
    assert!(loser.commit().is_err());
    assert!(!db.compare_and_swap("a", None, Some(b"")).unwrap());
    assert!(db.insert(vec![0; 70_000], "").is_err());
    db.keyspace("other").unwrap().insert("a", "").unwrap();
    db.compact().unwrap();
    assert_eq!(inserted_keys(watcher.recv().unwrap()), [b"a"]);
    assert_eq!(watcher.try_recv().unwrap(), None);
}

#[test]
fn a_dropped_keyspace_ends_its_watchers_even_those_behind() {
    let db = Db::in_memory().unwrap();
    let jobs = db.keyspace("jobs").unwrap();
    let (quick, mut slow) = (jobs.watch("a"), jobs.watch("").buffer_bytes(0));
    jobs.insert("b", "").unwrap();
    db.drop_keyspace("jobs").unwrap();
    db.keyspace("jobs").unwrap().insert("a", "").unwrap();

    assert_eq!(quick.map(Result::unwrap).collect::<Vec<_>>(), [[Change::DropKeyspace]]);
    assert!(slow.recv().is_ok());
    assert!(matches!(slow.recv(), Err(Error::Lagged { missed_commits: 1, .. })));
    assert!(matches!(slow.recv(), Err(Error::NotFound { .. })));
    assert!(matches!(jobs.watch("").recv(), Err(Error::NotFound { .. })));
}

/// Writes to the store when it is woken, as a task that is run in place might.
struct WritingWaker(Db);

impl Wake for WritingWaker {
    fn wake(self: Arc<Self>) {
        self.0.insert("woken", "").unwrap();
    }
}

#[test]
fn an_awaited_watcher_wakes_its_latest_waker_outside_the_writers_lock() {
    fn sendable<F: Send>(future: F) -> F {
        future
    }
    let db = Db::in_memory().unwrap();
    let mut watcher: Watcher = db.watch("job");
    let abandoned =
        pin!(watcher.recv_async()).poll(&mut Context::from_waker(Waker::noop())).is_pending();
    assert!(abandoned);

    let waker = Waker::from(Arc::new(WritingWaker(db.clone())));
    {
        let (mut future, mut context) =
            (pin!(sendable(watcher.recv_async())), Context::from_waker(&waker));
        assert!(future.as_mut().poll(&mut context).is_pending());
        db.insert("job", "").unwrap();
        assert!(db.contains_key("woken").unwrap());
        let Poll::Ready(commit) = future.poll(&mut context) else { panic!("it is not ready") };
        assert_eq!(inserted_keys(commit.unwrap()), [b"job"]);
    }
    drop((waker, db));
    let end = watcher.poll_recv(&mut Context::from_waker(Waker::noop()));
    assert!(matches!(end, Poll::Ready(Err(Error::Closed))));
}

//! Replicas in this process, through their own handle.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use flashblox_raft::flashblox_kv::Db;
use flashblox_raft::flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_raft::openraft::storage::{RaftLogStorage, RaftLogStorageExt, RaftStateMachine};
use flashblox_raft::openraft::testing::log_id;
use flashblox_raft::openraft::{BasicNode, Entry, EntryPayload, Membership, Vote};
use flashblox_raft::{
    Batch, Command, Error, LogStore, Options, Outcome, Replica, StateMachine, TypeConfig,
};
use flashblox_raft_example::client::Failure;
use flashblox_raft_example::network::Network;
use flashblox_raft_example::server::serve;
use flashblox_raft_example::wire::Request;
use tokio::net::TcpListener;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::group::{PATIENCE, client_of, eventually};
use crate::links::{Fate, Links};

const SCRATCH: &str = env!("CARGO_TARGET_TMPDIR");

fn options() -> Options {
    let mut options = Options::new(SCRATCH);
    options.timeout = Duration::from_millis(500);
    options
}

fn patient() -> Options {
    let mut options = options();
    options.timeout = PATIENCE;
    options
}

/// The leader of a group of one.
async fn alone() -> Replica {
    let replica = Replica::start(1, Db::in_memory().unwrap(), Network::default(), patient());
    let replica = replica.await.unwrap();
    replica.initialize([(1, "alone".into())]).await.unwrap();
    replica.raft().wait(None).current_leader(1, "").await.unwrap();
    replica
}

#[derive(Default)]
struct Trio {
    links: Links,
    addresses: BTreeMap<u64, String>,
    replicas: Vec<Arc<Replica>>,
}

impl Trio {
    async fn new() -> Trio {
        let mut trio = Trio::default();
        for id in 1..=3 {
            trio.addresses.insert(id, trio.links.add(id).await);
        }
        trio
    }

    async fn start(&mut self, dbs: [Db; 3], options: Options) {
        for (id, db) in (1..).zip(dbs) {
            let replica = Replica::start(id, db, Network::default(), options.clone()).await;
            let (replica, listener) =
                (Arc::new(replica.unwrap()), TcpListener::bind("127.0.0.1:0"));
            let listener = listener.await.unwrap();
            self.links.plug(id, listener.local_addr().unwrap().to_string());
            tokio::spawn(serve(listener, replica.clone()));
            self.replicas.push(replica);
        }
        self.replicas[0].initialize(self.addresses.clone()).await.unwrap();
    }

    /// Nobody calls an election unasked, however slow the machine is.
    async fn led_by_the_first(mut options: Options) -> Trio {
        let mut trio = Trio::new().await;
        options.raft.enable_elect = false;
        trio.start([(); 3].map(|()| Db::in_memory().unwrap()), options).await;
        let first = trio.replicas[0].raft();
        while first.wait(Some(Duration::from_secs(2))).current_leader(1, "").await.is_err() {
            first.trigger().elect().await.unwrap();
        }
        trio
    }

    async fn in_memory() -> Trio {
        let mut trio = Trio::new().await;
        trio.start([(); 3].map(|()| Db::in_memory().unwrap()), options()).await;
        trio
    }
}

#[tokio::test]
async fn a_follower_names_the_leader() {
    let trio = Trio::in_memory().await;
    eventually("all agree on the leader", async || {
        let mut answers = Vec::new();
        for replica in &trio.replicas {
            answers.push((replica.open_session().await.err(), replica.get("k", "").await.err()));
        }
        let id = 1 + answers.iter().position(|errors| *errors == (None, None))? as u64;
        let hint =
            format!("this member is not the leader; member {id} at {} is", trio.addresses[&id]);
        let errors = answers.into_iter().flat_map(|(write, read)| [write, read]).flatten();
        (errors.filter(|error| error.to_string() == hint).count() == 4).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_write_that_timed_out_and_is_sent_again_applies_once() {
    let trio = Trio::led_by_the_first(options()).await;
    let leader = &trio.replicas[0];
    let mut session = eventually("a session", async || leader.open_session().await.ok()).await;
    let write = session.next(Batch::new().compare_and_swap("k", "lock", None, Some(b"mine")));

    trio.links.isolate(1);
    assert_eq!(leader.write(write.clone()).await, Err(Error::Unavailable));
    assert_eq!(leader.get("k", "lock").await, Err(Error::Unavailable));
    trio.links.heal();
    eventually("the first attempt applies", async || leader.get("k", "lock").await.ok()?).await;
    let outcome = eventually("an answer", async || leader.write(write.clone()).await.ok()).await;
    assert_eq!(outcome, Outcome::Applied, "a second swap would be unmet");
}

#[tokio::test]
async fn a_leader_that_steps_down_says_so_to_the_calls_that_it_had_accepted() {
    let trio = Trio::led_by_the_first(patient()).await;
    let leader = &trio.replicas[0];
    let removal = leader.remove_member(1).await;
    assert!(matches!(removal, Ok(()) | Err(Error::NotLeader { .. })), "{removal:?}");
    trio.links.isolate(1);
    assert!(matches!(leader.open_session().await, Err(Error::NotLeader { .. })));
}

#[tokio::test]
async fn a_new_member_that_lags_is_not_taken_for_a_lost_majority() {
    let trio = Trio::led_by_the_first(options()).await;
    let unplugged = trio.links.add(4).await;
    let error = eventually("it is a learner", async || {
        trio.replicas[0]
            .add_member(4, &unplugged)
            .await
            .err()
            .filter(|it| *it != Error::Unavailable)
    });
    assert!(matches!(error.await, Error::CatchingUp { id: 4, .. }));
}

/// Without them it would call an election during every long transfer, and so never get to its end.
#[tokio::test]
async fn a_member_that_waits_for_a_snapshot_still_gets_heartbeats() {
    let mut options = options();
    options.log_bytes = 0;
    let trio = Trio::led_by_the_first(options).await;
    trio.links.isolate(3);
    let batch = Batch::new().insert("k", "key", vec![7; 50_000]);
    client_of(trio.addresses.values().cloned()).write(batch).await.unwrap();
    let metrics = trio.replicas[0].raft().metrics();
    eventually("a purge", async || metrics.borrow().purged.filter(|id| id.index > 2)).await;

    let heartbeats = Arc::new(AtomicU32::new(0));
    let counted = heartbeats.clone();
    trio.links.set_rule(move |to, request| match request {
        Request::SnapshotChunk(..) => Fate::Lost,
        _ => {
            counted.fetch_add(u32::from(to == 3 && matches!(request, Request::Append(..))), SeqCst);
            Fate::Delivered
        }
    });
    eventually("heartbeats", async || (heartbeats.load(SeqCst) > 8).then_some(())).await;
    trio.links.heal();
    eventually("the snapshot", async || trio.replicas[2].stale_view().get("k", "key").unwrap())
        .await;
}

#[tokio::test]
async fn keys_expire_on_every_member_of_an_idle_group() {
    let trio = Trio::in_memory().await;
    let batch = Batch::new().insert_with_ttl("k", "brief", "", Duration::from_millis(300));
    client_of(trio.addresses.values().cloned()).write(batch.insert("k", "kept", "")).await.unwrap();
    for replica in &trio.replicas {
        let keys = || replica.stale_view().prefix("k", b"").map(|pair| pair.unwrap().0);
        eventually("expiry", async || keys().eq(["kept"]).then_some(())).await;
    }
}

#[tokio::test]
async fn a_read_never_finds_a_key_whose_time_is_up() {
    let (replica, ttl) = (alone().await, Duration::from_millis(10));
    let mut session = replica.open_session().await.unwrap();
    for _ in 0..10 {
        let write = session.next(Batch::new().insert_with_ttl("k", "lease", "", ttl));
        replica.write(write).await.unwrap();
        tokio::time::sleep(2 * ttl).await;
        assert_eq!(replica.get("k", "lease").await, Ok(None));
    }
    let logged = || replica.raft().metrics().borrow().last_log_index;
    // This one lets a tick from the background end.
    replica.get("k", "lease").await.unwrap();
    let before = logged();
    replica.get("k", "lease").await.unwrap();
    assert_eq!(logged(), before, "with nothing due, a read logs nothing");
}

#[tokio::test]
async fn two_entries_are_under_way_and_later_writes_share_the_third() {
    let trio = Trio::led_by_the_first(patient()).await;
    let (leader, mut writes) = (&trio.replicas[0], Vec::new());
    for key in 0..12 {
        // The odd ones are unmet, so an answer that went to the wrong caller would show.
        let batch = Batch::new().expect("k", [key], (key % 2 == 1).then_some(&b""[..]));
        writes.push(leader.open_session().await.unwrap().next(batch.insert("k", [key], "")));
    }
    let logged = || leader.raft().metrics().borrow().last_log_index.unwrap();
    let (before, mut answers) = (logged(), Vec::new());
    trio.links.isolate(1);
    for (count, write) in (1..).zip(writes) {
        let leader = leader.clone();
        answers.push(tokio::spawn(async move { leader.write(write).await }));
        tokio::time::sleep(Duration::from_millis(1)).await;
        eventually("an entry", async || (logged() == before + count.min(2)).then_some(())).await;
    }
    trio.links.heal();
    for (key, answer) in answers.into_iter().enumerate() {
        assert_eq!(answer.await.unwrap().unwrap() == Outcome::Applied, key % 2 == 0);
    }
    assert_eq!(logged(), before + 3);
}

#[tokio::test]
async fn reads_share_a_round_trip_but_none_that_began_before_them() {
    let mut options = patient();
    options.raft.enable_heartbeat = false;
    let trio = Trio::led_by_the_first(options).await;
    let leader = &trio.replicas[0];
    eventually("a read", async || leader.view().await.ok()).await;
    let messages = Arc::new(AtomicU32::new(0));
    let counted = messages.clone();
    trio.links.set_rule(move |_, _| {
        counted.fetch_add(1, SeqCst);
        Fate::Delivered
    });
    let read = |leader: Arc<Replica>| async move { leader.view().await.map(drop) };
    JoinSet::from_iter((0..100).map(|_| read(leader.clone()))).join_all().await;
    assert!(messages.load(SeqCst) < 50, "{messages:?}");

    // The round under way will succeed on its first reply, and any later one will fail.
    let was_delivered = Arc::new(Notify::new());
    let (delivered, is_first) = (was_delivered.clone(), AtomicBool::new(true));
    eventually("a read", async || leader.view().await.ok()).await;
    trio.links.set_rule(move |_, _| {
        delivered.notify_one();
        if is_first.swap(false, SeqCst) { Fate::Delivered } else { Fate::Lost }
    });
    let _early = tokio::spawn(read(leader.clone()));
    was_delivered.notified().await;
    assert_eq!(read(leader.clone()).await, Err(Error::Unavailable));
}

#[tokio::test]
async fn members_that_clash_or_would_not_fit_a_message_are_refused() {
    let replica = alone().await;
    let many = Vec::from_iter((1..=257).map(|id| (id, id.to_string())));
    for (members, reason) in [
        (vec![(1, "a".into()), (1, "b".into())], "member 1 is at a already"),
        (vec![(1, "a".into()), (2, "a".into())], "member 1 is at a already"),
        (many, "at most 256 members"),
    ] {
        let refusal = replica.initialize(members).await.unwrap_err();
        assert!(refusal.to_string().contains(reason), "{refusal}");
    }
    let refusal = replica.add_member(2, &"x".repeat(1025)).await.unwrap_err();
    assert!(refusal.to_string().contains("an address of 1025 bytes"), "{refusal}");
    assert_eq!(replica.raft().metrics().borrow().membership_config.nodes().count(), 1);
}

/// As after a crash between a snapshot's install and its purge.
#[tokio::test]
async fn a_log_behind_the_state_is_purged_though_it_ends_in_a_later_term() {
    let db = Db::in_memory().unwrap();
    let blank = |log_id| Entry::<TypeConfig> { log_id, payload: EntryPayload::Blank };
    let mut log = LogStore::<TypeConfig>::open(&db).unwrap();
    log.save_vote(&Vote::new_committed(5, 2)).await.unwrap();
    log.blocking_append([log_id(1, 2, 0), log_id(4, 3, 1)].map(blank)).await.unwrap();
    let installed = log_id(3, 2, 9);
    StateMachine::open(&db, SCRATCH).unwrap().apply([blank(installed)]).await.unwrap();
    drop(log);

    let replica = Replica::start(1, db, Network::default(), options()).await.unwrap();
    let metrics = replica.raft().metrics();
    let last = eventually("metrics", async || metrics.borrow().last_log_index).await;
    assert_eq!((last, metrics.borrow().purged), (9, Some(installed)));
}

/// As after a power cut: member 1 has acknowledged entry 2, and has lost that it was committed.
#[tokio::test]
async fn a_leader_that_restarts_serves_no_read_from_before_its_last_write() {
    let (mut trio, dbs) = (Trio::new().await, [(); 3].map(|()| Db::in_memory().unwrap()));
    let nodes = trio.addresses.iter().map(|(&id, address)| (id, BasicNode::new(address)));
    let members = Membership::new(vec![BTreeSet::from([1, 2, 3])], BTreeMap::from_iter(nodes));
    let entry = |index, payload| Entry::<TypeConfig> { log_id: log_id(1, 1, index), payload };
    let mut command = Command::at(SystemTime::now());
    command.new_sessions = 1;
    let applied =
        [entry(0, EntryPayload::Membership(members)), entry(1, EntryPayload::Normal(command))];
    for db in &dbs {
        let mut machine = StateMachine::open(db, SCRATCH).unwrap();
        let mut session =
            machine.apply(applied.clone()).await.unwrap().remove(1).sessions.remove(0);
        let mut command = Command::at(SystemTime::now());
        command.writes.push(session.next(Batch::new().insert("k", "key", "acknowledged")));
        let mut log = LogStore::<TypeConfig>::open(db).unwrap();
        log.save_vote(&Vote::new_committed(1, 1)).await.unwrap();
        log.blocking_append(applied.clone()).await.unwrap();
        log.blocking_append([entry(2, EntryPayload::Normal(command))]).await.unwrap();
    }
    // Followers confirm the leader for a read, and its replication gets no further.
    trio.links.set_rule(|_, request| match request {
        Request::Append(_, it) if it.prev_log_id.is_none() && it.entries.is_empty() => {
            Fate::Delivered
        }
        _ => Fate::Lost,
    });
    let mut options = options();
    options.raft.enable_elect = false;
    trio.start(dbs, options).await;

    let leader = &trio.replicas[0];
    let goal =
        eventually("openraft agrees", async || leader.raft().ensure_linearizable().await.ok());
    assert_eq!(goal.await, Some(log_id(1, 1, 1)), "openraft alone would serve the old state");
    assert_eq!(leader.get("k", "key").await, Err(Error::Unavailable));
    trio.links.heal();
    let value = eventually("a read", async || leader.get("k", "key").await.ok()).await;
    assert_eq!(value.unwrap(), "acknowledged");
}

#[tokio::test]
async fn groups_share_files_and_one_that_fills_disturbs_no_other() {
    const QUOTA_BYTES: u64 = 32 << 20;
    let folder = tempfile::tempdir().unwrap();
    let hosts = [1, 2, 3].map(|id| Device::open(folder.path().join(format!("{id}.blox"))).unwrap());
    let mut groups = Vec::new();
    for name in ["uploads", "orders"] {
        let spec = || VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(QUOTA_BYTES);
        let open = |host: &Device| Db::builder().open_on(host.alloc_virtual_ssd(name, spec())?);
        let (mut trio, mut options) = (Trio::new().await, Options::new(folder.path()));
        options.capacity_bytes = Some(QUOTA_BYTES);
        trio.start(hosts.each_ref().map(|host| open(host).unwrap()), options).await;
        groups.push((client_of(trio.addresses.values().cloned()), trio));
    }
    let [(uploads, full_group), (orders, _)] = &mut groups[..] else { unreachable!() };

    let upload = |key: u32| Batch::new().insert("k", key.to_be_bytes(), vec![7; 64 << 10]);
    let mut stored = 0;
    let mut laggard = 0;
    while stored < 80 {
        if stored == 32 && laggard == 0 {
            laggard = uploads.status(false).await.unwrap().id % 3 + 1;
            full_group.links.isolate(laggard);
        }
        // A refusal this early is one that a purge of the log is about to end.
        stored += u32::from(uploads.write(upload(stored)).await.is_ok());
    }
    let refusal = loop {
        match uploads.write(upload(stored)).await {
            Ok(_) => stored += 1,
            Err(refusal) => break refusal,
        }
    };
    assert!(matches!(refusal, Failure::Refused(Error::NoSpace { .. })), "{refusal}");
    assert!(stored <= 128, "{stored}");
    orders.write(upload(1000)).await.unwrap();
    assert_eq!(orders.get("k", &0_u32.to_be_bytes(), false).await.unwrap(), None);
    assert!(uploads.get("k", &0_u32.to_be_bytes(), false).await.unwrap().is_some());

    // A full group has room for a snapshot beside the state that it replaces.
    full_group.links.heal();
    let laggard = &full_group.replicas[laggard as usize - 1];
    let has_all = || laggard.stale_view().get("k", (stored - 1).to_be_bytes()).unwrap();
    tokio::select! {
        _ = eventually("the snapshot", async || has_all()) => {}
        cause = laggard.stopped() => panic!("{cause}"),
    }

    uploads.write(Batch::new().drop_keyspace("k")).await.unwrap();
    // More than the quota passes through the log.
    for _ in 0..40 {
        let large = || Batch::new().insert("k", "large", vec![7; 900 << 10]);
        eventually("room", async || uploads.write(large()).await.ok()).await;
    }
    for replica in &full_group.replicas {
        let is_running = replica.raft().metrics().borrow().running_state.is_ok();
        assert!(is_running, "{}", replica.stopped().await);
    }
}

#[tokio::test]
async fn a_member_whose_store_fills_stops_and_says_why() {
    let device = Device::image_in_memory().open().unwrap();
    let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(16 << 20);
    let db = Db::builder().open_on(device.alloc_virtual_ssd("small", spec).unwrap()).unwrap();
    let replica = Replica::start(1, db, Network::default(), options()).await.unwrap();
    replica.initialize([(1, "alone".into())]).await.unwrap();
    let mut session = eventually("a session", async || replica.open_session().await.ok()).await;
    for key in 0_u32.. {
        let write = session.next(Batch::new().insert("k", key.to_be_bytes(), vec![7; 1 << 20]));
        if let Err(Error::Stopped { reason: cause, .. }) = replica.write(write).await {
            assert!(cause.contains("out of space"), "{cause}");
            break;
        }
    }
    assert!(replica.stopped().await.to_string().contains("out of space"));
}

#[tokio::test]
async fn a_replica_closes_its_store_and_reopens_only_as_the_same_member() {
    let folder = tempfile::tempdir().unwrap();
    let start = async |id| {
        let db = Db::open(folder.path().join("one.blox")).unwrap();
        Replica::start(id, db, Network::default(), patient()).await
    };
    let replica = start(1).await.unwrap();
    assert!(matches!(replica.get("k", "key").await, Err(Error::NotLeader { leader: None, .. })));
    replica.initialize([(1, "alone".into())]).await.unwrap();
    let mut session = eventually("a session", async || replica.open_session().await.ok()).await;
    replica.write(session.next(Batch::new().insert("k", "key", "value"))).await.unwrap();
    assert!(matches!(replica.remove_member(1).await, Err(Error::Invalid { .. })));
    replica.shutdown().await.unwrap();

    let replica = start(1).await.unwrap();
    assert_eq!(replica.get("k", "key").await.unwrap().unwrap(), "value");
    replica.shutdown().await.unwrap();
    let refusal = start(2).await.unwrap_err();
    assert_eq!(refusal.to_string(), "the store belongs to member 1, not to member 2");
}

//! Members as real processes, behind [`Links`].

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use flashblox_raft_example::client::Client;
use flashblox_raft_example::process::Process;
use flashblox_raft_example::wire::{Request, Status};
use tempfile::TempDir;

use crate::links::Links;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_cluster");

/// Only so that a test that is stuck ends. All waits are for events.
pub(crate) const PATIENCE: Duration = Duration::from_secs(900);

pub(crate) async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub(crate) fn client_of(addresses: impl IntoIterator<Item = String>) -> Client {
    let mut client = Client::new(addresses);
    (client.patience, client.attempt_timeout) = (PATIENCE, Duration::from_secs(1));
    client
}

pub(crate) struct Group {
    pub(crate) links: Links,
    pub(crate) addresses: BTreeMap<u64, String>,
    processes: BTreeMap<u64, Process>,
    folder: TempDir,
}

impl Group {
    pub(crate) async fn of_three() -> Group {
        let (addresses, processes) = Default::default();
        let folder = tempfile::tempdir().unwrap();
        let mut group = Group { links: Links::default(), addresses, processes, folder };
        for id in 1..=3 {
            group.start(id).await;
        }
        let members = Request::Initialize(group.addresses.clone().into_iter().collect());
        group.client_at(1).call(&members).await.unwrap();
        group
    }

    /// Its log is so short that a member that misses a few dozen writes needs a snapshot.
    pub(crate) async fn start(&mut self, id: u64) {
        if !self.addresses.contains_key(&id) {
            self.addresses.insert(id, self.links.add(id).await);
        }
        let flags = ["--base-port", "0", "--heartbeat-ms", "100", "--log-kib", "8"];
        let folder = self.folder.path().to_owned();
        let start = move || Process::start(Path::new(PROGRAM), id, &folder, &flags);
        let process = tokio::task::spawn_blocking(start).await.unwrap().unwrap();
        self.links.plug(id, process.address.clone());
        self.processes.insert(id, process);
    }

    /// With `SIGKILL`.
    pub(crate) fn kill(&mut self, id: u64) {
        self.links.unplug(id);
        let mut process = self.processes.remove(&id).unwrap();
        assert_eq!(process.child.try_wait().unwrap(), None, "member {id} stopped by itself");
    }

    pub(crate) fn client(&self) -> Client {
        client_of(self.addresses.values().cloned())
    }

    pub(crate) fn client_at(&self, id: u64) -> Client {
        client_of([self.addresses[&id].clone()])
    }

    pub(crate) async fn status(&self, id: u64) -> Status {
        self.client_at(id).status(true).await.unwrap()
    }

    pub(crate) async fn leader(&self) -> u64 {
        self.client().status(false).await.unwrap().id
    }
}

//! The settings of a replica.

use std::path::PathBuf;
use std::time::Duration;

use openraft::{Config, SnapshotPolicy};

/// How a [`Replica`](crate::Replica) runs. None of it is stored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Where snapshots pass through. It needs room for one copy of the data.
    pub snapshot_folder: PathBuf,
    /// How long a read or write waits for a majority. The default is 5 seconds.
    pub timeout: Duration,
    /// How much of the log is kept for members that lag. One that lags more gets a snapshot.
    /// The default is 256 MiB. It is kept under an eighth of `capacity_bytes`.
    pub log_bytes: u64,
    /// The quota of the store's virtual SSD, 32 MiB at least. With it, the leader refuses inserts
    /// once half of it less 8 MiB is live, which leaves room to log removals and to install a
    /// snapshot. The default is none.
    pub capacity_bytes: Option<u64>,
    /// openraft's own settings. The defaults here suit a store that may be large: a heartbeat of
    /// 200 ms, ten minutes to install a snapshot, and purging by `log_bytes`, not by count.
    pub raft: Config,
}

impl Options {
    /// The defaults.
    pub fn new(snapshot_folder: impl Into<PathBuf>) -> Options {
        let raft = Config {
            cluster_name: "flashblox".into(),
            install_snapshot_timeout: 600_000,
            snapshot_max_chunk_size: 1 << 20,
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..Config::default()
        };
        let options = Options {
            snapshot_folder: snapshot_folder.into(),
            timeout: Duration::from_secs(5),
            log_bytes: 256 << 20,
            capacity_bytes: None,
            raft,
        };
        options.heartbeat(Duration::from_millis(200))
    }

    /// Sets the heartbeat, and the election timeout to between three and six times that.
    ///
    /// openraft also gives a follower only this long to receive and sync each message.
    #[must_use]
    pub fn heartbeat(mut self, heartbeat: Duration) -> Options {
        let heartbeat_ms = u64::from(u32::try_from(heartbeat.as_millis()).unwrap_or(u32::MAX));
        self.raft.heartbeat_interval = heartbeat_ms;
        self.raft.election_timeout_min = 3 * heartbeat_ms;
        self.raft.election_timeout_max = 6 * heartbeat_ms;
        self
    }
}

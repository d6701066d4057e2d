//! A replica's background tasks. Each ends when the replica does.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use openraft::Raft;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::sleep;

use super::proposal::Request;
use crate::TypeConfig;
use crate::command::unix_ms;
use crate::error::{Error, Result};
use crate::log::LogReader;
use crate::machine::Alarm;

const EXPIRY_POLL: Duration = Duration::from_millis(100);

/// Between purges, since unapplied entries or a transfer can keep the log over its size.
const PURGE_PAUSE: Duration = Duration::from_millis(20);

/// The leader logs the time whenever a key is due to expire.
pub(super) async fn expire_keys(
    raft: Raft<TypeConfig>,
    alarm: Arc<Mutex<Alarm>>,
    requests: mpsc::Sender<Request>,
) {
    loop {
        let is_due = alarm.lock().is_due(unix_ms(SystemTime::now()));
        if is_due && super::is_leader(&raft) {
            let (reply, logged) = oneshot::channel();
            let _ = requests.send(Request::Tick(reply)).await;
            if logged.await == Ok(Ok(())) {
                continue;
            }
        }
        sleep(EXPIRY_POLL).await;
    }
}

/// openraft sends no heartbeats to a member while it sends it a snapshot. That member would call an
/// election, which ends the transfer, again and again. Confirming leadership reaches every voter.
pub(super) async fn reassure_laggards(raft: Raft<TypeConfig>) {
    let (metrics, pause) =
        (raft.metrics(), Duration::from_millis(raft.config().heartbeat_interval));
    loop {
        sleep(pause).await;
        let needs_snapshot = {
            let now = metrics.borrow();
            now.replication.iter().flatten().any(|(_, matched)| *matched < now.purged)
        };
        if needs_snapshot {
            let _ = raft.get_read_log_id().await;
        }
    }
}

/// Cuts the log back to `keep_bytes` whenever it is a quarter over. openraft's own policy counts
/// entries, whose sizes differ ten-thousandfold.
pub(super) async fn trim_log(
    raft: Raft<TypeConfig>,
    log: LogReader<TypeConfig>,
    mut size_bytes: watch::Receiver<u64>,
    keep_bytes: u64,
) {
    let limit_bytes = keep_bytes.saturating_add(keep_bytes / 4);
    while size_bytes.wait_for(|&bytes| bytes > limit_bytes).await.is_ok() {
        match purge(&raft, &log, keep_bytes).await {
            Ok(()) => sleep(PURGE_PAUSE).await,
            Err(Error::Stopped { .. }) => return,
            Err(error) => {
                tracing::error!(%error, "cannot trim the Raft log");
                sleep(100 * PURGE_PAUSE).await;
            }
        }
    }
}

async fn purge(
    raft: &Raft<TypeConfig>,
    log: &LogReader<TypeConfig>,
    keep_bytes: u64,
) -> Result<()> {
    let point = log.purge_point(keep_bytes).await?;
    let applied = raft.metrics().borrow().last_applied.map(|id| id.index);
    let Some(index) = point.min(applied) else { return Ok(()) };
    let snapshot = raft.metrics().borrow().snapshot.map(|id| id.index);
    if snapshot < Some(index) {
        raft.trigger().snapshot().await.map_err(Error::stopped)?;
        let wait = raft.wait(Some(100 * PURGE_PAUSE));
        let _ = wait.metrics(|now| now.snapshot.map(|id| id.index) > snapshot, "snapshot").await;
    }
    // openraft goes no further than its snapshot.
    raft.trigger().purge_log(index).await.map_err(Error::stopped)
}

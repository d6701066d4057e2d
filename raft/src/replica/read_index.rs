//! Confirms leadership for reads. openraft would send messages of its own for each.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use openraft::{LogId, Raft};
use tokio::sync::Mutex;

use crate::TypeConfig;
use crate::error::{Error, Result};

/// The entry that a read must wait for, and the last that was applied then.
type Positions = (Option<LogId<u64>>, Option<LogId<u64>>);

/// Runs one round trip to a majority at a time. Callers that arrive during one share the next.
#[derive(Default)]
pub(super) struct ReadIndex {
    rounds_begun: AtomicU64,
    /// The number and result of the last round that ended. It is locked during a round.
    last_round: Mutex<Option<(u64, Result<Positions>)>>,
}

impl ReadIndex {
    pub(super) async fn confirm(&self, raft: &Raft<TypeConfig>) -> Result<Positions> {
        // A round that began before this call may have missed a write that was acknowledged since.
        let last_too_early = self.rounds_begun.load(SeqCst);
        let mut last_round = self.last_round.lock().await;
        if let Some((number, result)) = &*last_round
            && *number > last_too_early
        {
            return result.clone();
        }
        let number = self.rounds_begun.fetch_add(1, SeqCst) + 1;
        let result = raft.get_read_log_id().await.map_err(Error::of_read);
        *last_round = Some((number, result.clone()));
        result
    }
}

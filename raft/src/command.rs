//! What the log carries, and what applying it answers.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use crate::batch::Batch;
use crate::error::Result;

/// Numbers one client's writes, so that the group can tell a retry from a new one.
///
/// A session has one write under way at a time; open one for each task that writes. The group
/// remembers it for at least an hour after its last write. It may be sent to another process, but
/// belongs to the group that opened it: in another, its number is someone else's.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Session {
    id: u64,
    last_sequence: u64,
}

impl Session {
    pub(crate) fn new(id: u64) -> Session {
        Session { id, last_sequence: 0 }
    }

    /// Makes `batch` the session's next write.
    pub fn next(&mut self, batch: Batch) -> Write {
        self.last_sequence = self.last_sequence.saturating_add(1);
        Write { session: self.id, sequence: self.last_sequence, batch }
    }
}

/// A numbered batch. However often it is sent, and to whichever members, it applies at most once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[must_use = "a write does nothing until it is sent"]
pub struct Write {
    pub(crate) session: u64,
    pub(crate) sequence: u64,
    pub(crate) batch: Batch,
}

/// What became of a write. A retry gets the outcome of the attempt that counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Outcome {
    /// All its changes were made.
    Applied,
    /// Nothing changed, because a condition did not hold.
    #[non_exhaustive]
    Unmet {
        /// The first such, counted from 0.
        condition: usize,
    },
}

/// The content of a log entry: the leader's time, and the requests that it had gathered.
///
/// A [`Replica`](crate::Replica) makes these. Make your own only to drive a
/// [`StateMachine`](crate::StateMachine) without one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Command {
    /// The leader's clock, in milliseconds since 1970.
    pub unix_ms: u64,
    /// How many sessions to open.
    pub new_sessions: u16,
    /// The writes, in order. Each stands or falls alone.
    pub writes: Vec<Write>,
}

impl Command {
    /// A command that only tells the time.
    pub fn at(time: SystemTime) -> Command {
        Command { unix_ms: unix_ms(time), new_sessions: 0, writes: Vec::new() }
    }
}

/// The answers to a [`Command`].
#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Response {
    /// The sessions that it opened.
    pub sessions: Vec<Session>,
    /// One for each of its writes.
    pub outcomes: Vec<Result<Outcome>>,
}

pub(crate) fn unix_ms(time: SystemTime) -> u64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since.as_millis()).unwrap_or(u64::MAX)
}

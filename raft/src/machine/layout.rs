//! Where the replicated state lies.
//!
//! It is all in one keyspace of the store, and the user's keyspaces are prefixes in that. Making or
//! dropping a real keyspace is a commit of its own, which could not carry the applied position.

use openraft::{BasicNode, LogId, StoredMembership};
use serde::{Deserialize, Serialize};

use crate::command::Outcome;
use crate::error::Result;
use crate::keys::prefix_end;
use crate::record;

pub(super) const KEYSPACE: &str = "raft.state";

/// Holds [`Applied`].
pub(super) const APPLIED: &str = "applied";
/// Holds [`Members`].
pub(super) const MEMBERS: &str = "members";

/// Then a path. Holds the value.
pub(super) const DATA: u8 = b'd';
/// Then a path. Holds the log time at which the key expires, if it does.
pub(super) const EXPIRY: u8 = b'x';
/// Then a log time and a path. Holds nothing: it lists the expiries in order. A range removal
/// leaves these behind, so one counts only if the key's expiry agrees.
pub(super) const QUEUE: u8 = b'q';

/// Sessions are expiring keys of the one keyspace that users cannot name.
const SESSIONS: &str = "";

pub(crate) type Members = StoredMembership<u64, BasicNode>;

/// Written in the same commit as each entry's effects.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Applied {
    pub(super) log_id: Option<LogId<u64>>,
    /// Log time: the sum of the steps forward between commands' clocks. It never goes back, and it
    /// keeps running after a clock that was fast is put right.
    pub(super) time_ms: u64,
    /// The clock in the last command.
    pub(super) unix_ms: u64,
    pub(super) sessions_opened: u64,
}

/// The sequence number and outcome of a session's last write.
pub(super) type LastWrite = (u64, Outcome);

/// A key with its keyspace: the length of the name in one byte, the name, and the key.
pub(super) struct Path(pub(super) Vec<u8>);

impl Path {
    /// The name's length has been checked.
    pub(super) fn new(keyspace: &str, key: &[u8]) -> Path {
        Path([&[keyspace.len() as u8], keyspace.as_bytes(), key].concat())
    }

    pub(super) fn of_session(id: u64) -> Path {
        Path::new(SESSIONS, &id.to_be_bytes())
    }

    /// The ends of a range of keys. With no `end`, it reaches the keyspace's.
    pub(super) fn range(keyspace: &str, start: &[u8], end: Option<&[u8]>) -> [Path; 2] {
        let end = match end {
            Some(end) => Path::new(keyspace, end),
            // No byte of UTF-8 is 255, so every name has a successor.
            None => Path(prefix_end(&Path::new(keyspace, &[]).0).unwrap_or_default()),
        };
        [Path::new(keyspace, start), end]
    }

    pub(super) fn under(&self, tag: u8) -> Vec<u8> {
        [&[tag], &self.0[..]].concat()
    }

    pub(super) fn queued_at(&self, time_ms: u64) -> Vec<u8> {
        [&[QUEUE], &time_ms.to_be_bytes()[..], &self.0].concat()
    }

    /// The inverse of [`Self::queued_at`].
    pub(super) fn from_queued(key: &[u8]) -> Result<(u64, Path)> {
        let (time_ms, path) =
            record::split_number(key.get(1..).unwrap_or_default(), "a queued expiry")?;
        Ok((time_ms, Path(path.to_vec())))
    }
}

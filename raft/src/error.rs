//! The one error type of the crate.

use std::fmt;

use openraft::BasicNode;
use openraft::error::{CheckIsLeaderError, ClientWriteError, ForwardToLeader, RaftError};
use serde::{Deserialize, Serialize};

/// The result of a call to this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. It is plain data, so that a server can pass it on to its clients.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This member does not lead. A write may still have applied: send it again to the leader.
    #[error("this member is not the leader; {}", Hint(.leader))]
    #[non_exhaustive]
    NotLeader {
        /// The one that does, if this member knows.
        leader: Option<Leader>,
    },
    /// No majority answered in time. A write may still apply: send it again, to any member.
    #[error("no majority of the members answered in time")]
    Unavailable,
    /// A new member has not caught up within the timeout. It goes on doing so, with no vote.
    #[error("member {id} has not caught up yet; if it is running, add it again to wait longer")]
    #[non_exhaustive]
    CatchingUp {
        /// Its id.
        id: u64,
    },
    /// The group has forgotten the session. This attempt changed nothing; an earlier one may have.
    #[error("session {session} is unknown or has expired")]
    #[non_exhaustive]
    SessionExpired {
        /// Its number.
        session: u64,
    },
    /// The session has made a later write. This attempt changed nothing; an earlier one may have.
    #[error("session {session} has made a later write")]
    #[non_exhaustive]
    Superseded {
        /// Its number.
        session: u64,
    },
    /// The quota leaves no room for inserts. This attempt changed nothing; an earlier one may have.
    /// Removals still work.
    #[error("out of space: {reason}")]
    #[non_exhaustive]
    NoSpace {
        /// What is short.
        reason: String,
    },
    /// A batch, setting or change of members that cannot be used. Nothing changed.
    #[error("{reason}")]
    #[non_exhaustive]
    Invalid {
        /// What is wrong with it.
        reason: String,
    },
    /// The local store or a snapshot file failed, or holds what this release cannot read.
    #[error("{reason}")]
    #[non_exhaustive]
    Storage {
        /// What failed, and why.
        reason: String,
    },
    /// This member was shut down, or stopped after a failure of its storage.
    #[error("this member has stopped: {reason}")]
    #[non_exhaustive]
    Stopped {
        /// What stopped it.
        reason: String,
    },
}

/// The member that was last known to lead.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Leader {
    /// Its id.
    pub id: u64,
    /// The address with which it joined.
    pub address: String,
}

struct Hint<'a>(&'a Option<Leader>);

impl fmt::Display for Hint<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(Leader { id, address }) => write!(out, "member {id} at {address} is"),
            None => write!(out, "it knows of none"),
        }
    }
}

impl Error {
    pub(crate) fn invalid(reason: impl fmt::Display) -> Error {
        Error::Invalid { reason: reason.to_string() }
    }

    pub(crate) fn storage(reason: impl fmt::Display) -> Error {
        Error::Storage { reason: reason.to_string() }
    }

    pub(crate) fn cannot(action: impl fmt::Display, cause: impl fmt::Display) -> Error {
        Error::storage(format!("cannot {action}: {cause}"))
    }

    pub(crate) fn stopped(cause: impl fmt::Display) -> Error {
        Error::Stopped { reason: cause.to_string() }
    }

    pub(crate) fn not_leader(forward: ForwardToLeader<u64, BasicNode>) -> Error {
        let known = forward.leader_id.zip(forward.leader_node);
        Error::NotLeader { leader: known.map(|(id, node)| Leader { id, address: node.addr }) }
    }

    pub(crate) fn of_read(error: RaftError<u64, CheckIsLeaderError<u64, BasicNode>>) -> Error {
        match error {
            RaftError::APIError(CheckIsLeaderError::ForwardToLeader(to)) => Error::not_leader(to),
            RaftError::APIError(CheckIsLeaderError::QuorumNotEnough(_)) => Error::Unavailable,
            RaftError::Fatal(fatal) => Error::stopped(fatal),
        }
    }

    pub(crate) fn of_write(error: RaftError<u64, ClientWriteError<u64, BasicNode>>) -> Error {
        match error {
            RaftError::APIError(ClientWriteError::ForwardToLeader(to)) => Error::not_leader(to),
            RaftError::APIError(refusal) => Error::invalid(refusal),
            RaftError::Fatal(fatal) => Error::stopped(fatal),
        }
    }
}

impl From<flashblox_kv::Error> for Error {
    fn from(error: flashblox_kv::Error) -> Error {
        Error::storage(error)
    }
}

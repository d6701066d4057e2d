//! The messages, and connections that carry them: a 32-bit length, then MessagePack.
//!
//! To add TLS, wrap the stream in [`Connection::new`], and check who is at the other end.

use std::collections::BTreeMap;
use std::io;

use flashblox_raft::openraft::error::{InstallSnapshotError, RaftError};
use flashblox_raft::openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use flashblox_raft::{MAX_BATCH_BYTES, Outcome, Session, TypeConfig, Write};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

/// Room for the largest batch. A longer message is refused before any of it is read.
pub const MAX_MESSAGE_BYTES: usize = MAX_BATCH_BYTES + (1 << 20);

/// What a member or a client asks. A member's request starts with the id that it is meant for.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Request {
    Append(u64, AppendEntriesRequest<TypeConfig>),
    Vote(u64, VoteRequest<u64>),
    /// The data travels apart, since openraft would encode it as a list of numbers.
    SnapshotChunk(u64, InstallSnapshotRequest<TypeConfig>, ByteBuf),

    OpenSession,
    Write(Write),
    Get {
        keyspace: String,
        key: ByteBuf,
        stale: bool,
    },
    Initialize(Vec<(u64, String)>),
    AddMember(u64, String),
    RemoveMember(u64),
    /// Any member answers, with what it knows.
    Status,
    /// Only the leader answers, once a majority has confirmed it.
    LeaderStatus,
}

/// The answer to a [`Request`].
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Reply {
    Append(Result<AppendEntriesResponse<u64>, RaftError<u64>>),
    Vote(Result<VoteResponse<u64>, RaftError<u64>>),
    SnapshotChunk(Result<InstallSnapshotResponse<u64>, RaftError<u64, InstallSnapshotError>>),

    Session(Session),
    Written(Outcome),
    Value(Option<ByteBuf>),
    Status(Status),
    Done,
    /// By the replica.
    Failed(flashblox_raft::Error),
    /// By the server around it.
    Refused(String),
}

/// What one member knows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    /// Its id.
    pub id: u64,
    /// Whom it takes for the leader.
    pub leader: Option<u64>,
    /// The index of the last entry that it has applied.
    pub applied: Option<u64>,
    /// The index of the last entry that its log no longer has.
    pub purged: Option<u64>,
    /// The address of each member, with a vote or catching up.
    pub addresses: BTreeMap<u64, String>,
    /// The members that have a vote.
    pub voters: Vec<u64>,
}

/// Carries one request at a time. After an error, or a call that was given up, drop it.
#[derive(Debug)]
pub struct Connection(BufReader<TcpStream>);

fn check_length(bytes: usize) -> io::Result<()> {
    if bytes > MAX_MESSAGE_BYTES {
        let reason = format!("a message of {bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}");
        return Err(io::Error::new(io::ErrorKind::InvalidInput, reason));
    }
    Ok(())
}

impl Connection {
    /// Takes over a stream.
    pub fn new(stream: TcpStream) -> io::Result<Connection> {
        stream.set_nodelay(true)?;
        Ok(Connection(BufReader::new(stream)))
    }

    /// Connects to `host:port`.
    pub async fn open(address: &str) -> io::Result<Connection> {
        Connection::new(TcpStream::connect(address).await?)
    }

    /// Sends a request and waits for its reply.
    pub async fn call(&mut self, request: &Request) -> io::Result<Reply> {
        self.send(request).await?;
        self.receive().await
    }

    /// Sends one message.
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut frame = Vec::with_capacity(512);
        frame.extend([0; 4]);
        rmp_serde::encode::write_named(&mut frame, message).map_err(io::Error::other)?;
        let bytes = frame.len() - 4;
        check_length(bytes)?;
        frame[..4].copy_from_slice(&(bytes as u32).to_be_bytes());
        self.0.write_all(&frame).await
    }

    /// Waits for one message.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let bytes = self.0.read_u32().await? as usize;
        check_length(bytes)?;
        // Memory follows what has arrived, not what was announced.
        let mut body = Vec::with_capacity(bytes.min(64 << 10));
        if (&mut self.0).take(bytes as u64).read_to_end(&mut body).await? < bytes {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut decoder = rmp_serde::Deserializer::from_read_ref(&body);
        decoder.set_max_depth(32);
        T::deserialize(&mut decoder)
            .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
    }
}

//! How a member sends openraft's messages to the others.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use flashblox_raft::TypeConfig;
use flashblox_raft::openraft::error::{
    Fatal, InstallSnapshotError, RPCError, RaftError, RemoteError, ReplicationClosed,
    StreamingError, Unreachable,
};
use flashblox_raft::openraft::network::snapshot_transport::{Chunked, SnapshotTransport};
use flashblox_raft::openraft::network::{Backoff, RPCOption};
use flashblox_raft::openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    SnapshotResponse, VoteRequest, VoteResponse,
};
use flashblox_raft::openraft::{BasicNode, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::wire::{Connection, Reply, Request};

const IDLE_CONNECTIONS_PER_PEER: usize = 64;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

const CHUNK_TIMEOUT: Duration = Duration::from_secs(3);

/// The reply to a snapshot's last chunk waits for the install, which is given this pace.
const INSTALL_BYTES_PER_S: u64 = 4 << 20;

type Idle = Arc<Mutex<Vec<Connection>>>;
type Sent<T, E = RaftError<u64>> = Result<T, RPCError<u64, BasicNode, E>>;

/// Keeps idle connections by address, since openraft asks for a new peer for each round of reads.
#[derive(Debug, Default)]
pub struct Network(HashMap<String, Idle>);

/// The way to one other member.
#[derive(Debug)]
pub struct Peer {
    id: u64,
    address: String,
    idle: Idle,
}

impl RaftNetworkFactory<TypeConfig> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Peer {
        let idle = self.0.entry(node.addr.clone()).or_default().clone();
        Peer { id, address: node.addr.clone(), idle }
    }
}

impl Peer {
    async fn call(&self, request: Request, limit: Duration) -> Result<Reply, Unreachable> {
        let exchange = async {
            let idle = self.idle.lock().pop();
            let mut connection = match idle {
                Some(connection) => connection,
                None => Connection::open(&self.address).await?,
            };
            let reply = match connection.call(&request).await? {
                Reply::Refused(refusal) => return Err(io::Error::other(refusal)),
                reply => reply,
            };
            let mut idle = self.idle.lock();
            if idle.len() < IDLE_CONNECTIONS_PER_PEER {
                idle.push(connection);
            }
            Ok(reply)
        };
        let reply: io::Result<_> =
            timeout(limit, exchange).await.unwrap_or_else(|it| Err(it.into()));
        reply.map_err(|error| {
            // If the member restarted, the other connections are dead too.
            self.idle.lock().clear();
            Unreachable::new(&error)
        })
    }
}

fn wrong_reply() -> Unreachable {
    Unreachable::new(&io::Error::other("the reply is of the wrong kind"))
}

impl RaftNetwork<TypeConfig> for Peer {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<TypeConfig>,
        option: RPCOption,
    ) -> Sent<AppendEntriesResponse<u64>> {
        match self.call(Request::Append(self.id, request), option.hard_ttl()).await? {
            Reply::Append(reply) => Ok(reply.map_err(|it| RemoteError::new(self.id, it))?),
            _ => Err(wrong_reply().into()),
        }
    }

    async fn vote(
        &mut self,
        request: VoteRequest<u64>,
        option: RPCOption,
    ) -> Sent<VoteResponse<u64>> {
        match self.call(Request::Vote(self.id, request), option.hard_ttl()).await? {
            Reply::Vote(reply) => Ok(reply.map_err(|it| RemoteError::new(self.id, it))?),
            _ => Err(wrong_reply().into()),
        }
    }

    async fn install_snapshot(
        &mut self,
        mut chunk: InstallSnapshotRequest<TypeConfig>,
        _: RPCOption,
    ) -> Sent<InstallSnapshotResponse<u64>, RaftError<u64, InstallSnapshotError>> {
        let install_s = if chunk.done { chunk.offset / INSTALL_BYTES_PER_S } else { 0 };
        let limit = CHUNK_TIMEOUT + Duration::from_secs(install_s);
        let data = std::mem::take(&mut chunk.data).into();
        match self.call(Request::SnapshotChunk(self.id, chunk, data), limit).await? {
            Reply::SnapshotChunk(reply) => Ok(reply.map_err(|it| RemoteError::new(self.id, it))?),
            _ => Err(wrong_reply().into()),
        }
    }

    /// The first read of a snapshot writes its whole file. A member that is down is not worth that.
    async fn full_snapshot(
        &mut self,
        vote: Vote<u64>,
        snapshot: Snapshot<TypeConfig>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<u64>, StreamingError<TypeConfig, Fatal<u64>>> {
        self.call(Request::Status, CHUNK_TIMEOUT).await?;
        Chunked::send_snapshot(self, vote, snapshot, cancel, option).await
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY_PAUSE))
    }
}

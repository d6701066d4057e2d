//! A member: a replica, and a port on which it answers other members and clients.

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use flashblox_raft::flashblox_kv::Db;
use flashblox_raft::{Options, Replica};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinSet, spawn_blocking};

use crate::network::Network;
use crate::wire::{Connection, Reply, Request, Status};

/// With the cap on a message, this bounds the memory that callers can take.
const MAX_CONNECTIONS: usize = 900;

/// Runs member `id` on the store at `path`, until its storage fails.
pub fn run(
    id: u64,
    path: &Path,
    address: SocketAddr,
    options: Options,
) -> Result<Infallible, Box<dyn Error>> {
    let db = Db::open(path)?;
    // One thread is enough, since all that blocks runs elsewhere.
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let listener = TcpListener::bind(address).await;
        let listener = listener.map_err(|error| format!("cannot listen on {address}: {error}"))?;
        let replica = Arc::new(Replica::start(id, db, Network::default(), options).await?);
        println!("member {id} listens on {}", listener.local_addr()?);
        tokio::spawn(serve(listener, replica.clone()));
        Err(replica.stopped().await.into())
    })
}

/// Answers on `listener` until the future is dropped.
pub async fn serve(listener: TcpListener, replica: Arc<Replica>) -> Infallible {
    let mut connections = JoinSet::new();
    loop {
        let accepted = listener.accept().await;
        while connections.try_join_next().is_some() {}
        match accepted {
            Ok((stream, peer)) if connections.len() < MAX_CONNECTIONS => {
                connections.spawn(converse(stream, peer, replica.clone()));
            }
            Ok((_, peer)) => eprintln!("refused {peer}: {MAX_CONNECTIONS} connections are open"),
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(stream: TcpStream, peer: SocketAddr, replica: Arc<Replica>) {
    let conversation = async {
        let mut connection = Connection::new(stream)?;
        loop {
            let reply = answer(&replica, connection.receive().await?).await;
            connection.send(&reply.unwrap_or_else(Reply::Failed)).await?;
        }
    };
    let Err(error): io::Result<Infallible> = conversation.await;
    if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData) {
        eprintln!("hung up on {peer}: {error}");
    }
}

async fn answer(replica: &Replica, request: Request) -> flashblox_raft::Result<Reply> {
    let raft = replica.raft();
    let own_id = raft.metrics().borrow().id;
    Ok(match request {
        // A member that answered in another's name would count twice towards a majority.
        Request::Append(id, _) | Request::Vote(id, _) | Request::SnapshotChunk(id, ..)
            if id != own_id =>
        {
            Reply::Refused(format!("this is member {own_id}, not member {id}"))
        }
        Request::Append(_, request) => Reply::Append(raft.append_entries(request).await),
        Request::Vote(_, request) => Reply::Vote(raft.vote(request).await),
        Request::SnapshotChunk(_, mut chunk, data) => {
            chunk.data = data.into_vec();
            Reply::SnapshotChunk(raft.install_snapshot(chunk).await)
        }
        Request::OpenSession => Reply::Session(replica.open_session().await?),
        Request::Write(write) => Reply::Written(replica.write(write).await?),
        Request::Get { keyspace, key, stale } => {
            let view = if stale { replica.stale_view() } else { replica.view().await? };
            match spawn_blocking(move || view.get(&keyspace, key)).await {
                Ok(value) => Reply::Value(value?.map(|value| Vec::from(value).into())),
                Err(error) => Reply::Refused(error.to_string()),
            }
        }
        Request::Initialize(members) => replica.initialize(members).await.map(|()| Reply::Done)?,
        Request::AddMember(id, at) => replica.add_member(id, &at).await.map(|()| Reply::Done)?,
        Request::RemoveMember(id) => replica.remove_member(id).await.map(|()| Reply::Done)?,
        Request::Status => status(replica),
        Request::LeaderStatus => replica.view().await.map(|_| status(replica))?,
    })
}

fn status(replica: &Replica) -> Reply {
    let now = replica.raft().metrics().borrow().clone();
    let members = &now.membership_config;
    Reply::Status(Status {
        id: now.id,
        leader: now.current_leader,
        applied: now.last_applied.map(|id| id.index),
        purged: now.purged.map(|id| id.index),
        addresses: members.nodes().map(|(&id, node)| (id, node.addr.clone())).collect(),
        voters: members.voter_ids().collect(),
    })
}

//! The commands of a client.

use std::io::{self, Write};
use std::time::Duration;

use clap::Subcommand;
use flashblox_raft::{Batch, Outcome};
use flashblox_raft_example::client::Client;
use flashblox_raft_example::wire::{Request, Status};

use crate::Result;

#[derive(Subcommand)]
pub(crate) enum ClientCommand {
    /// Set a key
    Put {
        key: String,
        value: String,
        /// Let it expire after this long
        #[arg(long)]
        ttl_s: Option<u64>,
    },
    /// Print a key's value
    Get {
        key: String,
        /// Take what any member has, which may be old
        #[arg(long)]
        stale: bool,
    },
    /// Remove a key
    Remove { key: String },
    /// Set a key to NEW if it is OLD
    Swap { key: String, old: String, new: String },
    /// Form a group of running members 1, 2 and so on, at the addresses of --at in that order
    Init,
    /// Add a running member, and give it a vote once it has caught up
    AddMember { id: u64, address: String },
    /// Remove a member
    RemoveMember { id: u64 },
    /// Print the members, as the leader knows them
    Status {
        /// Take what any member knows, which may be old; needs no leader
        #[arg(long)]
        stale: bool,
    },
}

/// A member keeps its address, so a mistyped one is best caught before it joins.
async fn status_of(id: u64, address: &str, patience: Duration) -> Result<Status> {
    let mut member = Client::new([address.to_owned()]);
    member.patience = patience;
    match member.status(true).await? {
        status if status.id == id => Ok(status),
        Status { id: found, .. } => {
            Err(format!("{address} is member {found}, not member {id}").into())
        }
    }
}

pub(crate) async fn initialize(addresses: &[String], patience: Duration) -> Result {
    for (id, address) in (1..).zip(addresses) {
        status_of(id, address, patience).await?;
    }
    let mut first = Client::new(addresses.first().cloned());
    first.patience = patience;
    first.call(&Request::Initialize((1..).zip(addresses.to_vec()).collect())).await?;
    Ok(())
}

pub(crate) async fn ask(
    at: Vec<String>,
    patience: Duration,
    keyspace: &str,
    command: ClientCommand,
) -> Result {
    let (mut client, batch) = (Client::new(at.clone()), Batch::new());
    client.patience = patience;
    match command {
        ClientCommand::Put { key, value, ttl_s } => {
            let batch = match ttl_s.map(Duration::from_secs) {
                Some(ttl) => batch.insert_with_ttl(keyspace, key, value, ttl),
                None => batch.insert(keyspace, key, value),
            };
            client.write(batch).await?;
        }
        ClientCommand::Get { key, stale } => {
            let value = client.get(keyspace, key.as_bytes(), stale).await?;
            let value = value.ok_or_else(|| format!("{key:?} has no value"))?;
            io::stdout().write_all(&[&value[..], b"\n"].concat())?;
        }
        ClientCommand::Remove { key } => drop(client.write(batch.remove(keyspace, key)).await?),
        ClientCommand::Swap { key, old, new } => {
            let swap =
                batch.compare_and_swap(keyspace, &key, Some(old.as_ref()), Some(new.as_ref()));
            if client.write(swap).await? != Outcome::Applied {
                return Err(format!("{key:?} is not {old:?}").into());
            }
        }
        ClientCommand::Init => initialize(&at, patience).await?,
        ClientCommand::AddMember { id, address } => {
            // The leader would write over the log of another group's member.
            let (theirs, ours) =
                (status_of(id, &address, patience).await?.addresses, client.status(false).await?);
            if !theirs.is_empty() && ours.addresses.get(&id) != Some(&address) {
                return Err(format!(
                    "{address} has been in a group; a new member needs an empty store"
                )
                .into());
            }
            client.call(&Request::AddMember(id, address)).await?;
        }
        ClientCommand::RemoveMember { id } => drop(client.call(&Request::RemoveMember(id)).await?),
        ClientCommand::Status { stale } => {
            let status = client.status(stale).await?;
            for (id, address) in status.addresses {
                let role = match status.voters.contains(&id) {
                    true if status.leader == Some(id) => "leader",
                    true => "follower",
                    false => "catching up",
                };
                writeln!(io::stdout(), "member {id} at {address}: {role}")?;
            }
        }
    }
    Ok(())
}

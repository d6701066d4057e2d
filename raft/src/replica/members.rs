//! Forming a group, and changing its members.

use std::collections::{BTreeMap, BTreeSet};

use openraft::error::{InitializeError, RaftError};
use openraft::{BasicNode, ChangeMembers, Membership, RaftMetrics};

use super::Replica;
use crate::error::{Error, Result};

// Each change logs all the members in one entry. If that were too large for a message, no later
// entry could be replicated either.
const MAX_MEMBERS: usize = 256;
const MAX_ADDRESS_BYTES: usize = 1024;

/// Checks that `id` at `address` may join `members`, or is one of them.
fn check_member<'a>(
    id: u64,
    address: &str,
    members: impl Iterator<Item = (&'a u64, &'a BasicNode)>,
) -> Result<()> {
    if address.len() > MAX_ADDRESS_BYTES {
        return Err(Error::invalid(format!(
            "member {id} has an address of {} bytes, over the limit of {MAX_ADDRESS_BYTES}",
            address.len()
        )));
    }
    let mut others = 0;
    for (&other, node) in members {
        if (other == id) != (node.addr == address) {
            return Err(Error::invalid(format!("member {other} is at {} already", node.addr)));
        }
        others += usize::from(other != id);
    }
    if others >= MAX_MEMBERS {
        return Err(Error::invalid(format!("a group has at most {MAX_MEMBERS} members")));
    }
    Ok(())
}

impl Replica {
    /// Forms a new group of these ids and addresses, which must include this member's. Call it on
    /// one of them. It does nothing on a member that is in a group already.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if two members share an id or an address, an address has over 1,024
    /// bytes, or there are over 256 members.
    pub async fn initialize(&self, members: impl IntoIterator<Item = (u64, String)>) -> Result<()> {
        let mut nodes = BTreeMap::new();
        for (id, address) in members {
            check_member(id, &address, nodes.iter())?;
            nodes.insert(id, BasicNode::new(address));
        }
        match self.raft().initialize(nodes).await {
            Ok(()) | Err(RaftError::APIError(InitializeError::NotAllowed(_))) => Ok(()),
            Err(RaftError::APIError(refusal)) => Err(Error::invalid(refusal)),
            Err(RaftError::Fatal(fatal)) => Err(Error::stopped(fatal)),
        }
    }

    /// Adds a running replica with an empty store. It gets a vote once it has caught up.
    ///
    /// # Errors
    ///
    /// [`Error::CatchingUp`] if that takes longer than the timeout: call this again.
    /// [`Error::Invalid`] as for [`initialize`](Self::initialize).
    pub async fn add_member(&self, id: u64, address: &str) -> Result<()> {
        let mut is_catching_up = false;
        let adding = async {
            let members = self.settled_members().await?;
            check_member(id, address, members.nodes())?;
            if members.get_node(&id).is_none() {
                let added = self.raft().add_learner(id, BasicNode::new(address), false).await;
                added.map_err(Error::of_write)?;
            }
            let goal = self.raft().metrics().borrow().last_applied;
            let is_over = |now: &RaftMetrics<u64, BasicNode>| {
                // A member that has stopped leading has no progress, and the next step says so.
                now.replication.as_ref().is_none_or(|all| all.get(&id).is_none_or(|it| *it >= goal))
            };
            is_catching_up = true;
            self.raft().wait(None).metrics(is_over, "catch up").await.map_err(Error::stopped)?;
            is_catching_up = false;
            self.change(ChangeMembers::AddVoterIds(BTreeSet::from([id]))).await
        };
        match self.in_time(adding).await {
            Err(Error::Unavailable) if is_catching_up => Err(Error::CatchingUp { id }),
            outcome => outcome,
        }
    }

    /// Removes a member, if it is one. Stop it afterwards, and never use its id or its store again.
    pub async fn remove_member(&self, id: u64) -> Result<()> {
        self.in_time(async {
            let (members, ids) = (self.settled_members().await?, BTreeSet::from([id]));
            if members.voter_ids().any(|voter| voter == id) {
                self.change(ChangeMembers::RemoveVoters(ids)).await
            } else {
                self.change(ChangeMembers::RemoveNodes(ids)).await
            }
        })
        .await
    }

    /// The members, once a change that an earlier call left unfinished is complete.
    async fn settled_members(&self) -> Result<Membership<u64, BasicNode>> {
        self.catch_up().await?;
        loop {
            let now = self.raft().metrics().borrow().clone();
            if *now.membership_config.log_id() > now.last_applied {
                let index = now.membership_config.log_id().map(|id| id.index);
                let wait = self.raft().wait(None);
                wait.applied_index_at_least(index, "members").await.map_err(Error::stopped)?;
                continue;
            }
            let members = now.membership_config.membership();
            if members.get_joint_config().len() == 1 {
                return Ok(members.clone());
            }
            let unchanged = ChangeMembers::AddVoterIds(BTreeSet::new());
            let done = self.raft().change_membership(unchanged, false).await;
            return Ok(done.map_err(Error::of_write)?.membership.unwrap_or_default());
        }
    }

    async fn change(&self, change: ChangeMembers<u64, BasicNode>) -> Result<()> {
        self.raft().change_membership(change, false).await.map(drop).map_err(Error::of_write)
    }
}

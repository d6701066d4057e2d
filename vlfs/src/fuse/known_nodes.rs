//! The nodes that the kernel knows.
//!
//! The kernel counts the replies that name a node, and may ask about it until it has forgotten them
//! all. It forgets a removed node only when the last program closes it. Holding the known nodes
//! therefore keeps open files alive, and the server need not hear of opens and closes.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use fuser::INodeNo;
use parking_lot::Mutex;

use crate::{Error, Node, Result};

pub(super) struct KnownNodes(Mutex<HashMap<u64, Known>>);

struct Known {
    node: Node,
    replies: u64,
}

impl KnownNodes {
    pub(super) fn new(root: Node) -> Self {
        let known = Self(Mutex::default());
        known.remember(root);
        known
    }

    pub(super) fn get(&self, INodeNo(inode): INodeNo) -> Result<Node> {
        let node = self.0.lock().get(&inode).map(|known| known.node.clone());
        node.ok_or(Error::of_node(inode, libc::ESTALE))
    }

    pub(super) fn remember(&self, node: Node) {
        self.0.lock().entry(node.inode()).or_insert(Known { node, replies: 0 }).replies += 1;
    }

    pub(super) fn forget(&self, INodeNo(inode): INodeNo, replies: u64) {
        let forgotten = match self.0.lock().entry(inode) {
            Entry::Occupied(known) if known.get().replies <= replies => Some(known.remove()),
            Entry::Occupied(mut known) => {
                known.get_mut().replies -= replies;
                None
            }
            Entry::Vacant(_) => None,
        };
        // This may delete the node, which must not happen under the lock.
        drop(forgotten);
    }
}

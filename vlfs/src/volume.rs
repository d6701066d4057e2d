//! What all handles of a file system share: the store, the writer's turn, and the held nodes.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use flashblox_kv::flashblox::{Clock, Lock};
use flashblox_kv::{Batch, Db, Keyspace};
use parking_lot::Mutex;

use crate::layout::{self, CHUNK, CHUNK_BYTES, INODE, Inode, Link, ORPHAN};
use crate::{Metadata, Result, content};

pub(crate) struct Volume {
    pub(crate) db: Db,
    pub(crate) keyspace: Keyspace,
    /// The writers' lock, taken from an operation's first read to its commit. A lookup takes it
    /// too, so that it cannot get a [`Hold`] on a node that a removal is about to delete.
    pub(crate) turn: Lock<()>,
    /// Never iterated, so its order cannot affect a simulation.
    holds: Mutex<HashMap<u64, Weak<Hold>>>,
}

/// Keeps a node that has lost its last name from being deleted.
pub(crate) struct Hold {
    pub(crate) volume: Arc<Volume>,
    pub(crate) inode: u64,
    is_orphan: AtomicBool,
}

impl Volume {
    pub(crate) fn new(db: Db, keyspace: Keyspace) -> Arc<Self> {
        Arc::new(Self { db, keyspace, turn: Lock::new(()), holds: Mutex::default() })
    }

    pub(crate) fn inode(&self, inode: u64) -> Result<Inode> {
        Inode::decode(inode, self.keyspace.get(layout::key(INODE, inode))?.as_deref())
    }

    pub(crate) fn link(&self, directory: u64, name: &OsStr) -> Result<Option<Link>> {
        let key = layout::name_key(directory, name);
        self.keyspace.get(&key)?.map(|value| Link::decode_named(&key, &value)).transpose()
    }

    /// The caller has the turn, unless this is the root.
    pub(crate) fn hold(self: &Arc<Self>, inode: u64) -> Arc<Hold> {
        let mut holds = self.holds.lock();
        let known = holds.entry(inode).or_default();
        known.upgrade().unwrap_or_else(|| {
            let hold = Arc::new(Hold { volume: self.clone(), inode, is_orphan: false.into() });
            *known = Arc::downgrade(&hold);
            hold
        })
    }

    pub(crate) fn existing_hold(&self, inode: u64) -> Option<Arc<Hold>> {
        self.holds.lock().get(&inode)?.upgrade()
    }

    pub(crate) fn delete(&self, batch: &mut Batch, node: &Metadata) {
        batch.remove(&self.keyspace, layout::key(INODE, node.inode));
        if node.chunks > 0 {
            content::remove_chunks(self, batch, node.inode, 0..node.size.div_ceil(CHUNK_BYTES));
        }
    }

    /// Needs no turn, since nothing else can reach the node.
    pub(crate) fn delete_orphan(&self, inode: u64) -> Result<()> {
        let mut batch = self.db.batch();
        batch.remove(&self.keyspace, layout::key(ORPHAN, inode));
        match self.inode(inode) {
            // The mark is wrong, and must not cost a node that still has a name.
            Ok(named) if named.metadata.links > 0 => {}
            Ok(orphan) => self.delete(&mut batch, &orphan.metadata),
            // Its size is unknown, but its space can still be freed.
            Err(_) => {
                batch.remove(&self.keyspace, layout::key(INODE, inode));
                batch.remove_prefix(&self.keyspace, layout::key(CHUNK, inode));
            }
        }
        Ok(batch.commit()?)
    }

    pub(crate) fn now(&self) -> SystemTime {
        let runtime = self.db.runtime();
        if runtime.clock() != Clock::Virtual {
            return SystemTime::now();
        }
        let within_ms = Duration::from_nanos(runtime.now_ns() % 1_000_000);
        SystemTime::UNIX_EPOCH + Duration::from_millis(runtime.unix_time_ms()) + within_ms
    }
}

impl Hold {
    pub(crate) fn note_orphaned(&self) {
        self.is_orphan.store(true, SeqCst);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        // A lookup may have put a new hold in this one's place.
        if let Entry::Occupied(known) = self.volume.holds.lock().entry(self.inode)
            && known.get().strong_count() == 0
        {
            known.remove();
        }
        // A task that unwinds must not wait. What is not deleted here, the next opening deletes.
        if *self.is_orphan.get_mut() && !std::thread::panicking() {
            let _ = self.volume.delete_orphan(self.inode);
        }
    }
}

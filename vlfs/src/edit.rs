//! One operation's changes, gathered into one commit.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::SystemTime;

use flashblox_kv::Batch;
use flashblox_kv::flashblox::LockGuard;

use crate::layout::{self, INODE, Inode, LISTING, Link, ORPHAN, SUPERBLOCK_KEY, Superblock};
use crate::volume::{Hold, Volume};
use crate::{Error, Kind, Metadata, Result};

/// Dropped without a commit, it changes nothing.
pub(crate) struct Edit<'a> {
    pub(crate) volume: &'a Volume,
    pub(crate) batch: Batch,
    pub(crate) now: SystemTime,
    /// Those that the commit writes, as changed so far.
    inodes: BTreeMap<u64, Inode>,
    /// A node that loses its last name while it is held.
    orphan: Option<Arc<Hold>>,
    /// It adds no live data, so it may use the room that a full store keeps for removals.
    pub(crate) is_removal: bool,
    _turn: LockGuard<'a, ()>,
}

impl<'a> Edit<'a> {
    pub(crate) fn begin(volume: &'a Volume) -> Self {
        let _turn = volume.turn.lock();
        let (batch, now, inodes) = (volume.db.batch(), volume.now(), BTreeMap::new());
        Self { volume, batch, now, inodes, orphan: None, is_removal: false, _turn }
    }

    /// The inode, to change. Its time of change is set already.
    pub(crate) fn inode(&mut self, inode: u64) -> Result<&mut Inode> {
        Ok(match self.inodes.entry(inode) {
            Entry::Occupied(loaded) => loaded.into_mut(),
            Entry::Vacant(place) => {
                let loaded = place.insert(self.volume.inode(inode)?);
                loaded.metadata.changed = self.now;
                loaded
            }
        })
    }

    /// The same for a directory whose entries change.
    pub(crate) fn directory(&mut self, inode: u64) -> Result<&mut Inode> {
        let now = self.now;
        let directory = self.inode(inode)?;
        match directory.metadata {
            Metadata { kind: Kind::Directory, links: 0, .. } => {
                return Err(Error::of_node(inode, libc::ENOENT));
            }
            Metadata { kind: Kind::Directory, .. } => directory.metadata.note_modified(now),
            _ => return Err(Error::of_node(inode, libc::ENOTDIR)),
        }
        Ok(directory)
    }

    /// Takes the next inode number.
    pub(crate) fn allocate(&mut self) -> Result<u64> {
        let stored = self.volume.keyspace.get(SUPERBLOCK_KEY)?;
        let inode = Superblock::decode(&stored.unwrap_or_default())?.next_inode;
        self.put_superblock(&Superblock { next_inode: inode + 1 });
        Ok(inode)
    }

    pub(crate) fn put_superblock(&mut self, superblock: &Superblock) {
        self.batch.insert(&self.volume.keyspace, SUPERBLOCK_KEY, superblock.encode());
    }

    pub(crate) fn put_inode(&mut self, inode: Inode) {
        self.inodes.insert(inode.metadata.inode, inode);
    }

    pub(crate) fn next_position(&mut self, directory: u64) -> Result<u64> {
        let directory = self.directory(directory)?;
        directory.last_position += 1;
        Ok(directory.last_position)
    }

    /// Adds an entry. The node's own count of links is left to the caller.
    pub(crate) fn attach(&mut self, directory: u64, name: &OsStr, link: Link) -> Result<()> {
        let parent = &mut self.directory(directory)?.metadata;
        parent.size += 1;
        if link.kind == Kind::Directory {
            parent.links = one_more_link(parent)?;
            self.inode(link.inode)?.parent = directory;
        }
        let (keyspace, listing) =
            (&self.volume.keyspace, layout::indexed_key(LISTING, directory, link.position));
        self.batch.insert(keyspace, layout::name_key(directory, name), link.encode_named());
        self.batch.insert(keyspace, listing, link.encode_listed(name));
        Ok(())
    }

    /// Undoes [`attach`](Self::attach).
    pub(crate) fn detach(&mut self, directory: u64, name: &OsStr, link: Link) -> Result<()> {
        let parent = &mut self.directory(directory)?.metadata;
        parent.size = parent.size.saturating_sub(1);
        parent.links -= u32::from(link.kind == Kind::Directory && parent.links > 2);
        let keyspace = &self.volume.keyspace;
        self.batch.remove(keyspace, layout::name_key(directory, name));
        self.batch.remove(keyspace, layout::indexed_key(LISTING, directory, link.position));
        Ok(())
    }

    /// Removes an entry, and with its last one the node. A held node becomes an orphan instead.
    pub(crate) fn unlink(&mut self, directory: u64, name: &OsStr, link: Link) -> Result<()> {
        self.detach(directory, name, link)?;
        let node = &mut self.inode(link.inode)?.metadata;
        node.links = match node.kind {
            Kind::Directory if node.size > 0 => return Err(Error::of_name(name, libc::ENOTEMPTY)),
            Kind::Directory => 0,
            _ => node.links.saturating_sub(1),
        };
        if node.links > 0 {
            return Ok(());
        }
        self.orphan = self.volume.existing_hold(link.inode);
        if self.orphan.is_some() {
            self.batch.insert(&self.volume.keyspace, layout::key(ORPHAN, link.inode), []);
        } else if let Some(dead) = self.inodes.remove(&link.inode) {
            self.volume.delete(&mut self.batch, &dead.metadata);
        }
        Ok(())
    }

    pub(crate) fn commit(mut self) -> Result<()> {
        for (&number, inode) in &self.inodes {
            self.batch.insert(&self.volume.keyspace, layout::key(INODE, number), inode.encode());
        }
        if self.is_removal { self.batch.commit_as_removal() } else { self.batch.commit() }?;
        self.orphan.inspect(|orphan| orphan.note_orphaned());
        Ok(())
    }
}

pub(crate) fn one_more_link(node: &Metadata) -> Result<u32> {
    node.links.checked_add(1).ok_or(Error::of_node(node.inode, libc::EMLINK))
}

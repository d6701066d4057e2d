//! Counts what the keys say of each node, and compares that with its inode.

use std::collections::BTreeMap;

use flashblox_kv::{Keyspace, Snapshot};

use crate::layout::{
    self, CHUNK, CHUNK_BYTES, INODE, Inode, LISTING, Link, NAME, ORPHAN, ROOT, SUPERBLOCK_KEY,
    Superblock,
};
use crate::volume::Volume;
use crate::{Error, Kind, Result};

/// An inode, and what the other keys say of it.
struct Counts {
    inode: Inode,
    names: u64,
    subdirectories: u64,
    listed_entries: u64,
    named_entries: u64,
    chunks: u64,
    is_orphan: bool,
}

struct Checker<'a> {
    snapshot: Snapshot,
    keyspace: &'a Keyspace,
    nodes: BTreeMap<u64, Counts>,
}

pub(crate) fn verify(volume: &Volume) -> Result<()> {
    let (snapshot, keyspace) = (volume.db.snapshot(), &volume.keyspace);
    let stored = snapshot.get(keyspace, SUPERBLOCK_KEY)?.unwrap_or_default();
    let next_inode = Superblock::decode(&stored)?.next_inode;
    let mut checker = Checker { snapshot, keyspace, nodes: BTreeMap::new() };
    for tag in [INODE, CHUNK, LISTING, NAME, ORPHAN] {
        for row in checker.snapshot.prefix(keyspace, [tag]) {
            let (key, value) = row?;
            checker.count(tag, &key, &value)?;
        }
    }
    checker.node(ROOT)?.names += 1;
    for (&number, counts) in &checker.nodes {
        require(number < next_inode, number, "has a number that is not yet allocated")?;
        counts.check()?;
        checker.check_reachable(number)?;
    }
    Ok(())
}

impl Checker<'_> {
    fn node(&mut self, number: u64) -> Result<&mut Counts> {
        self.nodes.get_mut(&number).ok_or_else(|| fault(number, "is referred to, but missing"))
    }

    fn count(&mut self, tag: u8, key: &[u8], value: &[u8]) -> Result<()> {
        let number = layout::inode_of_key(key)?;
        match tag {
            INODE => {
                self.nodes.insert(number, Counts::new(Inode::decode(number, Some(value))?));
            }
            CHUNK => {
                let (file, bytes) = (self.node(number)?, value.len() as u64);
                let start = layout::index_of_key(key)?.saturating_mul(CHUNK_BYTES);
                let room = file.inode.metadata.size.saturating_sub(start).min(CHUNK_BYTES);
                require(room > 0 && bytes <= room, number, "has bytes beyond its size")?;
                file.chunks += 1;
            }
            LISTING => self.count_listed(number, key, value)?,
            NAME => self.node(number)?.named_entries += 1,
            _ => self.node(number)?.is_orphan = true,
        }
        Ok(())
    }

    fn count_listed(&mut self, number: u64, key: &[u8], value: &[u8]) -> Result<()> {
        let (link, name) = Link::decode_listed(key, value)?;
        let named = self.snapshot.get(self.keyspace, layout::name_key(number, name))?;
        let is_named = named.is_some_and(|named| named == link.encode_named());
        require(is_named, number, "lists an entry that a lookup does not find")?;

        let (directory, is_directory) = (self.node(number)?, link.kind == Kind::Directory);
        require(link.position <= directory.inode.last_position, number, "has a stray position")?;
        directory.listed_entries += 1;
        directory.subdirectories += u64::from(is_directory);

        let child = self.node(link.inode)?;
        child.names += 1;
        require(child.inode.metadata.kind == link.kind, link.inode, "is listed as another kind")?;
        require(!is_directory || child.inode.parent == number, link.inode, "has a wrong parent")
    }

    /// A ring of directories would have all its counts right.
    fn check_reachable(&self, number: u64) -> Result<()> {
        let parent = |number: &u64| {
            let is_linked =
                |it: &&Counts| it.inode.metadata.kind == Kind::Directory && !it.is_orphan;
            self.nodes
                .get(number)
                .filter(is_linked)
                .filter(|_| *number != ROOT)
                .map(|it| it.inode.parent)
        };
        let has_end = std::iter::successors(Some(number), parent).nth(self.nodes.len()).is_none();
        require(has_end, number, "is within itself")
    }
}

impl Counts {
    fn new(inode: Inode) -> Self {
        Self {
            inode,
            names: 0,
            subdirectories: 0,
            listed_entries: 0,
            named_entries: 0,
            chunks: 0,
            is_orphan: false,
        }
    }

    fn check(&self) -> Result<()> {
        let (it, number) = (&self.inode.metadata, self.inode.metadata.inode);
        let (links, entries) = match it.kind {
            Kind::Directory if self.names == 1 => (2 + self.subdirectories, it.size),
            Kind::Directory => (0, 0),
            _ => (self.names, 0),
        };
        require(u64::from(it.links) == links, number, "has a wrong count of links")?;
        require(self.is_orphan == (links == 0), number, "has a wrong or missing orphan mark")?;
        let counts = [self.listed_entries, self.named_entries];
        require(counts == [entries; 2], number, "has a wrong count of entries")?;
        require(self.chunks == it.chunks, number, "has a wrong count of chunks")
    }
}

fn require(holds: bool, inode: u64, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(fault(inode, otherwise)) }
}

fn fault(inode: u64, what: &str) -> Error {
    Error::malformed(format!("inode {inode} {what}"))
}

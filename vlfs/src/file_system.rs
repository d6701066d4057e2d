//! Opening a file system, and the calls on it as a whole.

use std::ffi::OsString;
use std::fmt;
use std::path::{Component, Path};
use std::sync::Arc;

use flashblox_kv::flashblox::VirtualSsd;
use flashblox_kv::{Builder, Db, Error as StoreError};

use crate::edit::Edit;
use crate::layout::{self, Inode, KEYSPACE, ORPHAN, ROOT, SUPERBLOCK_KEY, Superblock};
use crate::volume::Volume;
use crate::{Error, Kind, New, Node, Result};

/// As in Linux.
const MAX_LINKS_FOLLOWED: u32 = 40;

/// The store keeps about this many blocks, and this share of a quota, for cleaning and removals.
const RESERVED_BLOCKS: u64 = 8;
const RESERVED_SHARE: u64 = 16;

/// The files and directories in a store.
///
/// Clones share it, and are the way to use it from several tasks: open a store's file system only
/// once at a time. Changes take turns, and reads of files and listings wait for none.
#[derive(Clone)]
pub struct FileSystem {
    volume: Arc<Volume>,
    /// What files can take, if that is known.
    capacity_bytes: Option<u64>,
}

/// What `statfs` tells. See [`FileSystem::space`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// An estimate of the store's live data. Overwrites and removals show within seconds.
    pub live_bytes: u64,
    /// About how much more fits, if it was opened [on a virtual SSD](FileSystem::open_on) with a quota.
    pub available_bytes: Option<u64>,
}

impl FileSystem {
    /// Opens the file system in a store, and makes it if it is absent.
    ///
    /// It deletes the nodes that were unlinked but still held when the last opening ended.
    ///
    /// # Errors
    ///
    /// [`Error::NewerFormat`], or [`Error::Malformed`] if [its keyspace](KEYSPACE) holds something
    /// else. The store is then unchanged.
    pub fn open(db: Db) -> Result<Self> {
        let keyspace = db.find_keyspace(KEYSPACE).map_or_else(|| db.keyspace(KEYSPACE), Ok)?;
        let volume = Volume::new(db, keyspace);
        match volume.keyspace.get(SUPERBLOCK_KEY)? {
            Some(stored) => Superblock::decode(&stored).and_then(|_| delete_orphans(&volume))?,
            None if volume.keyspace.is_empty()? => format(&volume)?,
            None => {
                let reason = format!("the keyspace {KEYSPACE:?} has keys, but no superblock");
                return Err(Error::malformed(reason));
            }
        }
        Ok(Self { volume, capacity_bytes: None })
    }

    /// Opens the store on a virtual SSD, and the file system in that. It then knows its quota.
    pub fn open_on(ssd: VirtualSsd, store: &Builder) -> Result<Self> {
        let (blocks, block_bytes) = (ssd.capacity_blocks(), ssd.block_size());
        let capacity_bytes = blocks.checked_mul(block_bytes).map(|bytes| {
            (bytes - bytes / RESERVED_SHARE).saturating_sub(RESERVED_BLOCKS * block_bytes)
        });
        Ok(Self { capacity_bytes, ..Self::open(store.open_on(ssd)?)? })
    }

    /// The root directory.
    pub fn root(&self) -> Node {
        Node(self.volume.hold(ROOT))
    }

    /// The node at `path`, from the root. Symbolic links are followed, within this file system.
    pub fn find(&self, path: impl AsRef<Path>) -> Result<Node> {
        let (mut node, mut links_followed) = (self.root(), 0);
        let mut steps = steps_last_first(path.as_ref());
        while let Some(step) = steps.pop() {
            let next = step.map_or_else(|| Ok(self.root()), |name| node.lookup(name))?;
            if next.metadata()?.kind != Kind::Symlink {
                node = next;
            } else if links_followed < MAX_LINKS_FOLLOWED {
                links_followed += 1;
                steps.extend(steps_last_first(&next.read_link()?));
            } else {
                return Err(Error::of_name(path.as_ref().as_os_str(), libc::ELOOP));
            }
        }
        Ok(node)
    }

    /// Makes every earlier operation survive a power cut. There is one log, so this is `fsync` for
    /// any file or directory.
    pub fn sync(&self) -> Result<()> {
        Ok(self.volume.db.sync()?)
    }

    /// The space in use, and what is left.
    pub fn space(&self) -> Space {
        let live_bytes = self.volume.db.stats().live_bytes;
        let available_bytes = self.capacity_bytes.map(|bytes| bytes.saturating_sub(live_bytes));
        Space { live_bytes, available_bytes }
    }

    /// Reads everything, and checks that entries, link counts, sizes and chunks agree.
    /// It takes memory for each node. No crash makes it fail; it is for tests and salvaged stores.
    pub fn verify(&self) -> Result<()> {
        crate::verify::verify(&self.volume)
    }

    /// The store beneath, for its clock, statistics and backups.
    pub fn db(&self) -> &Db {
        &self.volume.db
    }
}

impl fmt::Debug for FileSystem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("FileSystem").field("db", self.db()).finish_non_exhaustive()
    }
}

fn format(volume: &Volume) -> Result<()> {
    let mut edit = Edit::begin(volume);
    edit.put_superblock(&Superblock { next_inode: ROOT + 1 });
    edit.put_inode(Inode { parent: ROOT, ..New::directory().inode(ROOT, edit.now) });
    edit.commit()
}

fn delete_orphans(volume: &Volume) -> Result<()> {
    let mut orphans = volume.keyspace.prefix([ORPHAN]).keys();
    match orphans.try_for_each(|key| volume.delete_orphan(layout::inode_of_key(&key?)?)) {
        // Orphans only take space, so they keep nobody from the other files.
        Err(Error::Store(
            StoreError::ReadOnly | StoreError::NoSpace { .. } | StoreError::Damaged { .. },
        )) => Ok(()),
        outcome => outcome,
    }
}

/// The names of a path. `None` stands for the root.
fn steps_last_first(path: &Path) -> Vec<Option<OsString>> {
    let step = |part: Component<'_>| (part != Component::RootDir).then(|| part.as_os_str().into());
    path.components().rev().map(step).collect()
}

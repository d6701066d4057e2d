//! The handle to a file, directory or other node.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::edit::Edit;
use crate::layout::{self, CHUNK};
use crate::metadata::PERMISSION_BITS;
use crate::volume::{Hold, Volume};
use crate::{Error, Kind, Metadata, MetadataChanges, Result, content};

/// A file, directory, symbolic link or special file, held as by a file descriptor.
///
/// It stays usable after its last name is removed, and is deleted when its last handle is dropped.
///
/// ```
/// use flashblox_vlfs::{FileSystem, New};
///
/// let root = FileSystem::open(flashblox_kv::Db::in_memory()?)?.root();
/// let scratch = root.create("scratch", New::file())?;
/// root.unlink("scratch")?;
/// scratch.write_at(1 << 40, b"far out")?;
/// assert_eq!(scratch.metadata()?.chunks, 1); // the rest is a hole
/// # Ok::<(), flashblox_vlfs::Error>(())
/// ```
#[derive(Clone)]
pub struct Node(pub(crate) Arc<Hold>);

impl Node {
    /// Its inode number. The root has 1.
    pub fn inode(&self) -> u64 {
        self.0.inode
    }

    /// Its attributes now.
    pub fn metadata(&self) -> Result<Metadata> {
        Ok(self.volume().inode(self.inode())?.metadata)
    }

    /// Sets attributes, and gives all of them as they then are.
    pub fn change(&self, changes: MetadataChanges) -> Result<Metadata> {
        let mut edit = Edit::begin(self.volume());
        if let Some(size) = changes.size {
            content::resize(&mut edit, self.inode(), size)?;
        }
        let node = &mut edit.inode(self.inode())?.metadata;
        node.mode = changes.mode.unwrap_or(node.mode) & PERMISSION_BITS;
        node.uid = changes.uid.unwrap_or(node.uid);
        node.gid = changes.gid.unwrap_or(node.gid);
        node.accessed = changes.accessed.unwrap_or(node.accessed);
        node.modified = changes.modified.unwrap_or(node.modified);
        let changed = *node;
        edit.commit().map(|()| changed)
    }

    /// Where a symbolic link points.
    pub fn read_link(&self) -> Result<PathBuf> {
        if self.metadata()?.kind != Kind::Symlink {
            return Err(Error::of_node(self.inode(), libc::EINVAL));
        }
        let target = self.volume().keyspace.get(layout::indexed_key(CHUNK, self.inode(), 0))?;
        let missing = || Error::malformed(format!("link {} has no target", self.inode()));
        Ok(OsString::from_vec(target.ok_or_else(missing)?.into()).into())
    }

    pub(crate) fn volume(&self) -> &Arc<Volume> {
        &self.0.volume
    }

    pub(crate) fn check_same_file_system(&self, other: &Node) -> Result<()> {
        match Arc::ptr_eq(self.volume(), other.volume()) {
            true => Ok(()),
            false => Err(Error::of_node(other.inode(), libc::EXDEV)),
        }
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Node").field("inode", &self.inode()).finish()
    }
}

//! The entries of a directory.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use crate::edit::{Edit, one_more_link};
use crate::layout::{self, Inode, LISTING, Link, checked_name};
use crate::{Error, Kind, Metadata, New, Node, Result};

/// One entry of a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its name.
    pub name: OsString,
    /// The node that it names.
    pub inode: u64,
    /// What that is.
    pub kind: Kind,
    /// For [`Node::entries_after`]. It is above 0, and stays valid whatever is added or removed.
    pub position: u64,
}

/// The calls on a directory. On any other node they fail with `ENOTDIR`.
impl Node {
    /// The node that has this name here, which may be `.` or `..`. A symbolic link is not followed.
    pub fn lookup(&self, name: impl AsRef<OsStr>) -> Result<Node> {
        let (name, volume) = (name.as_ref(), self.volume());
        let _turn = volume.turn.lock();
        let found = match name.as_bytes() {
            b"." => Some(self.as_directory()?.metadata.inode),
            b".." => {
                Some(self.as_directory()?).filter(|it| it.metadata.links > 0).map(|it| it.parent)
            }
            _ => volume.link(self.inode(), checked_name(name)?)?.map(|link| link.inode),
        };
        match found {
            Some(inode) => Ok(Node(volume.hold(inode))),
            None => self.as_directory().and(Err(Error::of_name(name, libc::ENOENT))),
        }
    }

    /// Makes a node. The name must be unused.
    pub fn create(&self, name: impl AsRef<OsStr>, new: New) -> Result<Node> {
        let (name, volume) = (checked_name(name.as_ref())?, self.volume());
        new.check_target(name)?;
        let mut edit = Edit::begin(volume);
        let position = self.position_for(&mut edit, name)?;
        let parent = edit.directory(self.inode())?.metadata;
        let Metadata { inode, kind, .. } = new.add_to(&mut edit, &parent)?;
        edit.attach(self.inode(), name, Link { inode, kind, position })?;
        let node = Node(volume.hold(inode));
        edit.commit().map(|()| node)
    }

    /// Gives `node` one more name, here. It must still have one, and be no directory.
    pub fn link(&self, name: impl AsRef<OsStr>, node: &Node) -> Result<()> {
        let (name, inode) = (checked_name(name.as_ref())?, node.inode());
        self.check_same_file_system(node)?;
        let mut edit = Edit::begin(self.volume());
        let position = self.position_for(&mut edit, name)?;
        let linked = &mut edit.inode(inode)?.metadata;
        linked.links = match linked {
            Metadata { kind: Kind::Directory, .. } => {
                return Err(Error::of_node(inode, libc::EPERM));
            }
            Metadata { links: 0, .. } => return Err(Error::of_node(inode, libc::ENOENT)),
            _ => one_more_link(linked)?,
        };
        let link = Link { inode, kind: linked.kind, position };
        edit.attach(self.inode(), name, link)?;
        edit.commit()
    }

    /// Removes a name of anything but a directory. It takes the same time for a file of any size,
    /// and works on a full store.
    pub fn unlink(&self, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(name.as_ref(), |kind| (kind == Kind::Directory).then_some(libc::EISDIR))
    }

    /// Removes an empty directory.
    pub fn remove_directory(&self, name: impl AsRef<OsStr>) -> Result<()> {
        self.remove(name.as_ref(), |kind| (kind != Kind::Directory).then_some(libc::ENOTDIR))
    }

    /// The entries as they are now, without `.` and `..`, the newest first.
    pub fn entries(&self) -> Result<impl Iterator<Item = Result<Entry>> + Send + use<>> {
        self.entries_after(u64::MAX)
    }

    /// Those that [`entries`](Self::entries) gives after the one at `position`. So a listing that
    /// is read in pieces ends, even if an entry is added for each one read.
    pub fn entries_after(
        &self,
        position: u64,
    ) -> Result<impl Iterator<Item = Result<Entry>> + Send + use<>> {
        self.as_directory()?;
        let keys = layout::indexed_keys(LISTING, self.inode(), 0..position);
        Ok(self.volume().keyspace.range(keys).rev().map(|row| {
            let (key, value) = row?;
            let (Link { inode, kind, position }, name) = Link::decode_listed(&key, &value)?;
            Ok(Entry { name: name.into(), inode, kind, position })
        }))
    }

    fn as_directory(&self) -> Result<Inode> {
        let inode = self.volume().inode(self.inode())?;
        let is_directory = inode.metadata.kind == Kind::Directory;
        is_directory.then_some(inode).ok_or(Error::of_node(self.inode(), libc::ENOTDIR))
    }

    /// The position of a new entry, if the name is unused.
    fn position_for(&self, edit: &mut Edit<'_>, name: &OsStr) -> Result<u64> {
        let position = edit.next_position(self.inode())?;
        match self.volume().link(self.inode(), name)? {
            Some(_) => Err(Error::of_name(name, libc::EEXIST)),
            None => Ok(position),
        }
    }

    fn remove(&self, name: &OsStr, refusal: fn(Kind) -> Option<i32>) -> Result<()> {
        let mut edit = Edit::begin(self.volume());
        edit.directory(self.inode())?;
        let link = self.volume().link(self.inode(), checked_name(name)?)?;
        let link = link.ok_or_else(|| Error::of_name(name, libc::ENOENT))?;
        if let Some(errno) = refusal(link.kind) {
            return Err(Error::of_name(name, errno));
        }
        edit.unlink(self.inode(), name, link)?;
        edit.is_removal = true;
        edit.commit()
    }
}

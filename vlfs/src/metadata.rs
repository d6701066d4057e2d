//! What `stat` tells of a node, and the changes that can be made to it.

use std::time::SystemTime;

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharacterDevice,
    /// A block device.
    BlockDevice,
}

/// The bits of a mode that are not its kind.
pub(crate) const PERMISSION_BITS: u16 = 0o7777;

/// A node's attributes at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Its number, which no other node has or will have.
    pub inode: u64,
    /// What it is.
    pub kind: Kind,
    /// Its permissions, with the set-ID and sticky bits.
    pub mode: u16,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Its names, and for a directory also its `.` and each `..` below it. 0 once it is removed.
    pub links: u32,
    /// The length of a file or of a link's target; the number of a directory's entries.
    pub size: u64,
    /// How many [chunks](crate::CHUNK_BYTES) of it are not holes.
    pub chunks: u64,
    /// The number of a device.
    pub device: u32,
    /// When it was made, unless this was set since. A read does not move it.
    pub accessed: SystemTime,
    /// When its contents last changed, unless this was set since.
    pub modified: SystemTime,
    /// When anything of it last changed.
    pub changed: SystemTime,
}

impl Metadata {
    pub(crate) fn note_modified(&mut self, now: SystemTime) {
        (self.modified, self.changed) = (now, now);
    }
}

/// Attributes for [`Node::change`](crate::Node::change) to set, all at once.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct MetadataChanges {
    pub(crate) mode: Option<u16>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    pub(crate) size: Option<u64>,
    pub(crate) accessed: Option<SystemTime>,
    pub(crate) modified: Option<SystemTime>,
}

impl MetadataChanges {
    /// No change yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the permissions, with the set-ID and sticky bits.
    pub fn mode(self, mode: u16) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// Sets the owner.
    pub fn uid(self, uid: u32) -> Self {
        Self { uid: Some(uid), ..self }
    }

    /// Sets the group.
    pub fn gid(self, gid: u32) -> Self {
        Self { gid: Some(gid), ..self }
    }

    /// Cuts a file short, or extends it with a hole.
    pub fn size(self, bytes: u64) -> Self {
        Self { size: Some(bytes), ..self }
    }

    /// Sets the time of the last access.
    pub fn accessed(self, time: SystemTime) -> Self {
        Self { accessed: Some(time), ..self }
    }

    /// Sets the time of the last modification.
    pub fn modified(self, time: SystemTime) -> Self {
        Self { modified: Some(time), ..self }
    }
}

//! A node that is yet to be made.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use rustix::process::{getegid, geteuid};

use crate::edit::Edit;
use crate::layout::{self, CHUNK, CHUNK_BYTES, Inode};
use crate::metadata::PERMISSION_BITS;
use crate::{Error, Kind, Metadata, Result};

const SET_GROUP_ID: u16 = 0o2000;

/// A node for [`Node::create`](crate::Node::create) to make. Unless told otherwise, it belongs to the process's user.
#[derive(Clone, Debug)]
#[must_use]
pub struct New {
    kind: Kind,
    mode: u16,
    owner: Option<(u32, u32)>,
    device: u32,
    target: Vec<u8>,
}

impl New {
    /// An empty file, of mode 644.
    pub fn file() -> Self {
        Self::special(Kind::File, 0)
    }

    /// An empty directory, of mode 755.
    pub fn directory() -> Self {
        Self::special(Kind::Directory, 0).mode(0o755)
    }

    /// A symbolic link to `target`, which has 1 to 4,095 bytes.
    pub fn symlink(target: impl AsRef<Path>) -> Self {
        let target = target.as_ref().as_os_str().as_bytes().into();
        Self { target, ..Self::special(Kind::Symlink, 0).mode(0o777) }
    }

    /// A pipe, a socket, or the device of this number, of mode 644. The other kinds have
    /// constructors of their own.
    pub fn special(kind: Kind, device: u32) -> Self {
        Self { kind, mode: 0o644, owner: None, device, target: Vec::new() }
    }

    /// Sets the permissions. No umask applies.
    pub fn mode(self, mode: u16) -> Self {
        Self { mode, ..self }
    }

    /// Sets the owner and the group. A set-group-ID directory gives its own group instead.
    pub fn owner(self, uid: u32, gid: u32) -> Self {
        Self { owner: Some((uid, gid)), ..self }
    }

    pub(crate) fn inode(&self, inode: u64, now: SystemTime) -> Inode {
        let (uid, gid) = self.owner.unwrap_or_else(|| (geteuid().as_raw(), getegid().as_raw()));
        let metadata = Metadata {
            inode,
            kind: self.kind,
            mode: self.mode & PERMISSION_BITS,
            uid,
            gid,
            links: if self.kind == Kind::Directory { 2 } else { 1 },
            size: self.target.len() as u64,
            chunks: (self.kind == Kind::Symlink).into(),
            device: self.device,
            accessed: now,
            modified: now,
            changed: now,
        };
        Inode { metadata, parent: 0, last_position: 0 }
    }

    /// Stores the node under the next number. Its entry in `parent` is left to the caller.
    pub(crate) fn add_to(&self, edit: &mut Edit<'_>, parent: &Metadata) -> Result<Metadata> {
        let number = edit.allocate()?;
        let mut made = self.inode(number, edit.now);
        if parent.mode & SET_GROUP_ID != 0 {
            made.metadata.gid = parent.gid;
            made.metadata.mode |= if self.kind == Kind::Directory { SET_GROUP_ID } else { 0 };
        }
        if self.kind == Kind::Symlink {
            let key = layout::indexed_key(CHUNK, number, 0);
            edit.batch.insert(&edit.volume.keyspace, key, &self.target);
        }
        edit.put_inode(made);
        Ok(made.metadata)
    }

    pub(crate) fn check_target(&self, name: &OsStr) -> Result<()> {
        let errno = match &self.target[..] {
            _ if self.kind != Kind::Symlink => return Ok(()),
            [] => libc::ENOENT,
            target if target.len() as u64 >= CHUNK_BYTES => libc::ENAMETOOLONG,
            target if target.contains(&0) => libc::EINVAL,
            _ => return Ok(()),
        };
        Err(Error::of_name(name, errno))
    }
}

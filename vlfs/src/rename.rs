//! Moving an entry, in one commit.

use std::ffi::OsStr;

use crate::edit::Edit;
use crate::layout::{Link, ROOT, checked_name};
use crate::volume::Volume;
use crate::{Error, Kind, Node, Result};

/// What a rename does about an entry that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rename {
    /// Removes it. A directory replaces only an empty directory, and nothing else replaces one.
    Replace,
    /// Fails with `EEXIST`.
    NoReplace,
    /// Gives it the old name. It must exist.
    Exchange,
}

impl Node {
    /// Moves the entry `name` of this directory to `new_name` in `new_directory`, atomically.
    pub fn rename(
        &self,
        name: impl AsRef<OsStr>,
        new_directory: &Node,
        new_name: impl AsRef<OsStr>,
        how: Rename,
    ) -> Result<()> {
        self.check_same_file_system(new_directory)?;
        let (name, new_name) = (checked_name(name.as_ref())?, checked_name(new_name.as_ref())?);
        let (volume, from, to) = (self.volume(), self.inode(), new_directory.inode());
        let mut edit = Edit::begin(volume);
        edit.directory(from)?;
        edit.directory(to)?;
        let source = volume.link(from, name)?.ok_or_else(|| Error::of_name(name, libc::ENOENT))?;
        let target = volume.link(to, new_name)?;
        if let Some(errno) = refusal(volume, (from, source), (to, target), how)? {
            return Err(Error::of_name(new_name, errno));
        }
        if target.is_some_and(|target| target.inode == source.inode) {
            return Ok(());
        }

        // Loading an inode into the edit sets its time of change.
        edit.inode(source.inode)?;
        edit.detach(from, name, source)?;
        // Positions are kept where they can be, so that a listing under way misses no name.
        let position = match target {
            Some(target) if how == Rename::Exchange => {
                edit.inode(target.inode)?;
                edit.detach(to, new_name, target)?;
                edit.attach(from, name, Link { position: source.position, ..target })?;
                target.position
            }
            Some(target) => {
                edit.unlink(to, new_name, target)?;
                edit.is_removal = true;
                target.position
            }
            None if from == to => source.position,
            None => edit.next_position(to)?,
        };
        edit.attach(to, new_name, Link { position, ..source })?;
        edit.commit()
    }
}

/// The checks come in the order of Linux's.
fn refusal(
    volume: &Volume,
    (from, source): (u64, Link),
    (to, target): (u64, Option<Link>),
    how: Rename,
) -> Result<Option<i32>> {
    let encloses = |link: Link, directory| match link.kind == Kind::Directory && from != to {
        true => is_within(volume, directory, link.inode),
        false => Ok(false),
    };
    Ok(match (target, how) {
        (Some(_), Rename::NoReplace) => Some(libc::EEXIST),
        (None, Rename::Exchange) => Some(libc::ENOENT),
        _ if encloses(source, to)? => Some(libc::EINVAL),
        (None, _) => None,
        (Some(target), Rename::Exchange) => encloses(target, from)?.then_some(libc::EINVAL),
        (Some(target), _) if encloses(target, from)? => Some(libc::ENOTEMPTY),
        (Some(target), _) => match [source, target].map(|it| it.kind == Kind::Directory) {
            [true, false] => Some(libc::ENOTDIR),
            [false, true] => Some(libc::EISDIR),
            _ => None,
        },
    })
}

fn is_within(volume: &Volume, mut directory: u64, ancestor: u64) -> Result<bool> {
    let mut passed = std::collections::BTreeSet::new();
    while directory != ancestor && directory != ROOT {
        if !passed.insert(directory) {
            return Err(Error::malformed(format!("directory {directory} is within itself")));
        }
        directory = volume.inode(directory)?.parent;
    }
    Ok(directory == ancestor)
}

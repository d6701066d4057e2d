//! Random operations, and a picture of a tree to compare their effects by.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use flashblox_vlfs::{FileSystem, Kind, MetadataChanges, New, Node, Rename, Result};
use proptest::prelude::*;

use crate::pattern;

/// How many files a run holds open.
pub(crate) const HANDLES: usize = 2;

#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// Makes a file, and holds it as this handle.
    Create(PathBuf, usize),
    MakeDirectory(PathBuf),
    /// Its target does not exist, so no path leads through it.
    Symlink(PathBuf),
    Link(PathBuf, PathBuf),
    Unlink(PathBuf),
    RemoveDirectory(PathBuf),
    Rename(PathBuf, PathBuf, Rename),
    Write {
        handle: usize,
        offset: u64,
        length: usize,
        seed: u8,
    },
    Read {
        handle: usize,
        offset: u64,
        length: usize,
    },
    Resize {
        handle: usize,
        size: u64,
    },
    Punch {
        handle: usize,
        offset: u64,
        length: usize,
    },
    SetMode {
        handle: usize,
        mode: u16,
    },
}

pub(crate) const TARGET: &str = "nowhere";

pub(crate) fn step() -> impl Strategy<Value = Step> {
    let path = || {
        let names =
            |depth| prop::collection::vec(prop::sample::select(&["a", "b", "c"][..]), depth);
        prop_oneof![5 => names(1), 4 => names(2), 1 => names(3)].prop_map(PathBuf::from_iter)
    };
    // Most offsets and lengths lie on or beside the edge of a chunk.
    let bytes = || {
        let near_edge =
            (0..8_usize, 0..3_usize).prop_map(|(n, by)| (n * 4096 + by).saturating_sub(1));
        prop_oneof![4 => near_edge, 2 => 0..300_usize, 2 => 0..40_000_usize]
    };
    let offset = || bytes().prop_map(|bytes| bytes as u64);
    let how = prop::sample::select(&[Rename::Replace, Rename::NoReplace, Rename::Exchange][..]);
    let place = || (0..HANDLES, offset(), bytes());
    prop_oneof![
        4 => (path(), 0..HANDLES).prop_map(|(path, handle)| Step::Create(path, handle)),
        5 => path().prop_map(Step::MakeDirectory),
        1 => path().prop_map(Step::Symlink),
        2 => (path(), path()).prop_map(|(from, to)| Step::Link(from, to)),
        3 => path().prop_map(Step::Unlink),
        2 => path().prop_map(Step::RemoveDirectory),
        8 => (path(), path(), how).prop_map(|(from, to, how)| Step::Rename(from, to, how)),
        6 => (place(), any::<u8>()).prop_map(|((handle, offset, length), seed)| {
            Step::Write { handle, offset, length, seed }
        }),
        3 => place().prop_map(|(handle, offset, length)| Step::Read { handle, offset, length }),
        2 => (0..HANDLES, offset()).prop_map(|(handle, size)| Step::Resize { handle, size }),
        2 => place().prop_map(|(handle, offset, length)| Step::Punch { handle, offset, length }),
        1 => (0..HANDLES, 0o600..0o1000_u16).prop_map(|(handle, mode)| Step::SetMode { handle, mode }),
    ]
}

/// Takes steps through the library.
pub(crate) struct Library {
    pub(crate) files: FileSystem,
    handles: [Option<Node>; HANDLES],
}

impl Library {
    pub(crate) fn new(files: FileSystem) -> Self {
        Self { files, handles: Default::default() }
    }

    /// Gives what was read, if anything.
    pub(crate) fn take(&mut self, step: &Step) -> Result<Vec<u8>> {
        let create =
            |path: &Path, new| self.in_parent(path, |parent, name| parent.create(name, new));
        let on = |handle: &usize, call: &dyn Fn(&Node) -> Result<()>| {
            self.handles[*handle].as_ref().map_or(Ok(()), call)
        };
        match step {
            Step::Create(path, handle) => self.handles[*handle] = Some(create(path, New::file())?),
            Step::MakeDirectory(path) => drop(create(path, New::directory())?),
            Step::Symlink(path) => drop(create(path, New::symlink(TARGET))?),
            Step::Link(from, to) => {
                let node = self.in_parent(from, |parent, name| parent.lookup(name))?;
                self.in_parent(to, |parent, name| parent.link(name, &node))?;
            }
            Step::Unlink(path) => self.in_parent(path, |parent, name| parent.unlink(name))?,
            Step::RemoveDirectory(path) => {
                self.in_parent(path, |parent, name| parent.remove_directory(name))?;
            }
            Step::Rename(from, to, how) => self.in_parent(from, |from, name| {
                self.in_parent(to, |to, new_name| from.rename(name, to, new_name, *how))
            })?,
            Step::Write { handle, offset, length, seed } => {
                on(handle, &|file| file.write_at(*offset, &pattern(*seed, *length)))?;
            }
            Step::Read { handle, offset, length } => {
                let read = |file: &Node| file.read_at(*offset, *length);
                return self.handles[*handle].as_ref().map_or(Ok(Vec::new()), read);
            }
            Step::Resize { handle, size } => on(handle, &|file| file.set_len(*size))?,
            Step::Punch { handle, offset, length } => {
                on(handle, &|file| file.punch_hole(*offset..offset + *length as u64))?;
            }
            Step::SetMode { handle, mode } => {
                on(handle, &|file| file.change(MetadataChanges::new().mode(*mode)).map(drop))?;
            }
        }
        Ok(Vec::new())
    }

    fn in_parent<T>(&self, path: &Path, call: impl FnOnce(&Node, &Path) -> Result<T>) -> Result<T> {
        // The dot makes this fail unless the parent is a directory, as the host's walk does.
        let parent = self.files.find(path.parent().unwrap())?.lookup(".")?;
        call(&parent, path.file_name().unwrap().as_ref())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Picture {
    File { mode: u16, links: u32, bytes: Vec<u8> },
    Symlink { links: u32, target: PathBuf },
    Directory(BTreeMap<OsString, Picture>),
}

impl Picture {
    pub(crate) fn of(node: &Node) -> Result<Self> {
        let it = node.metadata()?;
        Ok(match it.kind {
            Kind::File => {
                Self::File { mode: it.mode, links: it.links, bytes: node.read_at(0, usize::MAX)? }
            }
            Kind::Symlink => Self::Symlink { links: it.links, target: node.read_link()? },
            _ => {
                let child = |name: OsString| Ok((name.clone(), Self::of(&node.lookup(name)?)?));
                Self::Directory(node.entries()?.map(|it| child(it?.name)).collect::<Result<_>>()?)
            }
        })
    }
}

//! The keys and values that hold a file system. `docs/format.md` describes them.

use std::ffi::OsStr;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use crate::{Error, Kind, Metadata, Result};

/// The keyspace that holds the file system. The store's others are free for any use.
pub const KEYSPACE: &str = "vlfs";

/// A file is stored in chunks of this size, and a write replaces each one that it touches.
pub const CHUNK_BYTES: u64 = 4096;

/// The longest name of an entry.
pub const MAX_NAME_BYTES: usize = 255;

/// The longest file.
pub const MAX_FILE_BYTES: u64 = i64::MAX as u64;

const VERSION: u32 = 1;
const MAGIC: [u8; 4] = *b"vLFS";
pub(crate) const ROOT: u64 = 1;

// The first byte of each kind of key.
pub(crate) const CHUNK: u8 = b'c';
pub(crate) const INODE: u8 = b'i';
pub(crate) const LISTING: u8 = b'l';
pub(crate) const NAME: u8 = b'n';
pub(crate) const ORPHAN: u8 = b'o';
pub(crate) const SUPERBLOCK_KEY: [u8; 1] = [b's'];

/// In the order of their stored codes.
const KINDS: [Kind; 7] = [
    Kind::File,
    Kind::Directory,
    Kind::Symlink,
    Kind::Fifo,
    Kind::Socket,
    Kind::CharacterDevice,
    Kind::BlockDevice,
];

/// A key of one number, or the prefix of longer ones.
pub(crate) fn key(tag: u8, inode: u64) -> [u8; 9] {
    let mut key = [tag; 9];
    key[1..].copy_from_slice(&inode.to_be_bytes());
    key
}

/// The key of a chunk or a listing.
pub(crate) fn indexed_key(tag: u8, inode: u64, index: u64) -> [u8; 17] {
    let mut indexed = [0; 17];
    indexed[..9].copy_from_slice(&key(tag, inode));
    indexed[9..].copy_from_slice(&index.to_be_bytes());
    indexed
}

pub(crate) fn indexed_keys(tag: u8, inode: u64, indexes: Range<u64>) -> Range<[u8; 17]> {
    indexed_key(tag, inode, indexes.start)..indexed_key(tag, inode, indexes.end)
}

/// `name`, if an entry may have it.
pub(crate) fn checked_name(name: &OsStr) -> Result<&OsStr> {
    let errno = match name.as_bytes() {
        b"" => libc::ENOENT,
        b"." | b".." => libc::EINVAL,
        bytes if bytes.len() > MAX_NAME_BYTES => libc::ENAMETOOLONG,
        bytes if bytes.contains(&b'/') || bytes.contains(&0) => libc::EINVAL,
        _ => return Ok(name),
    };
    Err(Error::of_name(name, errno))
}

pub(crate) fn name_key(directory: u64, name: &OsStr) -> Vec<u8> {
    [&key(NAME, directory), name.as_bytes()].concat()
}

pub(crate) fn inode_of_key(key: &[u8]) -> Result<u64> {
    number_in_key(key, 1)
}

pub(crate) fn index_of_key(key: &[u8]) -> Result<u64> {
    number_in_key(key, 9)
}

fn number_in_key(key: &[u8], at: usize) -> Result<u64> {
    let bytes = key.get(at..).and_then(<[u8]>::first_chunk);
    bytes.map(|bytes| u64::from_be_bytes(*bytes)).ok_or_else(|| unreadable(key))
}

fn unreadable(key: &[u8]) -> Error {
    Error::malformed(format!("the record under \"{}\" is not of its layout", key.escape_ascii()))
}

pub(crate) struct Superblock {
    pub(crate) next_inode: u64,
}

impl Superblock {
    pub(crate) fn encode(&self) -> Vec<u8> {
        [&MAGIC[..], &VERSION.to_le_bytes(), &self.next_inode.to_le_bytes()].concat()
    }

    pub(crate) fn decode(value: &[u8]) -> Result<Self> {
        let mut fields = Fields(value);
        match (fields.take(), fields.u32(), fields.count()) {
            (Some(MAGIC), Some(VERSION), Some(next_inode)) => Ok(Self { next_inode }),
            (Some(MAGIC), Some(found), _) if found > VERSION => {
                Err(Error::NewerFormat { found, supported: VERSION })
            }
            _ => Err(unreadable(&SUPERBLOCK_KEY)),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Inode {
    pub(crate) metadata: Metadata,
    /// The directory that a directory is in. Other nodes have 0.
    pub(crate) parent: u64,
    /// The position of the newest entry that a directory has had.
    pub(crate) last_position: u64,
}

impl Inode {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let it = &self.metadata;
        let mut value = Vec::with_capacity(96);
        value.push(it.kind as u8);
        value.extend(it.mode.to_le_bytes());
        value.extend([it.uid, it.gid, it.links, it.device].map(u32::to_le_bytes).as_flattened());
        let numbers = [it.size, it.chunks, self.parent, self.last_position];
        value.extend(numbers.map(u64::to_le_bytes).as_flattened());
        for time in [it.accessed, it.modified, it.changed] {
            let ns = match time.duration_since(SystemTime::UNIX_EPOCH) {
                Ok(after) => after.as_nanos() as i128,
                Err(before) => -(before.duration().as_nanos() as i128),
            };
            value.extend((ns.div_euclid(1_000_000_000) as i64).to_le_bytes());
            value.extend((ns.rem_euclid(1_000_000_000) as u32).to_le_bytes());
        }
        value
    }

    pub(crate) fn decode(inode: u64, value: Option<&[u8]>) -> Result<Self> {
        let value = value.ok_or_else(|| Error::malformed(format!("inode {inode} is missing")))?;
        Self::of_fields(inode, Fields(value)).ok_or_else(|| unreadable(&key(INODE, inode)))
    }

    fn of_fields(inode: u64, mut fields: Fields<'_>) -> Option<Self> {
        let (kind, mode) = (fields.kind()?, u16::from_le_bytes(fields.take()?));
        let [uid, gid, links, device] =
            [fields.u32()?, fields.u32()?, fields.u32()?, fields.u32()?];
        let [size, chunks, parent, last_position] =
            [fields.count()?, fields.count()?, fields.u64()?, fields.count()?];
        let [accessed, modified, changed] = [fields.time()?, fields.time()?, fields.time()?];
        let metadata = Metadata {
            inode,
            kind,
            mode,
            uid,
            gid,
            links,
            size,
            chunks,
            device,
            accessed,
            modified,
            changed,
        };
        Some(Self { metadata, parent, last_position })
    }
}

/// An entry of a directory. It is stored twice: under its name, and under its position.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Link {
    pub(crate) inode: u64,
    pub(crate) kind: Kind,
    pub(crate) position: u64,
}

impl Link {
    pub(crate) fn encode_named(&self) -> Vec<u8> {
        self.encode_before(&self.position.to_le_bytes())
    }

    pub(crate) fn encode_listed(&self, name: &OsStr) -> Vec<u8> {
        self.encode_before(name.as_bytes())
    }

    fn encode_before(&self, rest: &[u8]) -> Vec<u8> {
        [&self.inode.to_le_bytes()[..], &[self.kind as u8], rest].concat()
    }

    pub(crate) fn decode_named(key: &[u8], value: &[u8]) -> Result<Self> {
        let mut fields = Fields(value);
        let mut decode =
            || Some(Self { inode: fields.u64()?, kind: fields.kind()?, position: fields.count()? });
        decode().ok_or_else(|| unreadable(key))
    }

    pub(crate) fn decode_listed<'a>(key: &[u8], value: &'a [u8]) -> Result<(Self, &'a OsStr)> {
        let (mut fields, position) = (Fields(value), index_of_key(key)?);
        let (inode, kind) = fields.u64().zip(fields.kind()).ok_or_else(|| unreadable(key))?;
        let name = OsStr::from_bytes(fields.0);
        if position > MAX_FILE_BYTES || checked_name(name).is_err() {
            return Err(unreadable(key));
        }
        Ok((Self { inode, kind, position }, name))
    }
}

/// What is left to read of a value.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    /// A number small enough that a sum of two does not overflow.
    fn count(&mut self) -> Option<u64> {
        self.u64().filter(|&count| count <= MAX_FILE_BYTES)
    }

    fn kind(&mut self) -> Option<Kind> {
        KINDS.get(usize::from(u8::from_le_bytes(self.take()?))).copied()
    }

    fn time(&mut self) -> Option<SystemTime> {
        let (seconds, ns) = (i64::from_le_bytes(self.take()?), self.u32()?);
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let whole = match seconds < 0 {
            true => SystemTime::UNIX_EPOCH.checked_sub(whole),
            false => SystemTime::UNIX_EPOCH.checked_add(whole),
        };
        whole?.checked_add(Duration::from_nanos(ns.into()))
    }
}

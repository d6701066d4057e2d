//! Answers the kernel's requests.
//!
//! A request without a method here gets `ENOSYS`, after which the kernel does without it: it makes
//! files by `mknod`, keeps locks itself, and tells programs that there are no extended attributes.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyData,
    ReplyDirectory, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite,
    Request, TimeOrNow, WriteFlags,
};

use super::known_nodes::KnownNodes;
use super::{Reporter, attributes};
use crate::{
    CHUNK_BYTES, Error, FileSystem, MAX_NAME_BYTES, Metadata, MetadataChanges, New, Node, Rename,
    Result,
};

/// Every change passes through the kernel, so what it has cached stays true.
const CACHED_FOR: Duration = Duration::from_secs(3600);

/// The offsets that follow `.` and `..` in a listing. Those of the entries lie above them.
const AFTER_DOT: u64 = 1;
const AFTER_DOT_DOT: u64 = 2;

pub(super) struct Server {
    files: FileSystem,
    nodes: KnownNodes,
    /// Something on the disk that holds the store.
    disk: Option<File>,
    reporter: Option<Reporter>,
    /// The kernel can open files without asking.
    may_skip_opens: bool,
}

/// Sends the outcome's error, or what `$send` makes of its value.
macro_rules! answer {
    ($server:ident, $reply:ident, $outcome:expr, $value:pat => $send:expr) => {
        match $outcome {
            Ok($value) => $send,
            Err(error) => $reply.error($server.errno(&error)),
        }
    };
}

impl Server {
    pub(super) fn new(files: FileSystem, disk: Option<File>, reporter: Option<Reporter>) -> Self {
        Self { nodes: KnownNodes::new(files.root()), files, disk, reporter, may_skip_opens: false }
    }

    fn errno(&self, error: &Error) -> Errno {
        if let (libc::EIO, Some(report)) = (error.errno(), &self.reporter) {
            report(error);
        }
        Errno::from_i32(error.errno())
    }

    fn on<T>(&self, inode: INodeNo, call: impl FnOnce(&Node) -> Result<T>) -> Result<T> {
        call(&self.nodes.get(inode)?)
    }

    fn reply_entry(&self, reply: ReplyEntry, node: Result<Node>) {
        let found = node.and_then(|node| node.metadata().inspect(|_| self.nodes.remember(node)));
        // An inode number is never used again, so it needs no generation.
        answer!(self, reply, found, it => reply.entry(&CACHED_FOR, &attributes::of(&it), Generation(0)));
    }

    fn reply_attributes(&self, reply: ReplyAttr, node: Result<Metadata>) {
        answer!(self, reply, node, it => reply.attr(&CACHED_FOR, &attributes::of(&it)));
    }

    fn reply_done(&self, reply: ReplyEmpty, outcome: Result<()>) {
        answer!(self, reply, outcome, () => reply.ok());
    }

    fn make(&self, (parent, name): (INodeNo, &OsStr), new: New, owner: Owner, reply: ReplyEntry) {
        let new = new.owner(owner.uid, owner.gid);
        self.reply_entry(reply, self.on(parent, |parent| parent.create(name, new)));
    }
}

fn list(directory: &Node, offset: u64, reply: &mut ReplyDirectory) -> Result<()> {
    for (name, next) in [(".", AFTER_DOT), ("..", AFTER_DOT_DOT)] {
        if offset < next
            && reply.add(INodeNo(directory.lookup(name)?.inode()), next, FileType::Directory, name)
        {
            return Ok(());
        }
    }
    let position = if offset > AFTER_DOT_DOT { offset - AFTER_DOT_DOT } else { u64::MAX };
    for entry in directory.entries_after(position)? {
        let entry = entry?;
        let (next, kind) = (entry.position + AFTER_DOT_DOT, attributes::file_type(entry.kind));
        if reply.add(INodeNo(entry.inode), next, kind, &entry.name) {
            break;
        }
    }
    Ok(())
}

impl Filesystem for Server {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.may_skip_opens = config.add_capabilities(InitFlags::FUSE_NO_OPEN_SUPPORT).is_ok();
        // These only save time, so an older kernel may refuse them.
        for wish in [InitFlags::FUSE_PARALLEL_DIROPS, InitFlags::FUSE_CACHE_SYMLINKS] {
            let _ = config.add_capabilities(wish);
        }
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match self.on(parent, |parent| parent.lookup(name)) {
            Err(error) if error.errno() == libc::ENOENT => {
                reply.entry(&CACHED_FOR, &attributes::ABSENT, Generation(0));
            }
            found => self.reply_entry(reply, found),
        }
    }

    fn forget(&self, _: &Request, inode: INodeNo, replies: u64) {
        self.nodes.forget(inode, replies);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.reply_attributes(reply, self.on(inode, Node::metadata));
    }

    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _created: Option<SystemTime>,
        _changed_on_macos: Option<SystemTime>,
        _backed_up: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _clears_set_id: bool,
        reply: ReplyAttr,
    ) {
        let now = SystemTime::now();
        let [accessed, modified] = [accessed, modified].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(time),
            TimeOrNow::Now => Some(now),
        });
        let changes =
            MetadataChanges { mode: mode.map(|it| it as u16), uid, gid, size, accessed, modified };
        self.reply_attributes(reply, self.on(inode, |node| node.change(changes)));
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        let target = self.on(inode, Node::read_link);
        answer!(self, reply, target, target => reply.data(target.as_os_str().as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _applied_umask: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = New::special(attributes::kind_of_mode(mode), device).mode(mode as u16);
        self.make((parent, name), new, owner, reply);
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _applied_umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make((parent, name), New::directory().mode(mode as u16), owner, reply);
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make((parent, name), New::symlink(target), owner, reply);
    }

    fn link(&self, _: &Request, inode: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let link = |node: Node| self.on(parent, |parent| parent.link(name, &node)).map(|()| node);
        self.reply_entry(reply, self.nodes.get(inode).and_then(link));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.reply_done(reply, self.on(parent, |parent| parent.unlink(name)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.reply_done(reply, self.on(parent, |parent| parent.remove_directory(name)));
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let how = match flags.bits() {
            0 => Rename::Replace,
            libc::RENAME_NOREPLACE => Rename::NoReplace,
            libc::RENAME_EXCHANGE => Rename::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        let rename = |from: &Node| from.rename(name, &self.nodes.get(to)?, new_name, how);
        self.reply_done(reply, self.on(from, rename));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _clears_set_id: bool, reply: ReplyOpen) {
        match self.may_skip_opens {
            true => reply.error(Errno::ENOSYS),
            false => reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE),
        }
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let bytes = self.on(inode, |file| file.read_at(offset, length as usize));
        answer!(self, reply, bytes, bytes => reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let written = self.on(inode, |file| file.write_at(offset, data));
        answer!(self, reply, written, () => reply.written(data.len() as u32));
    }

    fn fallocate(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        // Every write takes new space in the log, so none can be promised to a range.
        if mode != libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE {
            return reply.error(Errno::EOPNOTSUPP);
        }
        let hole = offset..offset.saturating_add(length);
        self.reply_done(reply, self.on(inode, |file| file.punch_hole(hole)));
    }

    fn lseek(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let seek = if whence == libc::SEEK_HOLE { Node::next_hole } else { Node::next_data };
        // A negative offset becomes one past any end.
        let found = self.on(inode, |file| seek(file, offset as u64));
        answer!(self, reply, found, found => match found {
            Some(offset) => reply.offset(offset as i64),
            None => reply.error(Errno::ENXIO),
        });
    }

    fn readdir(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listed = self.on(inode, |directory| list(directory, offset, &mut reply));
        answer!(self, reply, listed, () => reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _only_data: bool, reply: ReplyEmpty) {
        self.reply_done(reply, self.files.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _data: bool, reply: ReplyEmpty) {
        self.reply_done(reply, self.files.sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.reply_done(reply, self.files.sync());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let space = self.files.space();
        let disk = self.disk.as_ref().and_then(|disk| rustix::fs::fstatvfs(disk).ok());
        let on_disk = disk.map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let available = on_disk.into_iter().chain(space.available_bytes).min().unwrap_or(0);
        let (used, free) = (space.live_bytes.div_ceil(CHUNK_BYTES), available / CHUNK_BYTES);
        // Inodes are not limited in number, which a count of 0 tells `df`.
        let unit = CHUNK_BYTES as u32;
        reply.statfs(used + free, free, free, 0, 0, unit, MAX_NAME_BYTES as u32, unit);
    }
}

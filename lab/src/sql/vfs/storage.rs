//! SQLite's files, with what a kernel would add to them: a shared cache, and gathered writes.
//!
//! SQLite writes a frame of its log in two pieces, neither aligned. Passed on singly, they would
//! rewrite each chunk three times.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use flashblox::Lock;
use flashblox_vlfs::{Error, FileSystem, New, Node, Result};
use parking_lot::Mutex;

use super::locks::Locks;
use super::page_cache::PageCache;

const MAX_GATHERED_BYTES: usize = 256 << 10;

pub(in crate::sql) struct Storage {
    files: FileSystem,
    /// Those that have been opened, by name.
    known: Lock<BTreeMap<String, Arc<File>>>,
    cache: Mutex<PageCache>,
    /// After it, the cache may hold what the files do not, so every later call fails too.
    failure: OnceLock<Error>,
}

pub(super) struct File {
    node: Node,
    /// With what is gathered.
    size: AtomicU64,
    gathered: Lock<Gathered>,
    pub(super) locks: Mutex<Locks>,
}

#[derive(Default)]
struct Gathered {
    offset: u64,
    bytes: Vec<u8>,
}

impl Storage {
    pub(super) fn new(files: FileSystem, cache_bytes: u64) -> Self {
        let cache = Mutex::new(PageCache::new(cache_bytes));
        Self { files, known: Lock::default(), cache, failure: OnceLock::new() }
    }

    pub(in crate::sql) fn files(&self) -> &FileSystem {
        &self.files
    }

    pub(in crate::sql) fn failure(&self) -> Option<Error> {
        self.failure.get().cloned()
    }

    /// 0 unless the file has been opened.
    pub(in crate::sql) fn known_size(&self, name: &str) -> u64 {
        self.known.lock().get(name).map_or(0, |file| file.size())
    }

    /// Runs `call` unless something has failed, and keeps its failure.
    pub(super) fn attempt<T>(&self, call: impl FnOnce() -> Result<T>) -> Option<T> {
        if self.failure.get().is_some() {
            return None;
        }
        call().map_err(|error| self.failure.set(error)).ok()
    }

    pub(super) fn open(&self, name: &str, may_create: bool) -> Result<Option<Arc<File>>> {
        let (mut known, root) = (self.known.lock(), self.files.root());
        if !known.contains_key(name) {
            let node = match root.lookup(name) {
                Err(error) if is_absent(&error) && may_create => root.create(name, New::file())?,
                Err(error) if is_absent(&error) => return Ok(None),
                found => found?,
            };
            let (size, (gathered, locks)) = (node.metadata()?.size.into(), Default::default());
            known.insert(name.into(), Arc::new(File { node, size, gathered, locks }));
        }
        Ok(known.get(name).cloned())
    }

    pub(super) fn delete(&self, name: &str, syncs: bool) -> Result<()> {
        let Some(file) = self.open(name, false)? else { return Ok(()) };
        self.files.root().unlink(name)?;
        self.known.lock().remove(name);
        self.cache.lock().discard(file.node.inode(), 0..u64::MAX);
        if syncs { self.files.sync() } else { Ok(()) }
    }

    /// Fills what the file lacks with zeros, and says whether it had all.
    ///
    /// SQLite's locks keep a page from being written while it is read, so what is cached is current.
    pub(super) fn read(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<bool> {
        let place = (file.node.inode(), offset);
        if self.cache.lock().read(place, buffer) {
            return Ok(true);
        }
        {
            let mut gathered = file.gathered.lock();
            if offset < gathered.end() && gathered.offset < offset + buffer.len() as u64 {
                gathered.write_to(&file.node)?;
            }
        }
        let bytes = file.node.read_at(offset, buffer.len())?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        buffer[bytes.len()..].fill(0);
        self.cache.lock().put(place, &bytes);
        // The size includes gathered writes, and the gap before one reads as zeros.
        Ok(offset + buffer.len() as u64 <= file.size())
    }

    pub(super) fn write(&self, file: &File, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut gathered = file.gathered.lock();
        if offset != gathered.end() || gathered.bytes.len() >= MAX_GATHERED_BYTES {
            gathered.write_to(&file.node)?;
            gathered.offset = offset;
        }
        gathered.bytes.extend(bytes);
        file.size.fetch_max(gathered.end(), Relaxed);
        self.cache.lock().put((file.node.inode(), offset), bytes);
        Ok(())
    }

    pub(super) fn truncate(&self, file: &File, size: u64) -> Result<()> {
        file.flush()?;
        if file.size.swap(size, Relaxed) == size {
            return Ok(());
        }
        self.cache.lock().discard(file.node.inode(), size..u64::MAX);
        file.node.set_len(size)
    }

    pub(super) fn sync(&self, file: &File) -> Result<()> {
        file.flush().and_then(|()| self.files.sync())
    }
}

fn is_absent(error: &Error) -> bool {
    io::Error::from_raw_os_error(error.errno()).kind() == io::ErrorKind::NotFound
}

impl File {
    pub(super) fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    pub(super) fn flush(&self) -> Result<()> {
        self.gathered.lock().write_to(&self.node)
    }
}

impl Gathered {
    fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    fn write_to(&mut self, node: &Node) -> Result<()> {
        if !self.bytes.is_empty() {
            node.write_at(self.offset, &self.bytes)?;
            self.offset = self.end();
            self.bytes.clear();
        }
        Ok(())
    }
}

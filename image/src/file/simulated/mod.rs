//! A host file in memory that loses what a real one may lose.

mod handle;
mod map;
mod page_cache;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{fmt, io};

use flashblox_runtime::Runtime;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use self::handle::Handle;
use self::page_cache::PageCache;
use super::HostFile;
use crate::ImageError;

/// The cause of every error while the simulated host is down.
#[derive(Debug, thiserror::Error)]
#[error("the power was cut")]
pub(crate) struct PowerIsOff;

/// A kind of change to a [`SimulatedFile`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum FileOperation {
    /// Writing bytes. One that fails may have written some of its sectors.
    Write,
    /// Making bytes durable. One that fails drops some of them from the disk, but not from the
    /// page cache, and does not try them again.
    Sync,
    /// Taking disk space. One that fails finds the disk full.
    Allocate,
    /// Punching a hole or shortening the file.
    Release,
}

/// A file on a simulated host, for crash tests. `flashblox::Device::simulated_image` opens one.
///
/// A power cut leaves each unsynced sector with any content it has had since it was last synced,
/// and likewise the file's length and name. The seed decides. Clones share the file.
///
/// It is mapped unless it is opened with `memory_map(false)`. Under the map a crash can stop a write
/// at any byte, and a sync promises no more than `msync` does: the written pages of its range.
///
/// ```
/// use flashblox_image::{ImageOptions, SimulatedFile};
/// use flashblox_runtime::Runtime;
///
/// let (runtime, file) = (Runtime::native(), SimulatedFile::new(1));
/// let (image, _) = ImageOptions::new().open_simulated(&runtime, &file)?;
/// let extent = image.alloc(image.add_owner(b"logs")?, 7)?;
/// extent.append(b"synced")?;
/// image.sync(&[&extent])?;
/// extent.append(b", and at risk")?;
/// file.reboot();
///
/// let (_image, found) = ImageOptions::new().open_simulated(&runtime, &file)?;
/// let mut bytes = [0; 6];
/// found[0].read(0, &mut bytes)?;
/// assert_eq!(&bytes, b"synced");
/// # Ok::<(), flashblox_image::ImageError>(())
/// ```
#[derive(Clone)]
pub struct SimulatedFile(Arc<Mutex<Host>>);

struct Host {
    cache: PageCache,
    random: Xoshiro256PlusPlus,
    name_is_durable: bool,
    is_powered: bool,
    cut_at: u64,
    operations: u64,
    process: Process,
}

/// What ends when the process is killed.
#[derive(Default)]
struct Process {
    /// Counts kills and reboots. Handles from an earlier incarnation fail.
    incarnation: u64,
    kill_at: Option<u64>,
    fail_at: Option<u64>,
    /// How many operations of each kind succeed before one fails.
    failures: BTreeMap<FileOperation, u64>,
    readers: u32,
    has_writer: bool,
}

impl Host {
    fn new(seed: u64, cache: PageCache) -> Self {
        Self {
            cache,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            name_is_durable: false,
            is_powered: true,
            cut_at: u64::MAX,
            operations: 0,
            process: Process::default(),
        }
    }

    fn kill_process(&mut self) {
        self.process = Process { incarnation: self.process.incarnation + 1, ..Process::default() };
    }

    /// Counts a change, and gives the error that is to interrupt it, if any.
    fn begin(&mut self, kind: FileOperation, incarnation: u64) -> io::Result<()> {
        let operation = self.operations;
        self.operations += 1;
        self.is_powered = operation < self.cut_at;
        if self.process.kill_at.is_some_and(|kill_at| operation >= kill_at) {
            self.kill_process();
        }
        if self.process.fail_at == Some(operation) {
            self.process.failures.insert(kind, 0);
        }
        match self.process.failures.remove(&kind) {
            _ if !self.is_alive(incarnation) => Err(io::Error::other(PowerIsOff)),
            Some(0) if kind == FileOperation::Allocate => Err(io::ErrorKind::StorageFull.into()),
            Some(0) => Err(io::Error::other("simulated disk failure")),
            Some(successes) => {
                self.process.failures.insert(kind, successes - 1);
                Ok(())
            }
            None => Ok(()),
        }
    }

    fn is_alive(&self, incarnation: u64) -> bool {
        self.is_powered && self.process.incarnation == incarnation
    }
}

impl SimulatedFile {
    /// A file that does not exist yet.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(Host::new(seed, PageCache::default()))))
    }

    /// A file that has `bytes` on its disk, such as an image from a real file.
    ///
    /// # Errors
    ///
    /// None is expected: they are those of writing to a simulated file without faults.
    pub fn with_content(seed: u64, bytes: &[u8]) -> std::io::Result<Self> {
        let file = Self::new(seed);
        let handle = file.open(&Runtime::native(), "", true, false).map_err(io::Error::other)?;
        handle.write_at(0, bytes)?;
        handle.flush_all()?;
        handle.flush_name()?;
        Ok(file.fork(seed))
    }

    /// A copy of the disk and the page cache on another host, whose losses follow a new seed.
    /// Nothing has the copy open, no fault is planned for it, and it counts operations from 0.
    pub fn fork(&self, seed: u64) -> Self {
        let Host { ref cache, name_is_durable, is_powered, .. } = *self.0.lock();
        let host = Host { name_is_durable, is_powered, ..Host::new(seed, cache.clone()) };
        Self(Arc::new(Mutex::new(host)))
    }

    /// How many operations the file has been given since its host was powered on. Each write,
    /// sync, allocation and release of space is one.
    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Cuts the power during the operation with this number, counted from 0, or during the next
    /// if that one is past. Every call fails from then until [`reboot`](Self::reboot).
    pub fn cut_power_at(&self, operation: u64) {
        self.0.lock().cut_at = operation;
    }

    /// Cuts the power now.
    pub fn cut_power(&self) {
        self.0.lock().is_powered = false;
    }

    /// Whether the host has power.
    pub fn is_powered(&self) -> bool {
        self.0.lock().is_powered
    }

    /// Cuts the power if it is on, and brings it back. Open images are dead, unsynced changes may
    /// be lost, and planned faults are dropped.
    pub fn reboot(&self) {
        let host = &mut *self.0.lock();
        host.kill_process();
        (host.is_powered, host.cut_at, host.operations) = (true, u64::MAX, 0);
        if !host.name_is_durable && host.random.random() {
            host.cache.truncate(0);
            host.cache.flush(0..u64::MAX);
        }
        host.cache.lose_power(&mut host.random);
    }

    /// As [`kill_process`](Self::kill_process), during the operation with this number, or during
    /// the next if that one is past.
    pub fn kill_process_at(&self, operation: u64) {
        self.0.lock().process.kill_at = Some(operation);
    }

    /// Kills the process now. Open images are dead, but the page cache keeps what they wrote, and
    /// the file can be opened again. Planned faults are dropped, except a power cut.
    pub fn kill_process(&self) {
        self.0.lock().kill_process();
    }

    /// Fails the operation with this number, and no other. A write may still reach some of its
    /// sectors, a sync loses some for good, and an allocation finds the disk full.
    pub fn fail_at(&self, operation: u64) {
        self.0.lock().process.fail_at = Some(operation);
    }

    /// Lets `successes` more operations of this kind through, and fails the next.
    pub fn fail_after(&self, kind: FileOperation, successes: u64) {
        self.0.lock().process.failures.insert(kind, successes);
    }

    /// Sets how much disk space the file can take in all. `None` lifts the limit.
    pub fn limit_space(&self, bytes: Option<u64>) {
        self.0.lock().cache.space_limit_bytes = bytes;
    }

    /// The disk space that the file takes.
    pub fn allocated_bytes(&self) -> u64 {
        self.0.lock().cache.allocated_bytes()
    }

    pub(crate) fn open(
        &self,
        runtime: &Runtime,
        name: &str,
        writable: bool,
        mapped: bool,
    ) -> Result<Box<dyn HostFile>, ImageError> {
        let mut host = self.0.lock();
        if !host.is_powered {
            return Err(ImageError::PowerCut);
        }
        let process = &mut host.process;
        if process.has_writer || (writable && process.readers > 0) {
            return Err(ImageError::Locked { file: name.into() });
        }
        process.has_writer = writable;
        process.readers += 1;
        Ok(Box::new(Handle::new(self, runtime, process.incarnation, writable, mapped)))
    }
}

impl fmt::Debug for SimulatedFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("SimulatedFile").field("len", &self.0.lock().cache.len()).finish()
    }
}

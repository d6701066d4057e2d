//! A host file in memory that loses what a real one may lose.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use flashblox_runtime::Runtime;
use parking_lot::{Mutex, MutexGuard};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::HostFile;
use super::mapping::Mapping;
use super::page_cache::{PageCache, SECTOR_BYTES};
use crate::ImageError;

/// Other tasks run for up to this long before a flush takes effect, and again after.
const FLUSH_WAIT_US: u64 = 100;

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
        let handle = file.open(&Runtime::native(), "", true).map_err(io::Error::other)?;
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
        Ok(Box::new(Handle {
            file: self.clone(),
            runtime: runtime.clone(),
            incarnation: process.incarnation,
            writable,
            state: Mutex::new(HandleState { locked: true, flush_failed: false }),
        }))
    }
}

impl fmt::Debug for SimulatedFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("SimulatedFile").field("len", &self.0.lock().cache.len()).finish()
    }
}

struct Handle {
    file: SimulatedFile,
    runtime: Runtime,
    incarnation: u64,
    writable: bool,
    state: Mutex<HandleState>,
}

struct HandleState {
    locked: bool,
    flush_failed: bool,
}

impl Handle {
    fn host(&self) -> io::Result<MutexGuard<'_, Host>> {
        let host = self.file.0.lock();
        if host.is_alive(self.incarnation) { Ok(host) } else { Err(io::Error::other(PowerIsOff)) }
    }

    /// Counts a change, and gives the error that is to interrupt it, if any.
    fn begin(&self, kind: FileOperation) -> io::Result<(MutexGuard<'_, Host>, io::Result<()>)> {
        if !self.writable {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        let mut host = self.host()?;
        let operation = host.operations;
        host.operations += 1;
        host.is_powered = operation < host.cut_at;
        if host.process.kill_at.is_some_and(|kill_at| operation >= kill_at) {
            host.kill_process();
        }
        if host.process.fail_at == Some(operation) {
            host.process.failures.insert(kind, 0);
        }
        let outcome = match host.process.failures.remove(&kind) {
            _ if !host.is_alive(self.incarnation) => Err(io::Error::other(PowerIsOff)),
            Some(0) if kind == FileOperation::Allocate => Err(io::ErrorKind::StorageFull.into()),
            Some(0) => Err(io::Error::other("simulated disk failure")),
            Some(successes) => {
                host.process.failures.insert(kind, successes - 1);
                Ok(())
            }
            None => Ok(()),
        };
        Ok((host, outcome))
    }

    /// Applies a change to a range. An interrupted one reaches only some of the first sectors.
    fn change(
        &self,
        kind: FileOperation,
        range: Range<u64>,
        apply: impl FnOnce(&mut PageCache, Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (mut host, outcome) = self.begin(kind)?;
        let mut end = range.end;
        if outcome.is_err() {
            end = host.random.random_range(range.start..=end) / SECTOR_BYTES * SECTOR_BYTES;
        }
        if end > range.start {
            apply(&mut host.cache, range.start..end)?;
        }
        outcome
    }

    fn let_others_run(&self) -> io::Result<()> {
        let wait_us = self.host()?.random.random_range(1..=FLUSH_WAIT_US);
        self.runtime.sleep(Duration::from_micros(wait_us));
        self.host().map(drop)
    }
}

impl HostFile for Handle {
    fn len(&self) -> io::Result<u64> {
        Ok(self.host()?.cache.len())
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.host()?.cache.allocated_bytes())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.host()?.cache.read(offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(FileOperation::Write, offset..offset + bytes.len() as u64, |cache, range| {
            cache.write(offset, &bytes[..(range.end - offset) as usize])
        })
    }

    fn write_zeros(&self, range: Range<u64>, _folio_bytes: u64) -> io::Result<()> {
        self.change(FileOperation::Write, range, PageCache::write_zeros)
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.change(FileOperation::Allocate, range, PageCache::allocate)
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.change(FileOperation::Release, range, |cache, range| {
            cache.punch(range);
            Ok(())
        })
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let (mut host, outcome) = self.begin(FileOperation::Release)?;
        outcome.map(|()| host.cache.truncate(len))
    }

    fn flush(&self, range: Range<u64>) -> io::Result<()> {
        self.let_others_run()?;
        {
            let (mut host, outcome) = self.begin(FileOperation::Sync)?;
            let (host, mut state) = (&mut *host, self.state.lock());
            if outcome.is_err() && host.is_alive(self.incarnation) {
                host.cache.fail_flush(range.clone(), &mut host.random);
                state.flush_failed = true;
            }
            outcome?;
            if state.flush_failed {
                return Err(io::Error::other("an earlier sync failed"));
            }
            host.cache.flush(range);
        }
        self.let_others_run()
    }

    fn flush_all(&self) -> io::Result<()> {
        self.flush(0..u64::MAX)
    }

    fn flush_name(&self) -> io::Result<()> {
        let (mut host, outcome) = self.begin(FileOperation::Sync)?;
        outcome.map(|()| host.name_is_durable = true)
    }

    fn evict(&self, range: Range<u64>) {
        if let Ok(mut host) = self.host() {
            host.cache.evict(range);
        }
    }

    fn load(&self, _range: Range<u64>) {}

    fn advise_random(&self) {}

    fn map(&self, _range: Range<u64>) -> io::Result<Option<Mapping>> {
        Ok(None)
    }

    fn unlock(&self) {
        let mut host = self.file.0.lock();
        if std::mem::take(&mut self.state.lock().locked)
            && host.process.incarnation == self.incarnation
        {
            host.process.readers -= 1;
            host.process.has_writer = false;
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.unlock();
    }
}

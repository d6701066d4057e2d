//! A real file, mapped or plain.

use std::fs::{File, OpenOptions, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::HostFile;
use super::mapping::Mapping;
use crate::ImageError;
use crate::format::REGION_BYTES;

/// This many flushes can run at once.
const FLUSHERS: usize = 3;

/// Linux cuts a request to load short at the disk's read-ahead window, which is this by default.
const LOAD_STEP_BYTES: u64 = 128 << 10;

static ZEROS: [u8; REGION_BYTES as usize] = [0; REGION_BYTES as usize];

pub(crate) struct DiskFile {
    file: File,
    path: PathBuf,
    writable: bool,
    mapped: bool,
    flushers: Vec<Mutex<Flusher>>,
    flush_failed: AtomicBool,
}

/// Linux reports a failed write-back once to each open file description. Two flushes through one
/// description could both lose data and only one hear of it, so each flush has its own.
struct Flusher {
    file: File,
    /// Mapped only for `msync`, the one call that makes just a range durable. Never accessed.
    window: Option<memmap2::MmapRaw>,
}

impl DiskFile {
    pub(crate) fn open(
        path: &Path,
        create: bool,
        writable: bool,
        mapped: bool,
    ) -> Result<Self, ImageError> {
        let name = path.display().to_string();
        let failed = |error| ImageError::from_io(&name, "open", error);
        let mut options = OpenOptions::new();
        // Without this flag, opening a named pipe would wait for its other end.
        let nonblocking = rustix::fs::OFlags::NONBLOCK.bits().cast_signed();
        options.read(true).write(writable).custom_flags(nonblocking);
        let file = match options.clone().create(create).open(path) {
            Ok(file) => file,
            Err(error) if error.kind() == io::ErrorKind::NotFound && !create => {
                return Err(ImageError::NotFound { file: name });
            }
            Err(error) if error.kind() == io::ErrorKind::IsADirectory => {
                return Err(ImageError::NotAnImage { file: name });
            }
            Err(error) => return Err(failed(error)),
        };
        let metadata = file.metadata().map_err(failed)?;
        if !metadata.is_file() {
            return Err(ImageError::NotAnImage { file: name });
        }
        match if writable { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(ImageError::Locked { file: name }),
            Err(TryLockError::Error(error)) => {
                return Err(ImageError::from_io(&name, "lock", error));
            }
        }
        let open_flusher = |_| {
            let file = options.open(path)?;
            let again = file.metadata()?;
            if (again.dev(), again.ino()) != (metadata.dev(), metadata.ino()) {
                return Err(io::Error::other("it was replaced meanwhile"));
            }
            Ok(Mutex::new(Flusher { file, window: None }))
        };
        let flushers = (0..if writable { FLUSHERS } else { 0 }).map(open_flusher);
        let flushers = flushers.collect::<io::Result<_>>().map_err(failed)?;
        Ok(Self { file, path: path.into(), writable, mapped, flushers, flush_failed: false.into() })
    }

    fn with_flusher(&self, flush: impl FnOnce(&mut Flusher) -> io::Result<()>) -> io::Result<()> {
        let idle = self.flushers.iter().find_map(Mutex::try_lock);
        let flusher = idle.or_else(|| self.flushers.first().map(Mutex::lock));
        let mut flusher = flusher.ok_or(io::ErrorKind::ReadOnlyFilesystem)?;
        if self.flush_failed.load(Ordering::SeqCst) {
            return Err(io::Error::other("an earlier sync failed"));
        }
        flush(&mut flusher).inspect_err(|_| self.flush_failed.store(true, Ordering::SeqCst))
    }
}

impl Flusher {
    fn flush_range(&mut self, range: Range<u64>) -> io::Result<()> {
        if self.window.as_ref().is_none_or(|window| (window.len() as u64) < range.end) {
            let len = usize::try_from(range.end.saturating_mul(2).max(1 << 30)).ok();
            let map = |len| memmap2::MmapOptions::new().len(len).map_raw(&self.file).ok();
            self.window = len.and_then(map);
        }
        match &self.window {
            Some(window) => {
                window.flush_range(range.start as usize, (range.end - range.start) as usize)
            }
            None => self.file.sync_data(),
        }
    }
}

/// Writing or growing past the limit would raise `SIGXFSZ`.
fn check_size_limit(end: u64) -> io::Result<()> {
    match getrlimit(Resource::Fsize).current {
        Some(limit) if end > limit => Err(io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!("the process may write no file past {limit} bytes"),
        )),
        _ => Ok(()),
    }
}

impl HostFile for DiskFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks() * 512)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        check_size_limit(offset + bytes.len() as u64)?;
        self.file.write_all_at(bytes, offset)
    }

    fn write_zeros(&self, range: Range<u64>, folio_bytes: u64) -> io::Result<()> {
        check_size_limit(range.end)?;
        let folio_bytes = folio_bytes.min(REGION_BYTES);
        range.clone().step_by(folio_bytes as usize).try_for_each(|offset| {
            self.file.write_all_at(&ZEROS[..folio_bytes.min(range.end - offset) as usize], offset)
        })
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        check_size_limit(range.end)?;
        if !host::allocate(&self.file, range.clone())? {
            self.write_zeros(range, REGION_BYTES)?;
        }
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        host::punch(&self.file, range)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn flush(&self, range: Range<u64>) -> io::Result<()> {
        // Only Linux makes `msync` as strong as `fdatasync`.
        if self.mapped && cfg!(target_os = "linux") {
            self.with_flusher(|flusher| flusher.flush_range(range))
        } else {
            self.flush_all()
        }
    }

    fn flush_all(&self) -> io::Result<()> {
        self.with_flusher(|flusher| {
            if self.mapped && cfg!(not(target_os = "linux")) {
                flusher.flush_range(0..self.len()?)?;
            }
            flusher.file.sync_data()
        })
    }

    fn flush_name(&self) -> io::Result<()> {
        let path = self.path.canonicalize()?;
        match File::open(path.parent().unwrap_or(&path))?.sync_all() {
            // Some network and user-space file systems cannot sync a directory.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            outcome => outcome,
        }
    }

    fn evict(&self, range: Range<u64>) {
        host::advise(&self.file, range, false);
    }

    fn load(&self, range: Range<u64>) {
        for start in range.clone().step_by(LOAD_STEP_BYTES as usize) {
            host::advise(&self.file, start..range.end.min(start + LOAD_STEP_BYTES), true);
        }
    }

    fn advise_random(&self) {
        host::advise_random(&self.file);
    }

    fn map(&self, range: Range<u64>) -> io::Result<Option<Mapping>> {
        self.mapped.then(|| Mapping::new(&self.file, range, self.writable)).transpose()
    }

    fn unlock(&self) {
        // Closing would not do: mappings and forked children keep the description, and its lock.
        let _ = self.file.unlock();
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        self.unlock();
    }
}

#[cfg(target_os = "linux")]
mod host {
    use std::fs::File;
    use std::io;
    use std::num::NonZeroU64;
    use std::ops::Range;

    use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
    use rustix::io::{Errno, retry_on_intr};

    /// False if the file system has no such call.
    fn change_space(file: &File, mode: FallocateFlags, range: Range<u64>) -> io::Result<bool> {
        match retry_on_intr(|| fallocate(file, mode, range.start, range.end - range.start)) {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::NOSYS) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn allocate(file: &File, range: Range<u64>) -> io::Result<bool> {
        change_space(file, FallocateFlags::empty(), range)
    }

    pub(super) fn punch(file: &File, range: Range<u64>) -> io::Result<()> {
        change_space(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, range).map(drop)
    }

    pub(super) fn advise(file: &File, range: Range<u64>, needed: bool) {
        if let Some(len) = NonZeroU64::new(range.end - range.start) {
            let advice = if needed { Advice::WillNeed } else { Advice::DontNeed };
            let _ = fadvise(file, range.start, Some(len), advice);
        }
    }

    pub(super) fn advise_random(file: &File) {
        let _ = fadvise(file, 0, None, Advice::Random);
    }
}

/// Elsewhere space is taken by writing zeros, and given back only from the end of the file.
#[cfg(not(target_os = "linux"))]
mod host {
    use std::fs::File;
    use std::io;
    use std::ops::Range;

    pub(super) fn allocate(_: &File, _: Range<u64>) -> io::Result<bool> {
        Ok(false)
    }

    pub(super) fn punch(_: &File, _: Range<u64>) -> io::Result<()> {
        Ok(())
    }

    pub(super) fn advise(_: &File, _: Range<u64>, _: bool) {}

    pub(super) fn advise_random(_: &File) {}
}

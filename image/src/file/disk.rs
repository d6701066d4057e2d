//! A real file, mapped or plain.

use std::fs::{File, Metadata, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, getrlimit};

use super::flushers::{FLUSHERS, Flushers};
use super::lock::LockableFile;
use super::mapping::Mapping;
use super::sharing::{self, Hold, Role};
use super::{HostFile, disk_map};
use crate::format::REGION_BYTES;
use crate::partial_file::sync_folder;
use crate::{FileAccess, ImageError};

/// Linux cuts a request to load short at the disk's read-ahead window, which is this by default.
const LOAD_STEP_BYTES: u64 = 128 << 10;

static ZEROS: [u8; REGION_BYTES as usize] = [0; REGION_BYTES as usize];

pub(crate) struct DiskFile {
    lockable: LockableFile,
    path: PathBuf,
    writable: bool,
    mapped: bool,
    flushers: Flushers,
}

impl DiskFile {
    pub(crate) fn open(
        path: &Path,
        create: bool,
        role: Role,
        mapped: bool,
    ) -> Result<Self, ImageError> {
        let (name, writable) = (path.display().to_string(), role == Role::Writer);
        let failed = |error| ImageError::from_io(&name, "open", error);
        let mut options = OpenOptions::new();
        // Without this flag, opening a named pipe would wait for its other end.
        let nonblocking = rustix::fs::OFlags::NONBLOCK.bits().cast_signed();
        options.read(true).write(writable).custom_flags(nonblocking);
        let open_again = |first: &File| {
            let file = options.open(path)?;
            if !is_same_file(&first.metadata()?, &file.metadata()?) {
                return Err(io::Error::other("it was replaced meanwhile"));
            }
            Ok(file)
        };
        let lockable = LockableFile::open(|| match options.clone().create(create).open(path) {
            Ok(file) if file.metadata().map_err(failed)?.is_file() => {
                open_again(&file).map(|twin| (file, twin)).map_err(failed)
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound && !create => {
                Err(ImageError::NotFound { file: name.clone() })
            }
            Err(error) if error.kind() != io::ErrorKind::IsADirectory => Err(failed(error)),
            _ => Err(ImageError::NotAnImage { file: name.clone() }),
        })?;
        if !lockable.try_lock(role).map_err(|error| ImageError::from_io(&name, "lock", error))? {
            return Err(ImageError::Locked { file: name });
        }
        let flushers = (0..if writable { FLUSHERS } else { 0 }).map(|_| open_again(&lockable.file));
        let flushers = Flushers::new(flushers.collect::<io::Result<_>>().map_err(failed)?);
        // The working directory may change.
        let path = std::path::absolute(path).map_err(failed)?;
        Ok(Self { lockable, path, writable, mapped, flushers })
    }

    fn file(&self) -> &File {
        &self.lockable.file
    }
}

fn is_same_file(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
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
        Ok(self.file().metadata()?.len())
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.file().metadata()?.blocks() * 512)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file().read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        check_size_limit(offset + bytes.len() as u64)?;
        self.file().write_all_at(bytes, offset)
    }

    fn write_zeros(&self, range: Range<u64>, folio_bytes: u64) -> io::Result<()> {
        check_size_limit(range.end)?;
        let folio_bytes = folio_bytes.min(REGION_BYTES);
        range.clone().step_by(folio_bytes as usize).try_for_each(|offset| {
            self.file().write_all_at(&ZEROS[..folio_bytes.min(range.end - offset) as usize], offset)
        })
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        check_size_limit(range.end)?;
        if !host::allocate(self.file(), range.clone())? {
            self.write_zeros(range, REGION_BYTES)?;
        }
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        host::punch(self.file(), range)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.file().set_len(len)
    }

    fn flush(&self, range: Range<u64>) -> io::Result<()> {
        // Only Linux makes `msync` as strong as `fdatasync`.
        if self.mapped && cfg!(target_os = "linux") {
            self.flushers.run(|flusher| flusher.flush_range(range))
        } else {
            self.flush_all()
        }
    }

    fn flush_all(&self) -> io::Result<()> {
        self.flushers.run(|flusher| {
            if self.mapped && cfg!(not(target_os = "linux")) {
                flusher.flush_range(0..self.len()?)?;
            }
            flusher.file.sync_data()
        })
    }

    fn is_replaced(&self) -> bool {
        let both = self.path.metadata().ok().zip(self.file().metadata().ok());
        both.is_some_and(|(named, open)| !is_same_file(&named, &open))
    }

    fn flush_name(&self) -> io::Result<()> {
        let path = self.path.canonicalize()?;
        sync_folder(path.parent().unwrap_or(&path))
    }

    fn evict(&self, range: Range<u64>) {
        host::advise(self.file(), range, false);
    }

    fn load(&self, range: Range<u64>) {
        for start in range.clone().step_by(LOAD_STEP_BYTES as usize) {
            host::advise(self.file(), start..range.end.min(start + LOAD_STEP_BYTES), true);
        }
    }

    fn advise_random(&self) {
        host::advise_random(self.file());
    }

    fn map(&self, range: Range<u64>) -> Option<Mapping> {
        self.mapped.then(|| disk_map::map(&self.lockable.twin, range, self.writable))?
    }

    fn access(&self) -> io::Result<Option<FileAccess>> {
        FileAccess::of(self.file()).map(Some)
    }

    fn try_lock_bytes(&self, range: Range<u64>, hold: Hold) -> io::Result<bool> {
        sharing::try_lock_bytes(self.file(), range, hold)
    }

    fn unlock(&self) {
        self.lockable.unlock();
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

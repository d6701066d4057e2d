//! A file lock that forked children do not keep.
//!
//! `flock` belongs to an open file description, which a child shares through its descriptors and
//! its maps. If the parent exited without unlocking, the child would hold the lock for good. So the
//! locked description is never mapped, and in a child its descriptor is pointed at another.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

use flashblox_runtime::Process;
use rustix::fs::{FlockOperation, flock};
use rustix::io::retry_on_intr;

use super::sharing::{self, Role};

/// Each lockable descriptor, with its twin.
type Descriptors = Vec<(RawFd, RawFd)>;

static OPEN: Mutex<Descriptors> = Mutex::new(Vec::new());

thread_local! {
    static HELD_FOR_FORK: Cell<Option<MutexGuard<'static, Descriptors>>> = const { Cell::new(None) };
}

/// Two descriptions of one file.
pub(super) struct LockableFile {
    /// It takes the lock, and so all plain I/O: some file systems refuse that to any other.
    pub(super) file: File,
    /// For maps.
    pub(super) twin: File,
    process: Process,
}

impl LockableFile {
    /// `open` gives the file and its twin. No fork falls between that and their being listed.
    pub(super) fn open<E>(open: impl FnOnce() -> Result<(File, File), E>) -> Result<Self, E> {
        static WATCHING: Once = Once::new();
        // SAFETY: the handlers live as long as this code, and do not unwind.
        WATCHING.call_once(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
        });
        let process = Process::current();
        let mut descriptors = descriptors();
        let (file, twin) = open()?;
        descriptors.push((file.as_raw_fd(), twin.as_raw_fd()));
        Ok(Self { file, twin, process })
    }

    /// False if someone else holds the lock.
    pub(super) fn try_lock(&self, role: Role) -> io::Result<bool> {
        sharing::lock(&self.file, role)
    }

    /// Closing would not do: a child that was spawned a moment ago may not have run `exec` yet.
    pub(super) fn unlock(&self) {
        if self.process.is_current() {
            sharing::unlock(&self.file);
        }
    }
}

impl Drop for LockableFile {
    fn drop(&mut self) {
        self.unlock();
        descriptors().retain(|&(file, _)| file != self.file.as_raw_fd());
    }
}

/// False if someone else holds the lock. The standard library's own call is a stub on Android.
pub(crate) fn try_lock(file: &File, is_exclusive: bool) -> io::Result<bool> {
    use FlockOperation::{NonBlockingLockExclusive, NonBlockingLockShared};
    let operation = if is_exclusive { NonBlockingLockExclusive } else { NonBlockingLockShared };
    match retry_on_intr(|| flock(file, operation)) {
        Ok(()) => Ok(true),
        Err(rustix::io::Errno::WOULDBLOCK) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

fn descriptors() -> MutexGuard<'static, Descriptors> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = HELD_FOR_FORK.try_with(|held| held.set(Some(descriptors())));
}

extern "C" fn in_parent() {
    let _ = HELD_FOR_FORK.try_with(Cell::take);
}

extern "C" fn in_child() {
    let Ok(Some(mut descriptors)) = HELD_FOR_FORK.try_with(Cell::take) else { return };
    for (file, twin) in descriptors.drain(..) {
        // SAFETY: both are open while they are listed, and `file` stays open for its owner to close.
        unsafe {
            libc::dup2(twin, file);
            libc::fcntl(file, libc::F_SETFD, libc::FD_CLOEXEC);
        }
    }
}

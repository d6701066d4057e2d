//! Telling a process from the children that it forks.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Once, PoisonError, RwLock, RwLockWriteGuard};

/// How many forks lie between the program's start and this process.
static FORKS: AtomicU32 = AtomicU32::new(0);

/// Shared by threads in [`between_forks`], and taken whole by a thread that forks.
static GATE: RwLock<()> = RwLock::new(());

thread_local! {
    static CLOSED_GATE: Cell<Option<RwLockWriteGuard<'static, ()>>> = const { Cell::new(None) };
}

/// The process in which something was made.
///
/// A child of `fork` inherits memory and files but no threads, so the tasks behind a handle are
/// gone there, and its locks may be held for good. A handle keeps one of these to refuse such use.
///
/// ```
/// assert!(flashblox_runtime::Process::current().check().is_ok());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(u32);

/// A handle was used in a child of the process that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this handle was inherited through fork and cannot be used; open another in this process")]
#[non_exhaustive]
pub struct Forked;

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        watch_forks();
        Self(FORKS.load(Relaxed))
    }

    /// Whether this is the calling process. It costs one load.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }

    /// Passes only in this process.
    #[inline]
    pub fn check(self) -> Result<(), Forked> {
        if self.is_current() { Ok(()) } else { Err(Forked) }
    }
}

/// Runs `brief` while no thread forks.
pub(crate) fn between_forks<T>(brief: impl FnOnce() -> T) -> T {
    watch_forks();
    let _shared = GATE.read().unwrap_or_else(PoisonError::into_inner);
    brief()
}

fn watch_forks() {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| {
        #[cfg(unix)]
        // SAFETY: the handlers live as long as this code, and do not unwind.
        unsafe {
            libc::pthread_atfork(Some(close_gate), Some(open_gate), Some(begin_child));
        }
    });
}

extern "C" fn close_gate() {
    let closed = GATE.write().unwrap_or_else(PoisonError::into_inner);
    let _ = CLOSED_GATE.try_with(|gate| gate.set(Some(closed)));
}

extern "C" fn open_gate() {
    let _ = CLOSED_GATE.try_with(Cell::take);
}

extern "C" fn begin_child() {
    FORKS.fetch_add(1, Relaxed);
    open_gate();
}

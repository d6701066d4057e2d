//! Turns `SIGBUS` in a mapped image into a flag.
//!
//! The kernel raises it when it cannot supply a page: the disk fails, the file was cut short, or
//! the page needs space on a full disk. No check beforehand rules the last out, because another
//! program can at any time share the file's blocks (`cp --reflink`), or have its pages cached in one
//! folio with a hole. So a handler flags the map and puts ordinary memory where the page was. The
//! copy then runs to its end, sees the flag, and is done again by plain I/O.
//!
//! Any other `SIGBUS` goes to the handler that was there before.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{iter, mem, ptr};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

/// The start of an entry that watches nothing.
const NOWHERE: usize = usize::MAX;

/// Entries are reused and never freed, so that the handler can walk them without a lock.
struct Entry {
    is_taken: AtomicBool,
    start: AtomicUsize,
    end: AtomicUsize,
    has_faulted: AtomicBool,
    next: OnceLock<Box<Entry>>,
}

static FIRST: Entry = Entry::unused();
static PAGE_BYTES: AtomicUsize = AtomicUsize::new(0);
static EARLIER_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

impl Entry {
    const fn unused() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            start: AtomicUsize::new(NOWHERE),
            end: AtomicUsize::new(0),
            has_faulted: AtomicBool::new(false),
            next: OnceLock::new(),
        }
    }

    fn covers(&self, address: usize) -> bool {
        let start = self.start.load(SeqCst);
        // The second look finds an entry that changed hands meanwhile.
        (start..self.end.load(SeqCst)).contains(&address) && self.start.load(SeqCst) == start
    }
}

/// Catches the faults of some addresses until it is dropped.
pub(super) struct Watch(&'static Entry);

impl Watch {
    /// `None` if no handler can be installed.
    ///
    /// # Safety
    ///
    /// The pages of `addresses` must stay the caller's own map until the watch is dropped. Whoever
    /// uses them must allow for their being replaced once `has_faulted` is set.
    pub(super) unsafe fn new(addresses: Range<usize>) -> Option<Self> {
        static IS_INSTALLED: OnceLock<bool> = OnceLock::new();
        IS_INSTALLED.get_or_init(install).then_some(())?;
        let mut entry = &FIRST;
        while entry.is_taken.swap(true, SeqCst) {
            entry = entry.next.get_or_init(|| Box::new(Entry::unused()));
        }
        entry.has_faulted.store(false, SeqCst);
        entry.end.store(addresses.end, SeqCst);
        entry.start.store(addresses.start, SeqCst);
        Some(Self(entry))
    }

    /// It speaks of these addresses only while the watch lives.
    pub(super) fn has_faulted(&self) -> &'static AtomicBool {
        &self.0.has_faulted
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.0.start.store(NOWHERE, SeqCst);
        self.0.is_taken.store(false, SeqCst);
    }
}

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

fn install() -> bool {
    PAGE_BYTES.store(rustix::param::page_size(), SeqCst);
    // SAFETY: all zeros is a valid action with an empty mask, and `on_bus_error` has the signature
    // that `SA_SIGINFO` asks for. The earlier action is stored before the handler can run.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        if libc::sigaction(libc::SIGBUS, ptr::null(), &raw mut action) != 0 {
            return false;
        }
        EARLIER_ACTION.get_or_init(|| action);
        action.sa_sigaction = on_bus_error as Handler as usize;
        // Rust's report of a stack overflow, and Go's runtime, need the alternate stack.
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | action.sa_flags & libc::SA_RESTART;
        libc::sigaction(libc::SIGBUS, &raw const action, ptr::null_mut()) == 0
    }
}

/// Uses only atomics and system calls, as a handler must.
extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`. Its address counts only for a fault.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    let is_fault = matches!(code, libc::BUS_ADRALN | libc::BUS_ADRERR | libc::BUS_OBJERR);
    if is_fault && detach(address) {
        return;
    }
    let Some(earlier) = EARLIER_ACTION.get() else { return };
    // SAFETY: the earlier handler is called with the signature that its flags declare.
    unsafe {
        match earlier.sa_sigaction {
            libc::SIG_IGN if !is_fault => {}
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
            handler if earlier.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            handler => mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
        }
    }
}

/// If `address` is watched, flags its map and then replaces its page.
fn detach(address: usize) -> bool {
    let mut entries = iter::successors(Some(&FIRST), |entry| entry.next.get().map(Box::as_ref));
    let Some(entry) = entries.find(|entry| entry.covers(address)) else { return false };
    entry.has_faulted.store(true, SeqCst);
    let page_bytes = PAGE_BYTES.load(SeqCst);
    let page = ptr::without_provenance_mut(address & !(page_bytes - 1));
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::FIXED);
    // SAFETY: the page is watched, so its owner allows this, and it stays mapped while the copy
    // that faulted is suspended.
    unsafe { mmap_anonymous(page, page_bytes, access, flags) }.is_ok()
}

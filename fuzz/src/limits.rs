//! Turns hangs and huge allocations into crashes. Times are of the processor, not of the wall.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

const INPUT_CPU_SECONDS: i64 = 10;

/// No store here is over 1 MiB, and LZ4 expands a value of 64 KiB to at most 16 MiB.
const MAX_ALLOCATION_BYTES: usize = 64 << 20;

/// An image may reserve any amount of disk.
const MAX_FILE_BYTES: u64 = 4 << 20;

static RUN_CPU_SECONDS: AtomicI64 = AtomicI64::new(i64::MAX);

pub fn set(run_cpu_seconds: Option<i64>) {
    extern "C" fn hung(_: i32) {
        std::process::abort();
    }
    RUN_CPU_SECONDS.store(run_cpu_seconds.unwrap_or(i64::MAX), Relaxed);
    let file_size = libc::rlimit { rlim_cur: MAX_FILE_BYTES, rlim_max: MAX_FILE_BYTES };
    // SAFETY: the handler only aborts, and the pointer is to a live value.
    unsafe {
        libc::signal(libc::SIGPROF, hung as *const () as libc::sighandler_t);
        libc::setrlimit(libc::RLIMIT_FSIZE, &file_size);
    }
}

/// Starts the input's timer, and asks libFuzzer to stop if the run has had its time.
pub fn begin_input() {
    let seconds = |tv_sec| libc::timeval { tv_sec, tv_usec: 0 };
    let timer = libc::itimerval { it_interval: seconds(0), it_value: seconds(INPUT_CPU_SECONDS) };
    let mut used = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointers are to live values, or null where that is allowed.
    unsafe {
        libc::setitimer(libc::ITIMER_PROF, &timer, std::ptr::null_mut());
        libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut used);
        if used.tv_sec >= RUN_CPU_SECONDS.load(Relaxed) {
            libc::raise(libc::SIGUSR1);
        }
    }
}

struct Bounded;

#[global_allocator]
static ALLOCATOR: Bounded = Bounded;

// SAFETY: it is the system's allocator, but for refusing some requests. A refusal aborts.
unsafe impl GlobalAlloc for Bounded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.size() > MAX_ALLOCATION_BYTES {
            return std::ptr::null_mut();
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `System`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

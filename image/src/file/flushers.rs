//! Making a real file durable, whole or by range.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::disk_map::Window;

/// This many flushes can run at once.
pub(super) const FLUSHERS: usize = 3;

/// A window starts and ends at multiples of this, so that the flushes that follow can use it too.
const WINDOW_STEP_BYTES: u64 = 16 << 20;

/// Linux reports a failed write-back once to each open file description. Two flushes through one
/// description could both lose data and only one hear of it, so each flush has its own.
pub(super) struct Flushers {
    flushers: Vec<Mutex<Flusher>>,
    has_failed: AtomicBool,
}

pub(super) struct Flusher {
    pub(super) file: File,
    /// Mapped only for `msync`, the one call that makes just a range durable. Never accessed.
    window: Option<Window>,
}

impl Flushers {
    pub(super) fn new(files: Vec<File>) -> Self {
        let flushers = files.into_iter().map(|file| Mutex::new(Flusher { file, window: None }));
        Self { flushers: flushers.collect(), has_failed: false.into() }
    }

    pub(super) fn run(&self, flush: impl FnOnce(&mut Flusher) -> io::Result<()>) -> io::Result<()> {
        let idle = self.flushers.iter().find_map(Mutex::try_lock);
        let mut flusher = match (idle, self.flushers.first()) {
            (Some(idle), _) => idle,
            (None, Some(busy)) => busy.lock(),
            (None, None) => return Err(io::ErrorKind::ReadOnlyFilesystem.into()),
        };
        if self.has_failed.load(Ordering::SeqCst) {
            return Err(io::Error::other("an earlier sync failed"));
        }
        flush(&mut flusher).inspect_err(|_| self.has_failed.store(true, Ordering::SeqCst))
    }
}

impl Flusher {
    /// Flushes the whole file if the range cannot be mapped.
    pub(super) fn flush_range(&mut self, range: Range<u64>) -> io::Result<()> {
        let window = self.window.take().filter(|it| it.locate(&range).is_some()).or_else(|| {
            let start = range.start / WINDOW_STEP_BYTES * WINDOW_STEP_BYTES;
            Window::new(&self.file, start..range.end.next_multiple_of(WINDOW_STEP_BYTES), true)
        });
        let Some(((at, len), window)) = window.and_then(|it| Some((it.locate(&range)?, it))) else {
            return self.file.sync_data();
        };
        let outcome = loop {
            match window.map.flush_range(at, len) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => break outcome,
            }
        };
        self.window = Some(window).filter(|it| it.map.len() as u64 <= WINDOW_STEP_BYTES);
        outcome
    }
}

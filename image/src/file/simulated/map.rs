//! The map of a simulated file.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::MutexGuard;
use rand::Rng;

use super::{FileOperation, Host, SimulatedFile};
use crate::file::mapping::{Backing, Populated};

/// As a real map, it faults past the end of the file and in a hole on a full disk, and is of no use
/// after a fault.
pub(super) struct SimulatedMap {
    pub(super) file: SimulatedFile,
    pub(super) incarnation: u64,
    pub(super) writable: bool,
    pub(super) has_faulted: AtomicBool,
}

impl SimulatedMap {
    /// The host, if the map works and the file reaches `end`.
    fn host_with(&self, end: u64) -> Option<MutexGuard<'_, Host>> {
        let host = self.file.0.lock();
        let works = host.is_alive(self.incarnation) && !self.has_faulted.load(Relaxed);
        (works && end <= host.cache.len()).then_some(host)
    }

    fn store(&self, offset: u64, bytes: &[u8], is_atomic: bool) -> Option<()> {
        let host = &mut *self.host_with(offset + bytes.len() as u64).filter(|_| self.writable)?;
        let outcome = host.begin(FileOperation::Write, self.incarnation);
        // A copy stops, or is written back, at any byte, and may run from either end.
        let middle = match is_atomic {
            true => bytes.len() * usize::from(host.random.random::<bool>()),
            false => host.random.random_range(0..=bytes.len()),
        };
        let mut halves = [(offset, &bytes[..middle]), (offset + middle as u64, &bytes[middle..])];
        if host.random.random() {
            halves.reverse();
        }
        if outcome.is_err() && host.is_alive(self.incarnation) {
            // The disk fails the plain write that follows, too.
            host.process.failures.insert(FileOperation::Write, 0);
            return None;
        }
        for (offset, half) in halves.into_iter().take(if outcome.is_ok() { 2 } else { 1 }) {
            if !half.is_empty() {
                host.cache.write(offset, half).ok()?;
            }
        }
        outcome.ok()
    }

    fn fault_unless(&self, is_done: bool) -> bool {
        self.has_faulted.fetch_or(!is_done, Relaxed);
        is_done
    }
}

impl Backing for SimulatedMap {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let host = self.host_with(offset + buffer.len() as u64);
        self.fault_unless(host.is_some_and(|host| host.cache.read(offset, buffer).is_ok()))
    }

    fn write(&self, offset: u64, bytes: &[u8], is_atomic: bool) -> bool {
        self.fault_unless(self.store(offset, bytes, is_atomic).is_some())
    }

    fn populate(&self, range: Range<u64>, for_writing: bool) -> Populated {
        let is_done = self.host_with(range.end).is_some_and(|mut host| {
            !for_writing || (self.writable && host.cache.dirty_pages(range).is_ok())
        });
        if is_done { Populated::Yes } else { Populated::Failed }
    }
}

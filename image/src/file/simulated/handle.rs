//! A simulated file while it is open.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use flashblox_runtime::Runtime;
use parking_lot::{Mutex, MutexGuard};
use rand::Rng;

use super::map::SimulatedMap;
use super::page_cache::{PageCache, SECTOR_BYTES};
use super::{FileOperation, Host, PowerIsOff, SimulatedFile};
use crate::FileAccess;
use crate::file::HostFile;
use crate::file::mapping::Mapping;

/// Other tasks run for up to this long before a flush takes effect, and again after.
const FLUSH_WAIT_US: u64 = 100;

pub(super) struct Handle {
    file: SimulatedFile,
    runtime: Runtime,
    incarnation: u64,
    writable: bool,
    mapped: bool,
    state: Mutex<HandleState>,
}

struct HandleState {
    locked: bool,
    flush_failed: bool,
}

impl Handle {
    pub(super) fn new(
        file: &SimulatedFile,
        runtime: &Runtime,
        incarnation: u64,
        writable: bool,
        mapped: bool,
    ) -> Self {
        let state = Mutex::new(HandleState { locked: true, flush_failed: false });
        Self { file: file.clone(), runtime: runtime.clone(), incarnation, writable, mapped, state }
    }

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
        let outcome = host.begin(kind, self.incarnation);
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

    fn flush_with(
        &self,
        range: Range<u64>,
        flush: fn(&mut PageCache, Range<u64>),
    ) -> io::Result<()> {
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
            flush(&mut host.cache, range);
        }
        self.let_others_run()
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
        self.flush_with(range, if self.mapped { PageCache::msync } else { PageCache::flush })
    }

    fn flush_all(&self) -> io::Result<()> {
        self.flush_with(0..u64::MAX, PageCache::flush)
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

    fn map(&self, range: Range<u64>) -> Option<Mapping> {
        let Self { incarnation, writable, .. } = *self;
        let map = SimulatedMap {
            file: self.file.clone(),
            incarnation,
            writable,
            has_faulted: false.into(),
        };
        self.mapped.then(|| Mapping::without_memory(range, Arc::new(map)))
    }

    fn access(&self) -> io::Result<Option<FileAccess>> {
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

//! The bounds of `docs/store.md`, for one opening of the store.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use flashblox_kv::Db;
use flashblox_tests::heap::PEAK_HEAP_BYTES;
use rustix::time::{ClockId, clock_gettime};

use crate::Outcome;
use crate::phases::CLIENTS;

const MIB: u64 = 1 << 20;
const IDLE_TIME: Duration = Duration::from_secs(20);

/// Values in flight, watchers' queues, open tables and the like.
const OTHER_HEAP_BYTES: u64 = 32 * MIB;

/// No bounded step takes a writer nearly this much of the processor.
const MAX_WRITE_CPU_NS: u64 = 2_000_000_000;

pub(crate) struct Bounds {
    pub(crate) write_buffer_bytes: u64,
    pub(crate) cache_bytes: u64,
    /// The oracles.
    pub(crate) own_heap_bytes: u64,
    /// Garbage has time to go only in an idle spell, so this is the most since the last.
    pub(crate) allowed_bytes: AtomicU64,
    pub(crate) most_cpu_ns: AtomicU64,
}

fn space_for(live_bytes: u64) -> u64 {
    live_bytes * 8 / 5 + 24 * MIB
}

fn require(what: &str, bytes: u64, limit_bytes: u64) -> Outcome {
    if bytes <= limit_bytes {
        return Ok(());
    }
    Err(format!("{what} is {} MiB, over its bound of {}", bytes / MIB, limit_bytes / MIB).into())
}

fn thread_cpu_ns() -> u64 {
    let time = clock_gettime(ClockId::ThreadCPUTime);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

impl Bounds {
    /// Fails if `write` did, or waited for, more than a few steps of background work.
    pub(crate) fn limit_work<T>(
        &self,
        db: &Db,
        write: impl FnOnce() -> flashblox_kv::Result<T>,
    ) -> Outcome<T> {
        let background_bytes = || {
            let stats = db.stats();
            stats.bytes_written.saturating_sub(stats.user_bytes_written)
        };
        let (bytes_before, cpu_before_ns) = (background_bytes(), thread_cpu_ns());
        let outcome = write()?;
        let cpu_ns = thread_cpu_ns() - cpu_before_ns;
        self.most_cpu_ns.fetch_max(cpu_ns, Relaxed);
        if cpu_ns > MAX_WRITE_CPU_NS {
            return Err(format!("one write took {} ms of the processor", cpu_ns / 1_000_000).into());
        }
        // Other work goes on while the host has this thread paused.
        let limit_bytes = 6 * self.write_buffer_bytes + 64 * MIB;
        require(
            "the work during one write",
            background_bytes().saturating_sub(bytes_before),
            limit_bytes,
        )?;
        Ok(outcome)
    }

    pub(crate) fn check_under_writes(&self, db: &Db, live_bytes: u64) -> Outcome {
        self.allowed_bytes.fetch_max(space_for(live_bytes), Relaxed);
        let (used_bytes, buffer_bytes) = (db.stats().used_bytes, self.write_buffer_bytes);
        // The tenth is for the blocks that the clients' snapshots and ingests hold.
        let allowed_bytes = self.allowed_bytes.load(Relaxed) * 11 / 10 + 12 * buffer_bytes;
        require("the space under writes", used_bytes, allowed_bytes)?;
        let heap_bytes = (PEAK_HEAP_BYTES.load(Relaxed) as u64).saturating_sub(self.own_heap_bytes);
        // Each client may hold a snapshot, and with it three memtables.
        let buffers = 5 + 3 * CLIENTS as u64;
        let memory_bytes = self.cache_bytes + buffers * buffer_bytes + used_bytes / 500;
        require("the heap", heap_bytes, memory_bytes + OTHER_HEAP_BYTES)
    }

    /// Waits for the disk space to come within its bound, and gives that space.
    pub(crate) fn check_at_rest(&self, path: &Path, live_bytes: u64) -> Outcome<u64> {
        let start = Instant::now();
        loop {
            std::thread::sleep(Duration::from_secs(2));
            let disk_bytes = path.metadata()?.blocks() * 512;
            let outcome = require("the space at rest", disk_bytes, space_for(live_bytes));
            if outcome.is_ok() || start.elapsed() >= IDLE_TIME {
                self.allowed_bytes.store(space_for(live_bytes), Relaxed);
                return outcome.map(|()| disk_bytes);
            }
        }
    }
}

//! Keeps writers from outrunning the background work or the free space.

use std::sync::atomic::Ordering::Relaxed;

use super::sizes::{LEVEL_0_RUNS, MAX_FROZEN_BUFFERS, MAX_UNFLUSHED_LOG_BUFFERS};
use super::write::{Need, Writer};
use super::{Engine, View};
use crate::error::Result;
use crate::storage::LAST_BLOCKS;

/// No single delay is longer, so that slowing down does not itself make the tail.
const MAX_DELAY_NS: f64 = 3e6;

/// Writers are held to a gigabyte a second at half the backlog, and to ever less beyond it.
const NS_PER_BYTE_AT_HALF_BACKLOG: f64 = 1.0;

/// A writer that is slowed the most and still makes the backlog grow stops here. It is well above
/// one, because flushes that were already waiting add their garbage all at once.
const STOPPING_BACKLOG: f64 = 3.0;

/// Values expire as time passes, so cleaning is tried again after this even if nothing was written.
const RECLAIM_RETRY_NS: u64 = 1_000_000_000;

impl Engine {
    /// Delays the writer in proportion to the backlog. At the limit, it works the backlog off.
    pub(super) fn pace(&self, writer: &mut Writer) -> Result<()> {
        if self.maintenance_backlog() >= STOPPING_BACKLOG {
            self.stall(|| {
                loop {
                    let mut maintainer = self.maintainer.lock();
                    if self.maintenance_backlog() < STOPPING_BACKLOG {
                        return Ok(());
                    }
                    match self.maintain(&mut maintainer) {
                        Ok(true) => {}
                        // Whether there is room for this write is decided apart.
                        Err(error) if !error.is_no_space() => return Err(error),
                        _ => return Ok(()),
                    }
                }
            })?;
        }
        let view = self.view.load_full();
        let backlog = self.maintenance_backlog().max(self.flush_backlog(&view)).min(0.99);
        drop(view);
        // A writer that is slower than the backlog calls for is not delayed at all.
        let ns_per_byte = NS_PER_BYTE_AT_HALF_BACKLOG * backlog / (1.0 - backlog);
        let quantum_bytes = self.sizes.pacing_bytes.min((MAX_DELAY_NS / ns_per_byte) as u64);
        let due_ns = writer.paced_ns + (quantum_bytes as f64 * ns_per_byte) as u64;
        if due_ns > self.runtime().now_ns() {
            self.stall(|| self.runtime().sleep_until_ns(due_ns));
        }
        writer.paced_ns = self.runtime().now_ns();
        writer.pace_address = writer.log.address() + quantum_bytes;
        Ok(())
    }

    /// Zero while flushes keep up, and one where the next memtable would be too many.
    fn flush_backlog(&self, view: &View) -> f64 {
        let bytes = view.memtable_bytes();
        let logged_bytes = view.logged_bytes();
        let buffers = |bytes| bytes as f64 / self.sizes.write_buffer_bytes as f64;
        // Log that waits for its flush is garbage not yet counted, so a store that cleans allows less.
        let is_cleaning = view.version.garbage_bytes > self.garbage_allowance(&view.version) / 2;
        let log_bytes = self.sizes.log_bytes(self.stored_bytes(&view.version));
        let most_logged =
            if is_cleaning { 3.0 * buffers(log_bytes) } else { MAX_UNFLUSHED_LOG_BUFFERS as f64 };
        let fullness = (buffers(bytes) / (MAX_FROZEN_BUFFERS + 1) as f64)
            .max(buffers(logged_bytes) / most_logged);
        (fullness - 0.55) / 0.3
    }

    /// Whether one more memtable would take too much memory, or leave too much log to replay.
    pub(super) fn must_flush_before_freezing(&self) -> bool {
        let (view, buffer_bytes) = (self.view.load(), self.sizes.write_buffer_bytes);
        let bytes = view.memtable_bytes();
        let logged_bytes = view.logged_bytes();
        !view.frozen.is_empty()
            && (bytes > MAX_FROZEN_BUFFERS * buffer_bytes
                || logged_bytes > MAX_UNFLUSHED_LOG_BUFFERS * buffer_bytes
                || view.frozen.len() as u64 >= MAX_UNFLUSHED_LOG_BUFFERS)
    }

    /// Zero while compaction and cleaning keep up, and one where writers are slowed the most.
    fn maintenance_backlog(&self) -> f64 {
        let version = self.version();
        let [_, slow_runs, slowest_runs] = LEVEL_0_RUNS;
        let runs = version.level_0.len().saturating_sub(slow_runs) as f64
            / (slowest_runs - slow_runs) as f64;
        let allowance = self.garbage_allowance(&version);
        let slack_bytes = (allowance / 4).max(5 * self.sizes.write_buffer_bytes / 2);
        runs.max(version.garbage_bytes.saturating_sub(allowance) as f64 / slack_bytes as f64)
    }

    pub(super) fn stall<T>(&self, wait: impl FnOnce() -> T) -> T {
        let start_ns = self.runtime().now_ns();
        let outcome = wait();
        let stalled_ns = self.runtime().now_ns() - start_ns;
        self.counts.stalls.fetch_add(1, Relaxed);
        self.counts.stalled_ns.fetch_add(stalled_ns, Relaxed);
        tracing::trace!(stalled_ns, "writer stalled");
        outcome
    }

    /// Makes sure that the record leaves the reserve whole, and cleans for as long as that helps.
    pub(super) fn secure_space(
        &self,
        writer: &mut Writer,
        need: Need,
        inserts: bool,
    ) -> Result<()> {
        let reserve = |writer: &Writer| {
            let reserve = self.reserve(&self.view.load());
            let table_blocks = 2 * need.arena_bytes as u64 / self.space().block_bytes;
            let own_blocks = writer.log.blocks_short(need.log_bytes) + table_blocks;
            let outcome = self.space().reserve(own_blocks + reserve.after_insert);
            self.short_of_space.store(outcome.is_err(), Relaxed);
            match outcome {
                Err(_) if !inserts && own_blocks == 0 => Ok(()),
                Err(_) if !inserts => self.space().reserve(own_blocks + reserve.after_removal),
                outcome => outcome,
            }
        };
        let shortage = match reserve(writer) {
            Err(error) if error.is_no_space() => error,
            outcome => return outcome,
        };
        let (sequence, now_ns) = (writer.memtable.sequence(), self.runtime().now_ns());
        let may_expire = || self.version().parts().any(|part| part.summary().expiring_bytes > 0);
        let is_futile = writer.futile_reclaim.is_some_and(|(futile_sequence, futile_ns)| {
            futile_sequence == sequence && (now_ns < futile_ns + RECLAIM_RETRY_NS || !may_expire())
        });
        if !is_futile {
            tracing::warn!(%shortage, "cleaning to make room for a write");
            let reclaimed = self.stall(|| {
                self.flush_everything(writer)?;
                self.reclaim_until(|| reserve(writer).is_ok())
            });
            if reclaimed
                .or_else(|error| if error.is_no_space() { Ok(false) } else { Err(error) })?
            {
                return Ok(());
            }
        }
        match reserve(writer) {
            // Only removals can help now, so they may go on until the flush itself lacks room.
            Err(error) if error.is_no_space() && !inserts => {
                self.space().reserve(writer.log.blocks_short(need.log_bytes) + 1 + LAST_BLOCKS)
            }
            Err(error) => {
                if !is_futile {
                    writer.futile_reclaim = Some((sequence, self.runtime().now_ns()));
                }
                Err(error)
            }
            Ok(()) => Ok(()),
        }
    }

    /// Flushes until `keep` memtables are frozen, and makes room for that if it must.
    pub(super) fn flush_or_reclaim(&self, keep: usize) -> Result<()> {
        match self.flush_down_to(keep) {
            Err(error) if error.is_no_space() => {
                self.reclaim_until(|| self.flush_down_to(keep).is_ok())?;
                self.flush_down_to(keep)
            }
            outcome => outcome,
        }
    }
}

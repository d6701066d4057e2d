//! Keeps writers from outrunning the background work.
//!
//! A backlog is zero or less while that work keeps up. Above zero, each byte of log costs its writer
//! time, which grows with the square of the backlog, so the rate settles at whatever the medium can take.

use std::sync::atomic::Ordering::Relaxed;

use super::sizes::{LEVEL_0_RUNS, MAX_FROZEN_BUFFERS, MAX_UNFLUSHED_LOG_BUFFERS};
use super::write::Writer;
use super::{Engine, View};
use crate::error::Result;

const NS_PER_BYTE_AT_BACKLOG_ONE: f64 = 16.0;

/// A slowed writer pays for this much log at a time, so that no one write waits for many.
const PAID_AT_ONCE_BYTES: u64 = 1024;

/// A writer that pays for a large write looks at the backlog again after this long.
const MAX_DELAY_NS: f64 = 3e6;

/// A writer that is slowed the most and still makes the backlog grow stops here.
const STOPPING_BACKLOG: f64 = 3.0;

/// Writers slow once this share of the memtables, or of the unflushed log, is taken.
const SLOWING_FULLNESS: f64 = 0.6;

#[derive(Default)]
pub(super) struct Pacer {
    /// The writer calls `pace` when the log gets here.
    pub(super) next_address: u64,
    /// The backlog is looked at again when the log gets here.
    review_address: u64,
    ns_per_byte: f64,
    /// The log was paid for up to this address at this time.
    paid_address: u64,
    paid_ns: u64,
}

impl Engine {
    /// Makes the writer pay for the log since the last call. Time that it spent elsewhere counts.
    pub(super) fn pace(&self, writer: &mut Writer) -> Result<()> {
        let (address, pacer) = (writer.log.address(), &mut writer.pacer);
        let mut unpaid_bytes =
            if pacer.ns_per_byte > 0.0 { address - pacer.paid_address } else { 0 };
        loop {
            if address >= pacer.review_address {
                self.work_off_excess()?;
                pacer.ns_per_byte = self.ns_per_byte();
                pacer.review_address = address + self.sizes.pacing_bytes;
            }
            let bytes = unpaid_bytes.min((MAX_DELAY_NS / pacer.ns_per_byte) as u64);
            let due_ns = pacer.paid_ns + (bytes as f64 * pacer.ns_per_byte) as u64;
            pacer.paid_ns = self.runtime().now_ns();
            if due_ns > pacer.paid_ns {
                self.runtime().sleep_until_ns(due_ns);
                self.count_stall(due_ns - pacer.paid_ns);
                pacer.paid_ns = due_ns;
            }
            unpaid_bytes -= bytes;
            if unpaid_bytes == 0 {
                break;
            }
            pacer.review_address = 0;
        }
        pacer.paid_address = address;
        pacer.next_address = match pacer.ns_per_byte > 0.0 {
            true => pacer.review_address.min(address + PAID_AT_ONCE_BYTES),
            false => pacer.review_address,
        };
        Ok(())
    }

    fn ns_per_byte(&self) -> f64 {
        let view = self.view.load();
        let backlog = self.maintenance_backlog(&view).max(self.flush_backlog(&view));
        let backlog = backlog.clamp(0.0, STOPPING_BACKLOG);
        NS_PER_BYTE_AT_BACKLOG_ONE * backlog * backlog
    }

    /// At the limit, the writer does compaction and cleaning itself.
    fn work_off_excess(&self) -> Result<()> {
        let is_excessive = || self.maintenance_backlog(&self.view.load()) >= STOPPING_BACKLOG;
        if !is_excessive() {
            return Ok(());
        }
        self.stall(|| {
            loop {
                let mut maintainer = self.maintainer.lock();
                if !is_excessive() {
                    return Ok(());
                }
                match self.maintain(&mut maintainer) {
                    Ok(true) => {}
                    // Whether there is room for this write is decided apart.
                    Err(error) if !error.is_no_space() => return Err(error),
                    _ => return Ok(()),
                }
            }
        })
    }

    /// It reaches the limit where the next memtable would be too many.
    fn flush_backlog(&self, view: &View) -> f64 {
        let share =
            |bytes, buffers| bytes as f64 / (buffers * self.sizes.write_buffer_bytes) as f64;
        let fullness = share(view.memtable_bytes(), MAX_FROZEN_BUFFERS + 1)
            .max(share(view.logged_bytes(), MAX_UNFLUSHED_LOG_BUFFERS));
        STOPPING_BACKLOG * (fullness - SLOWING_FULLNESS) / (1.0 - SLOWING_FULLNESS)
    }

    fn maintenance_backlog(&self, view: &View) -> f64 {
        let version = &view.version;
        let [_, slow_runs, slower_runs] = LEVEL_0_RUNS;
        let runs = version.level_0.len().saturating_sub(slow_runs) as f64
            / (slower_runs - slow_runs) as f64;
        // The log that waits for its flush is likely to make as much garbage as the last did.
        let unflushed_bytes = view.logged_bytes() * self.garbage_percent.load(Relaxed) / 100;
        let allowance_bytes = self.garbage_allowance(version);
        let excess_bytes =
            (version.garbage_bytes + unflushed_bytes).saturating_sub(allowance_bytes);
        let slack_bytes = (allowance_bytes / 2).max(4 * self.sizes.write_buffer_bytes);
        runs.max(excess_bytes as f64 / slack_bytes as f64)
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

    pub(super) fn stall<T>(&self, wait: impl FnOnce() -> T) -> T {
        let start_ns = self.runtime().now_ns();
        let outcome = wait();
        self.count_stall(self.runtime().now_ns() - start_ns);
        outcome
    }

    fn count_stall(&self, stalled_ns: u64) {
        self.counts.stalls.fetch_add(1, Relaxed);
        self.counts.stalled_ns.fetch_add(stalled_ns, Relaxed);
        tracing::trace!(stalled_ns, "writer stalled");
    }
}

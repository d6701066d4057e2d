//! μOC1: one block is erased, written and read until it is far past its rating.

use nand_model::Drive;

use super::client::{Client, HOST, IoStats, planes};
use super::patterns::Io;
use super::throughput::UflipRun;
use crate::measurement::rounded;
use crate::{Error, Progress};

/// Where the paper stopped.
const CYCLES: u32 = 17_000;
/// Every cycle erases, but only one in this many also writes and reads the block.
pub(super) const CYCLES_PER_PASS: u32 = 50;
const CYCLES_PER_POINT: u32 = 500;

#[derive(Clone, Debug, serde::Serialize)]
pub(super) struct Wear {
    /// The first cycle with a pass in which a read failed.
    pub(super) first_read_failure_cycle: Option<u32>,
    pub(super) points: Vec<WearPoint>,
}

/// Means over the cycles since the point before.
#[derive(Clone, Debug, serde::Serialize)]
pub(super) struct WearPoint {
    pub(super) cycle: u32,
    pub(super) erase_us: f64,
    pub(super) write_us: f64,
    pub(super) read_us: f64,
    pub(super) failed_read_share: f64,
}

#[derive(Default)]
struct Sums {
    erase_ns: u64,
    write_ns: u64,
    read_ns: u64,
    pages: u64,
    failed_reads: u64,
}

impl Sums {
    fn point(self, cycle: u32) -> WearPoint {
        let mean_us = |ns: u64, count: u64| rounded(ns as f64 / 1e3 / count as f64);
        WearPoint {
            cycle,
            erase_us: mean_us(self.erase_ns, CYCLES_PER_POINT.into()),
            write_us: mean_us(self.write_ns, self.pages),
            read_us: mean_us(self.read_ns, self.pages),
            failed_read_share: self.failed_reads as f64 / self.pages as f64,
        }
    }
}

/// The run's throughput is that of the full cycles: erase, write and read.
pub(super) fn run(drive: &Drive, progress: &Progress) -> Result<(UflipRun, Wear), Error> {
    let blocks: Vec<_> = planes(drive, 0, 0).collect();
    let block_pages = drive.geometry().pages_per_block;
    let (mut client, mut stats, mut sums) =
        (Client::new(drive), IoStats::default(), Sums::default());
    let mut wear = Wear { first_read_failure_cycle: None, points: Vec::new() };
    let mut full_cycles_ns = 0;
    for cycle in 1..=CYCLES {
        let erase = drive.submit_erase(HOST, &blocks).and_then(|ticket| ticket.wait());
        let erase = erase.map_err(Error::failed)?;
        sums.erase_ns += erase.finished_ns - erase.submitted_ns;
        if cycle % CYCLES_PER_PASS != 0 {
            continue;
        }
        for page in 0..block_pages {
            let write = client.issue(Io::Write, &[0], page)?;
            sums.write_ns += write.latency_ns;
            stats.record(&write);
        }
        for page in 0..block_pages {
            let read = client.issue(Io::Read, &[0], page)?;
            sums.read_ns += read.latency_ns;
            stats.record(&read);
            if read.has_failed {
                sums.failed_reads += 1;
                wear.first_read_failure_cycle.get_or_insert(cycle);
            }
        }
        sums.pages += u64::from(block_pages);
        full_cycles_ns += drive.runtime().now_ns() - erase.submitted_ns;
        if cycle % CYCLES_PER_POINT == 0 {
            wear.points.push(std::mem::take(&mut sums).point(cycle));
            progress.report("wear", cycle.into(), CYCLES.into());
        }
    }
    Ok((stats.finish("uoc1-wear", full_cycles_ns), wear))
}

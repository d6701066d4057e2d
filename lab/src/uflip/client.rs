//! Issues patterns as synchronous vector I/Os, and times them.

use std::sync::Arc;

use nand_model::{BlockAddress, Class, Drive, Origin, SectorAddress};
use parking_lot::Mutex;

use super::patterns::{Io, Pattern, Thread};
use super::throughput::{LunThroughput, UflipRun};
use crate::Error;
use crate::measurement::{LatencyRecorder, rounded};

pub(super) const HOST: Origin = Origin::new(0, Class::Foreground);

/// One thread's buffers.
pub(super) struct Client {
    drive: Drive,
    addresses: Vec<SectorAddress>,
    data: Vec<u8>,
}

/// One finished I/O.
pub(super) struct Sample {
    io: Io,
    start_ns: u64,
    bytes: u64,
    pub(super) latency_ns: u64,
    pub(super) has_failed: bool,
}

impl Client {
    pub(super) fn new(drive: &Drive) -> Self {
        Self { drive: drive.clone(), addresses: Vec::new(), data: Vec::new() }
    }

    /// Reads or writes, in every plane of these LUNs, the page `index` pages from their start.
    pub(super) fn issue(&mut self, io: Io, luns: &[u32], index: u32) -> Result<Sample, Error> {
        let geometry = self.drive.geometry();
        let (block, page) = (index / geometry.pages_per_block, index % geometry.pages_per_block);
        self.addresses.clear();
        for block in luns.iter().flat_map(|lun| planes(&self.drive, *lun, block)) {
            let sectors = 0..geometry.sectors_per_page();
            self.addresses.extend(sectors.map(|sector| block.page(page).sector(sector)));
        }
        let pages = luns.len() * geometry.planes_per_die as usize;
        self.data.resize(pages * geometry.page_bytes as usize, 0);

        let start_ns = self.drive.runtime().now_ns();
        let status = match io {
            Io::Read => self.drive.read_vector(HOST, &self.addresses, &mut self.data),
            Io::Write => self.drive.write_vector(HOST, &self.addresses, &self.data),
        };
        let has_failed = !status.map_err(Error::failed)?.is_ok();
        let latency_ns = self.drive.runtime().now_ns() - start_ns;
        Ok(Sample { io, start_ns, bytes: self.data.len() as u64, latency_ns, has_failed })
    }

    fn play(
        &mut self,
        thread: &Thread,
        rounds: u32,
        mut record: impl FnMut(&Sample),
    ) -> Result<(), Error> {
        let mut written = 0;
        for (round, &io) in (0..rounds).zip(thread.mix.iter().cycle()) {
            written += u32::from(io == Io::Write);
            let index = written.checked_sub(1).unwrap_or(round);
            for luns in thread.luns.chunks(thread.luns_per_io) {
                record(&self.issue(io, luns, index)?);
            }
        }
        Ok(())
    }
}

/// The blocks of one number in every plane of a LUN.
pub(super) fn planes(
    drive: &Drive,
    lun: u32,
    block: u32,
) -> impl Iterator<Item = BlockAddress> + use<> {
    (0..drive.geometry().planes_per_die).map(move |plane| BlockAddress::new(lun, plane, block))
}

/// The sum of a run's I/Os.
#[derive(Default)]
pub(super) struct IoStats {
    bytes: u64,
    read: Option<LatencyRecorder>,
    write: Option<LatencyRecorder>,
}

impl IoStats {
    pub(super) fn record(&mut self, sample: &Sample) {
        self.bytes += sample.bytes;
        let recorder = if sample.io == Io::Read { &mut self.read } else { &mut self.write };
        recorder.get_or_insert_default().record(sample.start_ns, sample.latency_ns, None);
    }

    pub(super) fn finish(self, label: &str, elapsed_ns: u64) -> UflipRun {
        UflipRun {
            label: label.to_owned(),
            mb_per_s: mb_per_s(self.bytes, elapsed_ns),
            paper_mb_per_s: None,
            basis: None,
            read: self.read.map(LatencyRecorder::finish),
            write: self.write.map(LatencyRecorder::finish),
        }
    }
}

fn mb_per_s(bytes: u64, elapsed_ns: u64) -> f64 {
    rounded(bytes as f64 * 1e3 / elapsed_ns as f64)
}

/// Runs a pattern on a new drive, from time 0.
pub(super) fn run_pattern(drive: &Drive, pattern: &Pattern) -> Result<UflipRun, Error> {
    let (rounds, block_pages) = (pattern.rounds, drive.geometry().pages_per_block);
    let readers = pattern.threads.iter().filter(|thread| !thread.mix.contains(&Io::Write));
    for &lun in readers.flat_map(|thread| &thread.luns) {
        for block in (0..rounds / block_pages).flat_map(|block| planes(drive, lun, block)) {
            drive.age_block(block, block_pages, 0).map_err(Error::failed)?;
        }
    }
    let stats = Arc::new(Mutex::new(IoStats::default()));
    let mut tasks = Vec::new();
    for thread in pattern.threads.clone() {
        let (mut client, stats) = (Client::new(drive), Arc::clone(&stats));
        let play = move || client.play(&thread, rounds, |sample| stats.lock().record(sample));
        tasks.push(drive.runtime().spawn("uflip", play).map_err(Error::failed)?);
    }
    tasks.into_iter().try_for_each(|task| task.join())?;
    let stats = std::mem::take(&mut *stats.lock());
    Ok(stats.finish(&pattern.label, drive.runtime().now_ns()))
}

/// Writes and then reads one block of each LUN in turn.
pub(super) fn measure_luns(drive: &Drive) -> Result<Vec<LunThroughput>, Error> {
    let (geometry, runtime) = (drive.geometry(), drive.runtime());
    let mut client = Client::new(drive);
    let mut pass = |die: u32, mix: &'static [Io]| -> Result<f64, Error> {
        let (start_ns, mut bytes) = (runtime.now_ns(), 0);
        let thread = Thread::new([die], mix);
        client.play(&thread, geometry.pages_per_block, |sample| bytes += sample.bytes)?;
        // With write-back the last program is still running, and belongs to this pass.
        runtime.sleep_until_ns(drive.die_status(die).idle_at_ns);
        Ok(mb_per_s(bytes, runtime.now_ns() - start_ns))
    };
    let survey = |die| {
        let (write_mb_per_s, read_mb_per_s) = (pass(die, &[Io::Write])?, pass(die, &[Io::Read])?);
        let (channel, lun) = (geometry.channel_of(die), die % geometry.dies_per_channel);
        Ok(LunThroughput { channel, lun, read_mb_per_s, write_mb_per_s })
    };
    (0..geometry.dies()).map(survey).collect()
}

//! The conventional firmware as experiments see it: its counters, and a disk for traces.

use nand_model::firmware::{FirmwareDrive, FirmwareStats, Request, RequestKind};

use crate::report::HeatMap;
use crate::results::{Run, rounded};
use crate::trace::{self, Operation};

/// The firmware's counters at one moment.
pub(crate) struct Reading {
    pub(crate) stats: FirmwareStats,
    die_erases: Vec<u64>,
    dies_per_channel: usize,
}

impl Reading {
    pub(crate) fn of(drive: &FirmwareDrive) -> Self {
        let dies_per_channel = drive.geometry().dies_per_channel as usize;
        Self { stats: drive.stats(), die_erases: drive.die_erases(), dies_per_channel }
    }

    /// Fills in what the drive did since an earlier reading.
    pub(crate) fn describe_since(&self, earlier: &Self, run: &mut Run) {
        let stats = self.stats.since(&earlier.stats);
        run.drive.write_amplification = rounded(stats.write_amplification());
        run.drive.erases = stats.erases;
        run.drive.figures.set("page_programs", stats.page_programs());
        for (name, count) in stats.fields().into_iter().filter(|(name, _)| *name != "erases") {
            run.drive.figures.set(name, count);
        }
        let erases: Vec<u64> =
            self.die_erases.iter().zip(&earlier.die_erases).map(|(now, then)| now - then).collect();
        let by_channel = erases.chunks(self.dies_per_channel).map(<[u64]>::to_vec);
        run.wear = (stats.erases > 0).then(|| HeatMap::wear(by_channel.collect()));
    }
}

pub(crate) fn request_of(request: &trace::Request, page_bytes: u64) -> Request {
    let kind = match request.operation {
        Operation::Read => RequestKind::Read,
        Operation::Write => RequestKind::Write,
        Operation::Trim => RequestKind::Trim,
    };
    Request::new(kind, request.first_page * page_bytes, request.pages * page_bytes)
}

//! Builds a run's drive and virtual SSDs, and reads their counters and timelines.

use std::ops::Range;

use flashblox::{Device, Isolation, VirtualSsd};
use nand_model::firmware::FirmwareDrive;
use nand_model::{Counters, Drive, Geometry, Medium, Runtime, Span};

use crate::measurement::{FirmwareCounters, Run, Timeline, rounded};
use crate::scenario::plan::Plan;
use crate::{Error, Progress};

pub(super) struct Testbed {
    pub(super) device: Device,
    /// In the order of the plan's tenants.
    pub(super) ssds: Vec<VirtualSsd>,
    flash: Flash,
    geometry: Geometry,
}

enum Flash {
    FlashBlox(Drive),
    Conventional(FirmwareDrive),
}

/// The drive's counters at one moment.
#[derive(PartialEq)]
pub(super) enum CounterSnapshot {
    FlashBlox(DriveCounters),
    Conventional(FirmwareCounters),
}

#[derive(PartialEq)]
pub(super) struct DriveCounters {
    all: Counters,
    /// Pages that hold what tenants wrote, which leaves out parity and copies.
    written_pages: u64,
    tenants: Vec<Counters>,
    die_erases: Vec<u64>,
}

impl Testbed {
    pub(super) fn new(
        runtime: &Runtime,
        plan: &Plan,
        seed: u64,
        progress: &Progress,
    ) -> Result<Self, Error> {
        let medium = Medium::memory(plan.drive.config.clone()).map_err(Error::failed)?;
        match plan.is_conventional() {
            true => Self::conventional(runtime, medium, plan, seed, progress),
            false => Self::flashblox(runtime, medium, plan),
        }
    }

    fn conventional(
        runtime: &Runtime,
        medium: Medium,
        plan: &Plan,
        seed: u64,
        progress: &Progress,
    ) -> Result<Self, Error> {
        let mut options = plan.drive.firmware.clone();
        options.seed = seed;
        let drive = FirmwareDrive::new(runtime, medium, &options).map_err(Error::failed)?;
        drive.age(|done, total| progress.report("ageing", done, total)).map_err(Error::failed)?;
        let device = Device::conventional(drive.clone());
        let ssds = allocate(&device, plan)?;
        for (tenant, id) in
            plan.tenants.iter().zip(ssds.iter().filter_map(VirtualSsd::firmware_tenant))
        {
            drive
                .set_upi_exponent(id, tenant.upi_exponent)
                .map_err(|error| tenant.error("upi_exponent", error))?;
        }
        Ok(Self { device, ssds, geometry: drive.geometry(), flash: Flash::Conventional(drive) })
    }

    fn flashblox(runtime: &Runtime, medium: Medium, plan: &Plan) -> Result<Self, Error> {
        let geometry = plan.drive.config.geometry;
        let drive = Drive::new(runtime, medium);
        // Tenants below the channel level are spread over just the channels that they fill.
        let sharing = plan.tenants.iter().filter(|tenant| tenant.isolation != Isolation::Channel);
        let shared_channels =
            sharing.map(|tenant| tenant.dies).sum::<u32>().div_ceil(geometry.dies_per_channel);
        let mut options = Device::modelled(drive.clone())
            .shared_channels(shared_channels.max(1))
            .wear_policy(plan.drive.wear_policy);
        if let Some(rate) = plan.drive.migration_bytes_per_s {
            options = options.migration_bytes_per_s(rate);
        }
        let device = options.open().map_err(Error::failed)?;
        let ssds = allocate(&device, plan)?;
        Ok(Self { device, ssds, flash: Flash::FlashBlox(drive), geometry })
    }

    pub(super) fn firmware(&self) -> Option<&FirmwareDrive> {
        if let Flash::Conventional(drive) = &self.flash { Some(drive) } else { None }
    }

    pub(super) fn read_counters(&self) -> CounterSnapshot {
        let drive = match &self.flash {
            Flash::FlashBlox(drive) => drive,
            Flash::Conventional(drive) => {
                let tenants = self.ssds.iter().filter_map(VirtualSsd::firmware_tenant);
                return CounterSnapshot::Conventional(FirmwareCounters::of(drive, tenants));
            }
        };
        let of_tenant =
            |ssd: &VirtualSsd| ssd.owner().map(|tag| drive.owner_counters(tag)).unwrap_or_default();
        CounterSnapshot::FlashBlox(DriveCounters {
            all: drive.counters(),
            written_pages: self
                .ssds
                .iter()
                .filter_map(VirtualSsd::flash_stats)
                .map(|stats| stats.data_pages)
                .sum(),
            tenants: self.ssds.iter().map(of_tenant).collect(),
            die_erases: (0..self.geometry.dies())
                .map(|die| drive.die_counters(die).erases)
                .collect(),
        })
    }

    /// Fills in what the drive did between two readings.
    pub(super) fn set_figures(
        &self,
        before: &CounterSnapshot,
        after: &CounterSnapshot,
        run: &mut Run,
    ) {
        match (before, after) {
            (CounterSnapshot::FlashBlox(before), CounterSnapshot::FlashBlox(after)) => {
                self.set_flashblox_figures(before, after, run)
            }
            (CounterSnapshot::Conventional(before), CounterSnapshot::Conventional(after)) => {
                after.set_figures_since(before, run)
            }
            _ => {}
        }
    }

    fn set_flashblox_figures(&self, before: &DriveCounters, after: &DriveCounters, run: &mut Run) {
        let all = after.all.since(&before.all);
        let programs = all.page_programs + all.copybacks;
        let written = after.written_pages - before.written_pages;
        run.drive.write_amplification =
            if written == 0 { 1.0 } else { rounded(programs as f64 / written as f64) };
        run.drive.erases = all.erases;
        run.drive.figures.set("page_reads", all.page_reads);
        run.drive.figures.set("page_programs", programs);
        for ((tenant, before), after) in
            run.tenants.iter_mut().zip(&before.tenants).zip(&after.tenants)
        {
            let Counters { page_reads, page_programs, erases, .. } = after.since(before);
            let flash = serde_json::json!({"page_reads": page_reads, "page_programs": page_programs, "erases": erases});
            tenant.figures.set("flash", flash);
        }
        let dies_per_channel = self.geometry.dies_per_channel as usize;
        run.set_wear(&before.die_erases, &after.die_erases, dies_per_channel);
    }

    pub(super) fn record_spans(&self) {
        match &self.flash {
            Flash::FlashBlox(drive) => drive.record_timeline(0, u64::MAX, Timeline::MAX_SPANS),
            Flash::Conventional(drive) => drive.record_timeline(0, u64::MAX, Timeline::MAX_SPANS),
        }
    }

    pub(super) fn take_spans(&self) -> Vec<Span> {
        match &self.flash {
            Flash::FlashBlox(drive) => drive.take_timeline(),
            Flash::Conventional(drive) => drive.take_timeline(),
        }
    }

    /// The dies that tenants hold during an interval, with times counted from `origin_ns`.
    pub(super) fn timeline(
        &self,
        spans: &[Span],
        origin_ns: u64,
        interval_ns: Range<u64>,
    ) -> Timeline {
        let dies = self.ssds.iter().flat_map(VirtualSsd::dies);
        let name_of =
            |owner| self.ssds.iter().find(|ssd| ssd.owner() == Some(owner)).map(VirtualSsd::name);
        Timeline::of_spans(spans, dies, &self.geometry, origin_ns, interval_ns, name_of)
    }

    /// Swaps the first channels of two tenants, and returns when their data has moved.
    pub(super) fn swap(&self, tenants: [usize; 2]) -> Result<(), Error> {
        let channels = |tenant: usize| {
            self.ssds[tenant].dies().into_iter().map(|die| self.geometry.channel_of(die))
        };
        let first = channels(tenants[0]).next();
        let pair = first.zip(channels(tenants[1]).find(|&channel| Some(channel) != first));
        let (first, second) = pair.ok_or_else(|| {
            Error::failed("the tenants of [swap] are on one channel; a swap needs two")
        })?;
        self.device.swap_channels(first, second).map_err(Error::failed)
    }
}

/// Strongest isolation first, so that weaker tenants do not break up the channels it needs.
fn allocate(device: &Device, plan: &Plan) -> Result<Vec<VirtualSsd>, Error> {
    let mut tenants: Vec<_> = plan.tenants.iter().enumerate().collect();
    tenants.sort_by_key(|(_, tenant)| tenant.isolation);
    let mut ssds = Vec::new();
    for (index, tenant) in tenants {
        let ssd = device.alloc_virtual_ssd(&tenant.name, tenant.spec(&plan.drive.config.geometry));
        let key = if tenant.tiny_tail { "tiny_tail" } else { "dies" };
        ssds.push((index, ssd.map_err(|error| tenant.error(key, error))?));
    }
    ssds.sort_by_key(|(index, _)| *index);
    Ok(ssds.into_iter().map(|(_, ssd)| ssd).collect())
}

//! The drive under a run's tenants, and what can be seen of it.

use std::ops::Range;

use flashblox::{Device, Isolation, VirtualSsd};
use nand_model::{Class, Counters, Drive, Geometry, Medium, Operation, Runtime, Span};

use super::plan::Plan;
use crate::Error;
use crate::report::HeatMap;
use crate::results::{Activity, Run, Timeline, rounded};

/// More than a stretch of the timeline can show.
const MAX_SPANS: usize = 20_000;
const MAX_LANES: usize = 64;

pub(super) struct Rig {
    pub(super) device: Device,
    /// In the order of the plan's tenants.
    pub(super) ssds: Vec<VirtualSsd>,
    drive: Drive,
    geometry: Geometry,
}

/// The drive's counters at one moment.
pub(super) struct Reading {
    pub(super) all: Counters,
    /// Pages that hold what tenants wrote, which leaves out parity and copies.
    written_pages: u64,
    tenants: Vec<Counters>,
    die_erases: Vec<u64>,
}

impl Rig {
    pub(super) fn new(runtime: &Runtime, plan: &Plan) -> Result<Self, Error> {
        let geometry = plan.drive.config.geometry;
        let drive =
            Drive::new(runtime, Medium::memory(plan.drive.config.clone()).map_err(Error::failed)?);
        // Tenants below the channel level are spread over just the channels that they fill.
        let sharing = plan.tenants.iter().filter(|tenant| tenant.isolation != Isolation::Channel);
        let shared_channels =
            sharing.map(|tenant| tenant.dies).sum::<u32>().div_ceil(geometry.dies_per_channel);
        let mut options = Device::modelled(drive.clone())
            .shared_channels(shared_channels.max(1))
            .wear_policy(plan.drive.wear_policy);
        if let Some(rate) = plan.swap.as_ref().and_then(|swap| swap.rate_bytes_per_s) {
            options = options.migration_bytes_per_s(rate);
        }
        let device = options.open().map_err(Error::failed)?;
        let ssds = allocate(&device, plan)?;
        Ok(Self { device, ssds, drive, geometry })
    }

    pub(super) fn read_counters(&self) -> Reading {
        let of_tenant = |ssd: &VirtualSsd| {
            ssd.owner_tag().map(|tag| self.drive.owner_counters(tag)).unwrap_or_default()
        };
        Reading {
            all: self.drive.counters(),
            written_pages: self
                .ssds
                .iter()
                .filter_map(VirtualSsd::flash_stats)
                .map(|stats| stats.data_pages)
                .sum(),
            tenants: self.ssds.iter().map(of_tenant).collect(),
            die_erases: (0..self.geometry.dies())
                .map(|die| self.drive.die_counters(die).erases)
                .collect(),
        }
    }

    /// Fills in what the drive did between two readings.
    pub(super) fn describe(&self, before: &Reading, after: &Reading, run: &mut Run) {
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
        let erases: Vec<u64> = after
            .die_erases
            .iter()
            .zip(&before.die_erases)
            .map(|(after, before)| after - before)
            .collect();
        let by_channel =
            erases.chunks(self.geometry.dies_per_channel as usize).map(<[u64]>::to_vec);
        run.wear = (all.erases > 0).then(|| HeatMap::wear(by_channel.collect()));
    }

    pub(super) fn record_spans(&self) {
        self.drive.record_timeline(0, u64::MAX, MAX_SPANS);
    }

    pub(super) fn take_spans(&self) -> Vec<Span> {
        self.drive.take_timeline()
    }

    /// The dies that tenants hold during a stretch, with times counted from `origin_ns`.
    pub(super) fn timeline(
        &self,
        spans: &[Span],
        origin_ns: u64,
        stretch_ns: Range<u64>,
    ) -> Timeline {
        let mut dies: Vec<u32> = self
            .ssds
            .iter()
            .flat_map(VirtualSsd::dies)
            .chain(spans.iter().map(|span| span.die))
            .collect();
        dies.sort_unstable();
        dies.dedup();
        dies.truncate(MAX_LANES);
        let per_channel = self.geometry.dies_per_channel;
        let lanes =
            dies.iter().map(|die| format!("ch {} die {}", die / per_channel, die % per_channel));
        let mut timeline = Timeline::new(
            lanes.collect(),
            stretch_ns.start - origin_ns,
            stretch_ns.end - origin_ns,
        );
        for span in spans {
            let Ok(lane) = dies.binary_search(&span.die) else { continue };
            let owner = self.ssds.iter().find(|ssd| ssd.owner_tag() == Some(span.owner));
            let activity = match (span.class, span.operation) {
                (Class::Gc, _) => Activity::Gc,
                (Class::Migration, _) => Activity::Migration,
                (_, Operation::Read) => Activity::Read,
                (_, Operation::Erase) => Activity::Erase,
                _ => Activity::Program,
            };
            let [start_ns, end_ns] =
                [span.start_ns, span.end_ns].map(|ns| ns.saturating_sub(origin_ns));
            timeline.add(
                lane,
                start_ns,
                end_ns,
                owner.map_or("the drive", VirtualSsd::name),
                activity,
            );
        }
        timeline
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
        ssds.push((index, ssd.map_err(|error| tenant.error("dies", error))?));
    }
    ssds.sort_by_key(|(index, _)| *index);
    Ok(ssds.into_iter().map(|(_, ssd)| ssd).collect())
}

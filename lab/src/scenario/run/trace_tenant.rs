//! A tenant that replays a block trace.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use flashblox::VirtualSsd;
use nand_model::firmware::FirmwareDrive;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::meter::{Finished, Meter, Schedule};
use super::tenant::Tenant;
use crate::measurement::{Figures, rounded};
use crate::scenario::plan::{TenantPlan, TracePlan};
use crate::trace::{Completion, Operation, Pace, Trace, TraceTenant, firmware_disk};
use crate::{Error, Progress};

pub(super) struct TraceReplayer {
    tenant: TenantPlan,
    trace: Trace,
    footprint_bytes: Option<u64>,
    pace: Pace,
    ssd: VirtualSsd,
    /// On a conventional drive: the firmware, and whether it is aged.
    firmware: Option<(FirmwareDrive, bool)>,
    player: Option<TraceTenant>,
}

impl TraceReplayer {
    pub(super) fn new(
        tenant: &TenantPlan,
        plan: &TracePlan,
        ssd: VirtualSsd,
        seed: u64,
        duration: Duration,
    ) -> Result<Self, Error> {
        let source = plan.source.clone().seed(xxh3_64_with_seed(tenant.name.as_bytes(), seed));
        Ok(Self {
            tenant: tenant.clone(),
            trace: source
                .duration(duration)
                .open()
                .map_err(|error| tenant.error("trace", error))?,
            footprint_bytes: plan.footprint_bytes,
            pace: Pace { duration, queue_depth: plan.threads, flat_out: plan.flat_out },
            ssd,
            firmware: None,
            player: None,
        })
    }

    pub(super) fn on_firmware(self, drive: Option<&FirmwareDrive>, is_aged: bool) -> Self {
        Self { firmware: drive.map(|drive| (drive.clone(), is_aged)), ..self }
    }

    fn filled(&self) -> Result<TraceTenant, Error> {
        let player = match self.firmware.clone().zip(self.ssd.firmware_tenant()) {
            Some(((drive, is_aged), tenant)) => firmware_disk::trace_tenant(
                drive,
                tenant,
                is_aged,
                &self.trace,
                self.footprint_bytes,
            ),
            None => {
                TraceTenant::on_virtual_ssd(self.ssd.clone(), &self.trace, self.footprint_bytes)
            }
        };
        player.map_err(|error| self.tenant.error("footprint_mib", error))
    }
}

impl Tenant for TraceReplayer {
    fn load(&mut self, progress: &Progress) -> Result<(), Error> {
        self.player = Some(self.filled()?);
        progress.report("loading", 1, 1);
        Ok(())
    }

    fn work(
        &mut self,
        schedule: &Arc<Schedule>,
        meter: &Arc<Mutex<Meter>>,
    ) -> Result<Figures, Error> {
        let player = self.player.take().map_or_else(|| self.filled(), Ok)?;
        let moved_bytes = Arc::new(AtomicU64::new(0));
        let (meter, counted_bytes) = (meter.clone(), moved_bytes.clone());
        let observe = move |&Completion { operation, due_ns, start_ns, end_ns, bytes, waits }: &Completion| {
            let operation = if operation == Operation::Read { "read" } else { "write" };
            if meter.lock().record(&Finished { operation, due_ns, start_ns, end_ns, waits }) {
                counted_bytes.fetch_add(bytes, Ordering::Relaxed);
            }
        };
        let played =
            player.play(self.pace, observe).map_err(|error| self.tenant.error("trace", error))?;
        let measured_us = (schedule.measured_ns.end - schedule.measured_ns.start) as f64 / 1e3;
        let mut figures = Figures::default();
        figures.set("mb_per_s", rounded(moved_bytes.load(Ordering::Relaxed) as f64 / measured_us));
        figures.set("overdue", played.overdue);
        figures.set("notes", played.notes);
        Ok(figures)
    }
}

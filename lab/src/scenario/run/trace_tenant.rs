//! A tenant that replays a block trace.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use flashblox::VirtualSsd;
use nand_model::firmware::FirmwareDrive;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::recorder::{Sample, Schedule, TenantRecorder};
use super::tenant::Tenant;
use crate::measurement::{Figures, rounded};
use crate::scenario::plan::{TenantPlan, TracePlan};
use crate::trace::{Completion, Operation, ReplayOptions, Trace, TraceReplayer, firmware_disk};
use crate::{Error, Progress};

pub(super) struct TraceTenant {
    tenant: TenantPlan,
    trace: Trace,
    footprint_bytes: Option<u64>,
    options: ReplayOptions,
    ssd: VirtualSsd,
    /// On a conventional drive: the firmware, and whether it is aged.
    firmware: Option<(FirmwareDrive, bool)>,
    replayer: Option<TraceReplayer>,
}

impl TraceTenant {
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
            options: ReplayOptions { duration, queue_depth: plan.threads, flat_out: plan.flat_out },
            ssd,
            firmware: None,
            replayer: None,
        })
    }

    pub(super) fn on_firmware(self, drive: Option<&FirmwareDrive>, is_aged: bool) -> Self {
        Self { firmware: drive.map(|drive| (drive.clone(), is_aged)), ..self }
    }

    fn filled(&self) -> Result<TraceReplayer, Error> {
        let replayer = match self.firmware.clone().zip(self.ssd.firmware_tenant()) {
            Some(((drive, is_aged), tenant)) => {
                firmware_disk::replayer(drive, tenant, is_aged, &self.trace, self.footprint_bytes)
            }
            None => {
                TraceReplayer::on_virtual_ssd(self.ssd.clone(), &self.trace, self.footprint_bytes)
            }
        };
        replayer.map_err(|error| self.tenant.error("footprint_mib", error))
    }
}

impl Tenant for TraceTenant {
    fn load(&mut self, progress: &Progress) -> Result<(), Error> {
        self.replayer = Some(self.filled()?);
        progress.report("loading", 1, 1);
        Ok(())
    }

    fn work(
        &mut self,
        schedule: &Arc<Schedule>,
        recorder: &Arc<Mutex<TenantRecorder>>,
    ) -> Result<Figures, Error> {
        let replayer = self.replayer.take().map_or_else(|| self.filled(), Ok)?;
        let moved_bytes = Arc::new(AtomicU64::new(0));
        let (recorder, counted_bytes) = (recorder.clone(), moved_bytes.clone());
        let observe = move |&Completion { operation, due_ns, start_ns, end_ns, bytes, waits }: &Completion| {
            let operation = if operation == Operation::Read { "read" } else { "write" };
            if recorder.lock().record(&Sample { operation, due_ns, start_ns, end_ns, waits }) {
                counted_bytes.fetch_add(bytes, Ordering::Relaxed);
            }
        };
        let outcome = replayer
            .play(self.options, observe)
            .map_err(|error| self.tenant.error("trace", error))?;
        let measured_us = (schedule.measured_ns.end - schedule.measured_ns.start) as f64 / 1e3;
        let mut figures = Figures::default();
        figures.set("mb_per_s", rounded(moved_bytes.load(Ordering::Relaxed) as f64 / measured_us));
        figures.set("overdue", outcome.overdue);
        figures.set("notes", outcome.notes);
        Ok(figures)
    }
}

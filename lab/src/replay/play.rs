//! One run of a replay.

use nand_model::firmware::{Finished, FirmwareDrive, GcMode, RequestKind, TenantId, TenantSpec};
use nand_model::{Medium, Runtime, Span};

use super::Replay;
use crate::measurement::{FirmwareCounters, LatencyRecorder, Run, TenantResult, Timeline};
use crate::trace::Trace;
use crate::trace::firmware_disk::{request_of, warm_buffer};
use crate::{Error, Progress};

/// The share of the progress bar that ageing takes.
const AGEING_SHARE: f64 = 0.5;
const REQUESTS_PER_REPORT: u64 = 4096;
/// The interval that the timeline shows: about two garbage collections.
const INTERVAL_NS: u64 = 120_000_000;
const TENANT: &str = "trace";

/// The run, and what had to be done to the trace to fit it to the drive.
pub(super) fn play(
    replay: &Replay,
    mode: GcMode,
    capacity_bytes: u64,
    progress: &Progress,
) -> Result<(Run, Vec<String>), Error> {
    let medium = Medium::timing_only(replay.config.clone()).map_err(Error::invalid)?;
    let (options, trace, progress) =
        (replay.options_for(mode), replay.trace.clone(), progress.clone());
    let outcome = Runtime::simulate(move |runtime| {
        let drive = FirmwareDrive::new(&runtime, medium, &options).map_err(Error::invalid)?;
        let tenant = drive.add_tenant(TenantSpec::new()).map_err(Error::invalid)?;
        let ageing = progress.part(0.0, AGEING_SHARE);
        drive.age(|done, total| ageing.report("ageing", done, total)).map_err(Error::failed)?;
        let run = ReplayRun { drive, tenant, trace, capacity_bytes };
        if options.aged {
            warm_buffer(&run.drive, tenant, &run.trace, capacity_bytes)?;
        }
        run.play(mode, &progress.part(AGEING_SHARE, 1.0))
    });
    outcome.map_err(Error::failed)?
}

struct ReplayRun {
    drive: FirmwareDrive,
    tenant: TenantId,
    trace: Trace,
    capacity_bytes: u64,
}

impl ReplayRun {
    fn page_bytes(&self) -> u64 {
        self.drive.geometry().page_bytes.into()
    }

    fn play(&self, mode: GcMode, progress: &Progress) -> Result<(Run, Vec<String>), Error> {
        let (drive, page_bytes, counts) = (&self.drive, self.page_bytes(), self.trace.counts());
        let failed =
            |served, error| Error::failed(format!("gc mode {mode}, request {served}: {error}"));
        let mut requests = self.trace.requests(self.capacity_bytes, page_bytes)?;
        let (before, mut stats, mut finished) =
            (FirmwareCounters::of(drive, []), RunStats::default(), Vec::new());
        let mut submitted = 0;
        stats.next_interval(drive);
        for request in &mut requests {
            let request = request?;
            drive.runtime().sleep_until_ns(request.at_ns);
            submitted += 1;
            let request = request_of(&request, page_bytes).due_ns(request.at_ns);
            drive.submit(self.tenant, request, &mut finished).map_err(|e| failed(submitted, e))?;
            finished.drain(..).for_each(|request| stats.add(&request));
            if drive.runtime().now_ns() >= stats.interval_start_ns + INTERVAL_NS {
                stats.next_interval(drive);
            }
            if submitted % REQUESTS_PER_REPORT == 0 {
                progress.report("replaying", submitted, counts.requests + counts.trims);
            }
        }
        drive.drain(self.tenant, &mut finished).map_err(|error| failed(submitted, error))?;
        finished.iter().for_each(|request| stats.add(request));
        stats.next_interval(drive);
        if stats.served != submitted {
            let served = stats.served;
            return Err(Error::failed(format!(
                "gc mode {mode}: only {served} of {submitted} requests could be served; \
                 the others met worn-out pages"
            )));
        }

        let mut run = Run::new(mode.name());
        let mut tenant =
            TenantResult::new(TENANT, submitted as f64 * 1e9 / stats.end_ns.max(1) as f64);
        for (name, recorder) in ["read", "write", "trim"].into_iter().zip(stats.latencies) {
            tenant.operations.extend(recorder.map(|recorder| (name.to_owned(), recorder.finish())));
        }
        run.tenants.push(tenant);
        FirmwareCounters::of(drive, []).set_figures_since(&before, &mut run);
        run.timeline = stats.worst.map(|(_, from_ns, spans)| {
            let geometry = drive.geometry();
            let name_of = |owner| (owner == self.tenant.owner()).then_some(TENANT);
            Timeline::of_spans(
                &spans,
                0..geometry.dies(),
                &geometry,
                0,
                from_ns..from_ns + INTERVAL_NS,
                name_of,
            )
        });
        Ok((run, requests.notes()))
    }
}

#[derive(Default)]
struct RunStats {
    /// Of reads, writes and trims.
    latencies: [Option<LatencyRecorder>; 3],
    served: u64,
    end_ns: u64,
    interval_start_ns: u64,
    slowest_in_interval_ns: u64,
    /// For the interval in which the slowest read ended: that latency, its start and its spans.
    worst: Option<(u64, u64, Vec<Span>)>,
}

impl RunStats {
    fn add(&mut self, request: &Finished) {
        let latency_ns = request.finished_ns - request.due_ns;
        let (index, waits) = match request.kind {
            RequestKind::Read => (0, Some(&request.waits)),
            RequestKind::Write => (1, None),
            _ => (2, None),
        };
        let recorder = self.latencies[index].get_or_insert_with(LatencyRecorder::new);
        recorder.record(request.due_ns, latency_ns, waits);
        self.served += u64::from(!request.failed);
        self.end_ns = self.end_ns.max(request.finished_ns);
        if request.kind == RequestKind::Read {
            self.slowest_in_interval_ns = self.slowest_in_interval_ns.max(latency_ns);
        }
    }

    fn next_interval(&mut self, drive: &FirmwareDrive) {
        let (spans, slowest_ns) =
            (drive.take_timeline(), std::mem::take(&mut self.slowest_in_interval_ns));
        if !spans.is_empty() && self.worst.as_ref().is_none_or(|worst| slowest_ns > worst.0) {
            self.worst = Some((slowest_ns, self.interval_start_ns, spans));
        }
        self.interval_start_ns = drive.runtime().now_ns();
        drive.record_timeline(
            self.interval_start_ns,
            self.interval_start_ns + INTERVAL_NS,
            Timeline::MAX_SPANS,
        );
    }
}

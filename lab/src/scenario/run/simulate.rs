//! One run under the virtual clock: tenants load, the drive falls idle, and all start together.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use nand_model::{Runtime, Task};
use parking_lot::Mutex;

use super::meter::{Meter, Schedule};
use super::rig::Rig;
use super::store_tenant::StoreTenant;
use super::tenant::Tenant;
use super::trace_tenant::TraceReplayer;
use crate::measurement::{Run, Timeline, rounded};
use crate::scenario::plan::{Plan, Work};
use crate::{Error, Progress};

/// Where ageing and loading end on the progress bar.
const AGEING_SHARE: f64 = 0.05;
const LOAD_SHARE: f64 = 0.3;
/// The stretch that a timeline shows.
const STRETCH_NS: u64 = 50_000_000;
/// Longer than any operation of a real chip.
const QUIET: Duration = Duration::from_millis(250);

type Tenants = Vec<Box<dyn Tenant>>;
type Step<T> = Task<(Box<dyn Tenant>, Result<T, Error>)>;

pub(crate) fn simulate(plan: &Plan, seed: u64, progress: &Progress) -> Result<Run, Error> {
    let outcome = Runtime::simulate(|runtime| run_on(&runtime, plan, seed, progress));
    outcome.map_err(Error::failed).flatten().map_err(|error| match error {
        Error::Failed { reason } => Error::failed(format!("run {:?}: {reason}", plan.label())),
        Error::Line { file, line, reason } if plan.value.is_some() || plan.group.is_some() => {
            Error::at_line(file, line, format!("in run {:?}, {reason}", plan.label()))
        }
        other => other,
    })
}

fn run_on(runtime: &Runtime, plan: &Plan, seed: u64, progress: &Progress) -> Result<Run, Error> {
    let rig = Arc::new(Rig::new(runtime, plan, seed, &progress.part(0.0, AGEING_SHARE))?);
    let mut tenants: Tenants = Vec::new();
    for (tenant, ssd) in plan.tenants.iter().zip(rig.ssds.iter().cloned()) {
        tenants.push(match &tenant.work {
            Work::Store(store) => Box::new(StoreTenant::new(tenant, store, ssd, seed)),
            Work::Trace(trace) => {
                let replayer =
                    TraceReplayer::new(tenant, trace, ssd, seed, plan.warmup + plan.duration)?;
                Box::new(replayer.on_firmware(rig.firmware(), plan.drive.firmware.aged))
            }
        });
    }
    let loading = progress.part(AGEING_SHARE, LOAD_SHARE).split(tenants.len());
    let (tenants, _) =
        finish(start(runtime, tenants, move |index, tenant| tenant.load(&loading[index]))?)?;
    wait_until_idle(runtime, &rig);

    let opened_ns = runtime.now_ns();
    let (tenants, _) = finish(start(runtime, tenants, |_, tenant| tenant.open())?)?;
    let schedule = Arc::new(schedule(plan, opened_ns, runtime.now_ns()));
    let meters: Vec<_> =
        tenants.iter().map(|_| Arc::new(Mutex::new(Meter::new(schedule.clone())))).collect();
    let working = start(runtime, tenants, {
        let (runtime, schedule, meters) = (runtime.clone(), schedule.clone(), meters.clone());
        move |index, tenant| {
            runtime.sleep_until_ns(schedule.start_ns);
            tenant.work(&schedule, &meters[index])
        }
    })?;
    let swapping = start_swap(runtime, plan, &rig, &schedule)?;

    let running = progress.part(LOAD_SHARE, 1.0);
    let pass_time = |to_ns: u64| {
        runtime.sleep_until_ns(to_ns);
        running.report(
            "running",
            to_ns - schedule.start_ns,
            schedule.measured_ns.end - schedule.start_ns,
        );
    };
    (schedule.start_ns..schedule.measured_ns.start)
        .step_by(STRETCH_NS as usize)
        .for_each(pass_time);
    pass_time(schedule.measured_ns.start);
    let before = rig.read_counters();
    let timeline = watch(&rig, &schedule, &meters[0], pass_time);
    let after = rig.read_counters();
    let worked = finish(working);
    let swapped = swapping.map_or(Ok(()), Task::join);
    let (_, figures) = worked?;
    swapped?;

    let mut run = Run::new(plan.label());
    run.group = plan.group.clone().filter(|_| plan.value.is_some());
    run.timeline = Some(timeline);
    for ((tenant, meter), figures) in plan.tenants.iter().zip(&meters).zip(figures) {
        let (mut result, phases) = meter.lock().finish(&tenant.name);
        (result.figures, result.phases) = (figures, phases);
        run.tenants.push(result);
    }
    rig.describe(&before, &after, &mut run);
    if let (Some(start_ns), Some(&end_ns)) = (schedule.swap_start_ns, schedule.swap_end_ns.get()) {
        let seconds = |ns: u64| rounded((ns - schedule.measured_ns.start) as f64 / 1e9);
        run.figures.set(
            "swap",
            serde_json::json!({"start_s": seconds(start_ns), "end_s": seconds(end_ns)}),
        );
    }
    Ok(run)
}

/// Starts one step of every tenant at once.
fn start<T: Send + 'static>(
    runtime: &Runtime,
    tenants: Tenants,
    step: impl Fn(usize, &mut dyn Tenant) -> Result<T, Error> + Send + Sync + 'static,
) -> Result<Vec<Step<T>>, Error> {
    let step = Arc::new(step);
    let spawn = |(index, mut tenant): (usize, Box<dyn Tenant>)| {
        let step = step.clone();
        runtime.spawn("tenant", move || {
            let outcome = step(index, tenant.as_mut());
            (tenant, outcome)
        })
    };
    tenants.into_iter().enumerate().map(spawn).collect::<Result<_, _>>().map_err(Error::failed)
}

/// Waits for all, also after a failure, so that no task outlives the run.
fn finish<T: Send + 'static>(steps: Vec<Step<T>>) -> Result<(Tenants, Vec<T>), Error> {
    let (tenants, outcomes): (Vec<_>, Vec<_>) = steps.into_iter().map(Task::join).unzip();
    Ok((tenants, outcomes.into_iter().collect::<Result<_, _>>()?))
}

/// Lets the erases that loading left behind finish.
fn wait_until_idle(runtime: &Runtime, rig: &Rig) {
    loop {
        let before = rig.read_counters();
        runtime.sleep(QUIET);
        if rig.read_counters() == before {
            return;
        }
    }
}

/// Work starts an odd number of seconds after the opening. A store ticks every two seconds, so
/// it is at the same point of its period however long a neighbour took to open.
fn schedule(plan: &Plan, opened_ns: u64, now_ns: u64) -> Schedule {
    let start_ns = opened_ns + ((now_ns - opened_ns).div_ceil(1_000_000_000) | 1) * 1_000_000_000;
    let from_ns = start_ns + plan.warmup.as_nanos() as u64;
    Schedule {
        start_ns,
        measured_ns: from_ns..from_ns + plan.duration.as_nanos() as u64,
        swap_start_ns: plan.swap.as_ref().map(|swap| from_ns + swap.at.as_nanos() as u64),
        swap_end_ns: OnceLock::new(),
    }
}

fn start_swap(
    runtime: &Runtime,
    plan: &Plan,
    rig: &Arc<Rig>,
    schedule: &Arc<Schedule>,
) -> Result<Option<Task<Result<(), Error>>>, Error> {
    let (Some(swap), Some(start_ns)) = (&plan.swap, schedule.swap_start_ns) else {
        return Ok(None);
    };
    let (clock, rig, schedule, tenants) =
        (runtime.clone(), rig.clone(), schedule.clone(), swap.tenants);
    let task = runtime.spawn("swap", move || {
        clock.sleep_until_ns(start_ns);
        rig.swap(tenants)?;
        schedule.swap_end_ns.get_or_init(|| clock.now_ns());
        Ok(())
    });
    task.map(Some).map_err(Error::failed)
}

/// Passes the measured time, and keeps the stretch in which the first tenant's slowest read ended.
fn watch(
    rig: &Rig,
    schedule: &Schedule,
    first: &Mutex<Meter>,
    pass_time: impl Fn(u64),
) -> Timeline {
    let measured_ns = &schedule.measured_ns;
    let mut kept = (0, 0..0, Vec::new());
    for from_ns in measured_ns.clone().step_by(STRETCH_NS as usize) {
        let to_ns = measured_ns.end.min(from_ns + STRETCH_NS);
        rig.record_spans();
        pass_time(to_ns);
        let (spans, slowest_ns) = (rig.take_spans(), first.lock().take_slowest_read_ns());
        // A span is known once it ends, so a stretch is complete only after the one that follows.
        let (kept_slowest_ns, kept_ns, kept_spans) = &mut kept;
        if kept_spans.is_empty() || (slowest_ns > *kept_slowest_ns && to_ns < measured_ns.end) {
            kept = (slowest_ns, from_ns..to_ns, spans);
        } else if kept_ns.end == from_ns {
            kept_spans.extend(spans);
        }
    }
    let (_, stretch_ns, spans) = kept;
    rig.timeline(&spans, measured_ns.start, stretch_ns)
}

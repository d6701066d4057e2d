//! Plays a trace as one tenant of a drive.

use std::sync::Arc;
use std::time::Duration;

use flashblox::VirtualSsd;
use nand_model::{Runtime, Waits};
use parking_lot::Mutex;

use super::disk::Disk;
use super::log_disk::LogDisk;
use super::{Operation, Request, Requests, Trace};
use crate::Error;

/// Bounds the simulated time and the memory that filling a tenant's addresses takes.
pub(crate) const DEFAULT_FOOTPRINT_BYTES: u64 = 256 << 20;
/// The host's time for one request, as for one operation of a store.
const CPU_COST: Duration = flashblox_ycsb::DEFAULT_CPU_COST;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ReplayOptions {
    /// A trace that ends sooner starts again.
    pub duration: Duration,
    /// The most requests under way at once. Others wait, and their latency counts the wait.
    pub queue_depth: usize,
    /// Ignores the trace's times and keeps the queue full.
    pub flat_out: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Completion {
    pub operation: Operation,
    pub due_ns: u64,
    pub start_ns: u64,
    pub end_ns: u64,
    pub bytes: u64,
    /// For a read, these add up to the time from start to end.
    pub waits: Waits,
}

#[derive(Debug)]
pub(crate) struct ReplayOutcome {
    /// Reads and writes that fell due but had not started when time ran out.
    pub overdue: u64,
    pub notes: Vec<String>,
}

pub(crate) struct TraceReplayer {
    runtime: Runtime,
    disk: Arc<dyn Disk>,
    trace: Trace,
}

impl TraceReplayer {
    pub(super) fn on_disk(runtime: Runtime, disk: Arc<dyn Disk>, trace: &Trace) -> Self {
        Self { runtime, disk, trace: trace.clone() }
    }

    /// Lays a log over the virtual SSD and writes all of `footprint_bytes`, so that every read
    /// reaches flash. The trace's own writes then age the log, so that cleaning is under way.
    pub(crate) fn on_virtual_ssd(
        ssd: VirtualSsd,
        trace: &Trace,
        footprint_bytes: Option<u64>,
    ) -> Result<Self, Error> {
        let runtime = ssd.runtime().clone();
        let footprint_bytes = footprint_bytes
            .unwrap_or_else(|| default_footprint_bytes(trace).min(LogDisk::max_bytes(&ssd)));
        let disk = LogDisk::filled(ssd, footprint_bytes)?;
        let mut aged_pages = 0;
        for request in requests(trace, &disk)? {
            let request = request?;
            if request.operation == Operation::Write {
                disk.serve(&request)?;
                aged_pages += request.pages;
            }
            if aged_pages >= disk.pages() {
                break;
            }
        }
        disk.reset_counts();
        Ok(Self::on_disk(runtime, Arc::new(disk), trace))
    }

    /// Plays from now on, and returns when the last request is done.
    pub(crate) fn play(
        &self,
        options: ReplayOptions,
        observer: impl Fn(&Completion) + Send + Sync + 'static,
    ) -> Result<ReplayOutcome, Error> {
        let start_ns = self.runtime.now_ns();
        let duration_ns = u64::try_from(options.duration.as_nanos()).unwrap_or(u64::MAX);
        let mut requests = requests(&self.trace, &*self.disk)?;
        if options.flat_out {
            requests.prolong();
        }
        let state = Arc::new(ReplayState {
            runtime: self.runtime.clone(),
            disk: Arc::clone(&self.disk),
            trace: self.trace.clone(),
            flat_out: options.flat_out,
            end_ns: start_ns.saturating_add(duration_ns),
            observer: Box::new(observer),
            queue: Mutex::new(Queue {
                requests,
                pass_start_ns: start_ns,
                last_at_ns: 0,
                first_pass_notes: None,
                repeats: 0,
                is_over: false,
                skipped_requests: 0,
            }),
        });
        let clients: Vec<_> = (0..options.queue_depth.max(1))
            .map(|_| {
                let state = Arc::clone(&state);
                self.runtime.spawn("trace client", move || {
                    state.serve_requests().inspect_err(|_| state.queue.lock().is_over = true)
                })
            })
            .collect();
        let outcomes: Vec<_> =
            clients.into_iter().map(|task| task.map_err(Error::failed)?.join()).collect();
        outcomes.into_iter().collect::<Result<(), Error>>()?;
        state.finish()
    }
}

pub(super) fn default_footprint_bytes(trace: &Trace) -> u64 {
    trace.span_bytes().unwrap_or(u64::MAX).min(DEFAULT_FOOTPRINT_BYTES)
}

fn requests(trace: &Trace, disk: &dyn Disk) -> Result<Requests, Error> {
    trace.requests(disk.pages() * disk.page_bytes(), disk.page_bytes())
}

struct ReplayState {
    runtime: Runtime,
    disk: Arc<dyn Disk>,
    trace: Trace,
    flat_out: bool,
    end_ns: u64,
    observer: Box<dyn Fn(&Completion) + Send + Sync>,
    queue: Mutex<Queue>,
}

struct Queue {
    requests: Requests,
    pass_start_ns: u64,
    last_at_ns: u64,
    first_pass_notes: Option<Vec<String>>,
    repeats: u64,
    is_over: bool,
    /// Overdue requests in whole passes of the trace, which are counted without being read.
    skipped_requests: u64,
}

impl ReplayState {
    fn serve_requests(&self) -> Result<(), Error> {
        let runtime = &self.runtime;
        while runtime.now_ns() < self.end_ns {
            let Some((due_ns, request)) = self.take_request()? else { break };
            runtime.sleep_until_ns(due_ns);
            let (start_ns, waits_before) = (runtime.now_ns(), runtime.waits());
            runtime.charge_cpu(CPU_COST);
            self.disk.serve(&request)?;
            if request.operation == Operation::Trim {
                continue;
            }
            let waits = runtime.waits().since(&waits_before);
            (self.observer)(&Completion {
                operation: request.operation,
                due_ns,
                start_ns,
                end_ns: runtime.now_ns(),
                bytes: request.pages * self.disk.page_bytes(),
                waits,
            });
        }
        Ok(())
    }

    /// The next request and when it is due, unless that is after the end.
    fn take_request(&self) -> Result<Option<(u64, Request)>, Error> {
        let mut queue = self.queue.lock();
        while !queue.is_over {
            let Some(request) = queue.requests.next().transpose()? else {
                self.repeat(&mut queue)?;
                continue;
            };
            queue.last_at_ns = request.at_ns;
            let due_ns = match self.flat_out {
                true => self.runtime.now_ns(),
                false => queue.pass_start_ns.saturating_add(request.at_ns),
            };
            if due_ns < self.end_ns {
                return Ok(Some((due_ns, request)));
            }
            queue.is_over = true;
        }
        Ok(None)
    }

    /// Starts the trace again, one mean gap after its last request.
    fn repeat(&self, queue: &mut Queue) -> Result<(), Error> {
        let gaps = self.trace.counts().requests.saturating_sub(1).max(1);
        let pass_ns = queue.last_at_ns + queue.last_at_ns / gaps;
        queue.pass_start_ns = queue.pass_start_ns.saturating_add(pass_ns);
        // A trace that takes no time has no rate to repeat at, and a synthetic one is made as
        // long as the run.
        let is_done =
            pass_ns == 0 || self.trace.is_synthetic() || queue.pass_start_ns >= self.end_ns;
        if is_done && !self.flat_out {
            queue.is_over = true;
            return Ok(());
        }
        if !self.flat_out && self.runtime.now_ns() >= self.end_ns {
            // Time is up, so whole passes are only counted: a short trace may have millions.
            let passes = (self.end_ns - 1 - queue.pass_start_ns) / pass_ns;
            queue.pass_start_ns += passes * pass_ns;
            queue.skipped_requests = passes
                .saturating_mul(self.trace.counts().requests)
                .saturating_add(queue.skipped_requests);
        }
        let finished = std::mem::replace(&mut queue.requests, requests(&self.trace, &*self.disk)?);
        queue.first_pass_notes.get_or_insert_with(|| finished.notes());
        queue.repeats += 1;
        Ok(())
    }

    fn finish(&self) -> Result<ReplayOutcome, Error> {
        let mut notes = vec![format!("Trace: {}.", self.trace.description())];
        {
            let mut queue = self.queue.lock();
            notes.extend(queue.first_pass_notes.take().unwrap_or_else(|| queue.requests.notes()));
            if queue.repeats > 0 {
                notes.push(format!(
                    "Times the trace ended and was started again: {}.",
                    queue.repeats
                ));
            }
        }
        notes.extend(self.disk.notes());
        let mut overdue = 0_u64;
        while let Some((_, request)) = self.take_request()? {
            overdue += u64::from(request.operation != Operation::Trim);
        }
        let overdue = overdue.saturating_add(self.queue.lock().skipped_requests);
        if overdue > 0 {
            notes.push(format!(
                "Requests that fell due but never started, as the drive was behind: {overdue}."
            ));
        }
        Ok(ReplayOutcome { overdue, notes })
    }
}

//! The two background tasks, and the closing of the store.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use flashblox::Task;

use super::Engine;
use super::sizes::LEVEL_0_RUNS;
use super::write::Need;
use crate::error::{Error, Result};

/// How often an idle store looks for expired data, and retries what failed.
const TICK_NS: u64 = 2_000_000_000;

/// The most steps of compaction that closing takes, and only if they are small.
const CLOSING_STEPS: usize = 8;

#[derive(Default)]
pub(crate) struct Background(Vec<Task<()>>);

impl Background {
    pub(crate) fn start(&mut self, engine: &Arc<Engine>) -> Result<()> {
        let flush: fn(&Engine) = Engine::keep_flushing;
        let bodies = [("blox-flush", flush), ("blox-compact", Engine::keep_maintaining)];
        for (name, body) in bodies.into_iter().filter(|_| !engine.read_only) {
            let theirs = engine.clone();
            let task = engine.runtime().spawn(name, move || body(&theirs));
            self.0.push(task.map_err(|error| Error::io("start a background task", error))?);
        }
        Ok(())
    }

    /// Stops the tasks, and leaves the store so that the next open has no log to replay.
    pub(crate) fn close(&mut self, engine: &Engine) -> Result<()> {
        let was_running = !self.0.is_empty();
        engine.closing.store(true, Relaxed);
        engine.work.notify_all();
        let panics =
            self.0.drain(..).map(Task::try_join).filter(std::result::Result::is_err).count();
        if was_running && panics == 0 && !std::thread::panicking() {
            engine.finish()?;
        }
        Ok(())
    }
}

impl Engine {
    /// Waits for `has_work` or the next tick. Returns false once the store is closing.
    fn wait_for_work(&self, has_work: impl Fn() -> bool) -> bool {
        let tick_ns = self.runtime().now_ns() + TICK_NS;
        let is_closing = || self.closing.load(Relaxed);
        self.work.wait_until_deadline(self.runtime(), tick_ns, || {
            (is_closing() || has_work()).then_some(())
        });
        !is_closing()
    }

    fn keep_flushing(&self) {
        let sequence = || self.view.load().active.read_point().sequence;
        let (mut has_failed, mut idle_sequence) = (false, sequence());
        let has_work = || !self.view.load().frozen.is_empty() || self.space().has_unused();
        while self.wait_for_work(|| !has_failed && has_work()) {
            let is_idle =
                !has_work() && std::mem::replace(&mut idle_sequence, sequence()) == idle_sequence;
            if is_idle {
                self.arenas.release();
            }
            let frozen = if is_idle { self.freeze_if_that_frees_space() } else { Ok(()) };
            let outcome = frozen
                .and_then(|()| self.space().free_unused())
                .and_then(|()| self.flush_down_to(0));
            has_failed =
                outcome.inspect_err(|error| tracing::error!(%error, "a flush failed")).is_err();
        }
    }

    /// Space that removals and expiry free comes back only after a flush.
    fn freeze_if_that_frees_space(&self) -> Result<()> {
        let mut writer = self.writer.lock();
        if writer.memtable.frees_space { self.freeze(&mut writer, Need::default()) } else { Ok(()) }
    }

    fn keep_maintaining(&self) {
        while !self.closing.load(Relaxed) {
            // A weak reference pins no block, and still keeps the address from being used again.
            let seen = Arc::downgrade(&self.version());
            let (outcome, settled_probes) = {
                let mut maintainer = self.maintainer.lock();
                (self.maintain(&mut maintainer), maintainer.settled_probes)
            };
            match outcome {
                Ok(true) => self.runtime().yield_now(),
                Ok(false) => {
                    self.wait_for_work(|| {
                        let version = self.version();
                        Arc::as_ptr(&version) != seen.as_ptr()
                            || self.level_0_burdens_reads(&version, settled_probes)
                    });
                }
                Err(error) => {
                    tracing::error!(%error, "compaction or cleaning failed");
                    self.wait_for_work(|| false);
                }
            }
        }
    }

    /// Does the background work that is due, here and now.
    pub(crate) fn settle(&self) -> Result<()> {
        if !self.read_only {
            self.flush_or_reclaim(0)?;
            {
                // Reads would soon ask for this merge, and a store that is only read must not write.
                let (maintainer, version) = (&mut *self.maintainer.lock(), self.version());
                let job =
                    (version.level_0.len() > 1).then(|| maintainer.planner.level_0_job(&version));
                self.take_step(maintainer, version, job)?;
            }
            while self.maintain(&mut self.maintainer.lock())? {}
            self.space().free_unused()?;
        }
        Ok(())
    }

    fn finish(&self) -> Result<()> {
        let flushed = self.flush_everything(&mut self.writer.lock());
        if flushed.is_err() {
            // The log still has it all, and the next open replays it.
            self.sync()?;
            return flushed.or_else(|error| if error.is_no_space() { Ok(()) } else { Err(error) });
        }
        // A store that is only ever open for a moment gives its background tasks no time.
        for _ in 0..CLOSING_STEPS {
            let version = self.version();
            let level_0_bytes: u64 = version.level_0.iter().map(|run| run.bytes).sum();
            let is_small = self.stored_bytes(&version) <= self.sizes.write_buffer_bytes
                || (version.level_0.len() >= LEVEL_0_RUNS[0]
                    && level_0_bytes <= self.sizes.table_bytes);
            drop(version);
            if !is_small || !self.maintain(&mut self.maintainer.lock()).unwrap_or(false) {
                break;
            }
        }
        if !self.manifest.lock().is_one_statement() {
            self.manifest.lock().roll_over();
            self.install(|_| {})
                .or_else(|error| if error.is_no_space() { Ok(()) } else { Err(error) })?;
        }
        self.space().free_unused()
    }
}

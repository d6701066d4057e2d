//! Times activities that may overlap.

/// Adds up the time during which at least one activity is between its `start` and its `stop`.
#[derive(Default)]
pub(super) struct Stopwatch {
    running: u32,
    since_ns: u64,
    total_ns: u64,
}

impl Stopwatch {
    pub(super) fn start(&mut self, now_ns: u64) {
        (self.total_ns, self.since_ns) = (self.elapsed_ns(now_ns), now_ns);
        self.running += 1;
    }

    pub(super) fn stop(&mut self, now_ns: u64) {
        (self.total_ns, self.since_ns) = (self.elapsed_ns(now_ns), now_ns);
        self.running -= 1;
    }

    pub(super) fn is_running(&self) -> bool {
        self.running > 0
    }

    pub(super) fn elapsed_ns(&self, now_ns: u64) -> u64 {
        self.total_ns + if self.is_running() { now_ns - self.since_ns } else { 0 }
    }
}

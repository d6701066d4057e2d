//! Measures for how long overlapping activities went on.

/// Adds up the time during which anything that started it has not stopped it.
#[derive(Default)]
pub(super) struct Stopwatch {
    running: u32,
    since_ns: u64,
    total_ns: u64,
}

impl Stopwatch {
    pub(super) fn start(&mut self, now_ns: u64) {
        (self.total_ns, self.since_ns) = (self.read(now_ns), now_ns);
        self.running += 1;
    }

    pub(super) fn stop(&mut self, now_ns: u64) {
        (self.total_ns, self.since_ns) = (self.read(now_ns), now_ns);
        self.running -= 1;
    }

    pub(super) fn is_running(&self) -> bool {
        self.running > 0
    }

    pub(super) fn read(&self, now_ns: u64) -> u64 {
        self.total_ns + if self.is_running() { now_ns - self.since_ns } else { 0 }
    }
}

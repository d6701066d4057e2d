//! Turns a trace's timestamps into a clock that starts at zero and never runs backwards.

use super::SECOND_NS;

/// Recorders that merge several CPUs or hosts disorder requests by less than this.
const MAX_DISORDER_NS: u128 = 2 * SECOND_NS as u128;
/// A longer silence is taken for a clock that was set, or for two traces joined.
const MAX_GAP_NS: u128 = 3_600 * SECOND_NS as u128;

#[derive(Default)]
pub(super) struct ArrivalClock {
    /// The timestamp that `elapsed_ns` stands for.
    anchor_ns: Option<u128>,
    previous_ns: u128,
    elapsed_ns: u64,
    steps_back: u64,
    restarts: u64,
    leaps: u64,
}

impl ArrivalClock {
    pub(super) fn arrival_ns(&mut self, time_ns: u128) -> u64 {
        let anchor_ns = *self.anchor_ns.get_or_insert(time_ns);
        let previous_ns = std::mem::replace(&mut self.previous_ns, time_ns);
        match time_ns.checked_sub(anchor_ns) {
            Some(gap_ns @ ..=MAX_GAP_NS) => {
                self.elapsed_ns = self.elapsed_ns.saturating_add(gap_ns as u64);
            }
            Some(_) => self.leaps += 1,
            None if anchor_ns - time_ns > MAX_DISORDER_NS => self.restarts += 1,
            None => {
                self.steps_back += u64::from(time_ns < previous_ns);
                return self.elapsed_ns;
            }
        }
        self.anchor_ns = Some(time_ns);
        self.elapsed_ns
    }

    pub(super) fn adjustments(&self) -> [(u64, &'static str); 3] {
        [
            (
                self.steps_back,
                "Steps back in time of up to 2 s, played in file order without a wait",
            ),
            (self.restarts, "Steps back in time of more than 2 s, taken as a restarted clock"),
            (self.leaps, "Leaps in time of more than an hour, cut out"),
        ]
    }
}

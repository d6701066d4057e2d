//! Tells whether reads are finding their bytes in the host's memory.
//!
//! A miss in an image fetches one page. Asking ahead for more is a system call, which costs as much
//! as a small read that hits. So small reads ask only while some of them have lately been slow.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use flashblox::Runtime;

/// No read from memory takes this long, and no read from a disk is shorter.
const SLOW_READ_NS: u64 = 20_000;

/// After a slow read, this many fast ones in a row show that the memory is warm.
const FAST_READS_WHEN_WARM: u32 = 64;

/// While it is warm, one read in two to this power is timed.
const SAMPLING_BITS: u32 = 5;

pub(super) struct Warmth {
    /// Zero while it is warm.
    fast_reads_wanted: AtomicU32,
}

impl Default for Warmth {
    fn default() -> Self {
        Warmth { fast_reads_wanted: FAST_READS_WHEN_WARM.into() }
    }
}

impl Warmth {
    #[inline]
    pub(super) fn is_cold(&self) -> bool {
        self.fast_reads_wanted.load(Relaxed) > 0
    }

    /// Whether the small read at `address` should be timed.
    #[inline]
    pub(super) fn watches(&self, address: u64) -> bool {
        address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SAMPLING_BITS) == 0 || self.is_cold()
    }

    pub(super) fn time<T>(&self, runtime: &Runtime, read: impl FnOnce() -> T) -> T {
        let start_ns = runtime.now_ns();
        let outcome = read();
        // Threads that race may lose a count.
        let wanted = self.fast_reads_wanted.load(Relaxed);
        if runtime.now_ns() - start_ns >= SLOW_READ_NS {
            self.fast_reads_wanted.store(FAST_READS_WHEN_WARM, Relaxed);
        } else if wanted > 0 {
            self.fast_reads_wanted.store(wanted - 1, Relaxed);
        }
        outcome
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn one_slow_read_makes_it_cold_and_many_fast_ones_warm() {
        let check = |runtime: Runtime| {
            let warmth = Warmth::default();
            let read =
                |micros| warmth.time(&runtime, || runtime.sleep(Duration::from_micros(micros)));
            (0..FAST_READS_WHEN_WARM).for_each(|_| read(2));
            assert!(!warmth.is_cold());
            assert!((20..45).contains(&(0..1000).filter(|n| warmth.watches(n * 1067)).count()));
            read(100);
            (1..FAST_READS_WHEN_WARM).for_each(|_| read(2));
            assert!(warmth.is_cold());
        };
        Runtime::simulate(check).unwrap();
    }
}

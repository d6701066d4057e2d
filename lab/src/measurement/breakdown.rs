//! What the slowest 1% of operations waited for.

use nand_model::{WaitCause, Waits};
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::rounded;

/// One reason for which an operation takes time.
pub(crate) struct WaitPart {
    pub(crate) json_key: &'static str,
    pub(crate) label: &'static str,
    cause: Option<WaitCause>,
}

const fn part(json_key: &'static str, label: &'static str, cause: Option<WaitCause>) -> WaitPart {
    WaitPart { json_key, label, cause }
}

pub(crate) const WAIT_PARTS: [WaitPart; PARTS] = [
    part("flash_us", "the read itself", Some(WaitCause::Flash)),
    part("own_reads_us", "own reads", Some(WaitCause::OwnReads)),
    part("own_writes_us", "own writes", Some(WaitCause::OwnWrites)),
    part("neighbor_us", "a neighbour", Some(WaitCause::Neighbor)),
    part("erase_us", "an erase", Some(WaitCause::Erase)),
    part("gc_us", "GC", Some(WaitCause::Gc)),
    part("migration_us", "migration", Some(WaitCause::Migration)),
    part("channel_us", "the channel", Some(WaitCause::Channel)),
    part("rate_limiter_us", "the rate limiter", Some(WaitCause::RateLimiter)),
    part("cpu_us", "host CPU", Some(WaitCause::Cpu)),
    part("backlog_us", "client backlog", None),
    part("other_us", "other", None),
];
const PARTS: usize = 12;
const BACKLOG: usize = 10;
const OTHER: usize = 11;

/// A bucket spans 1/64 of a doubling of latency.
const BUCKET_BITS: u32 = 6;

/// The mean latency of the slowest 1% of operations, and its parts in the order of [`WAIT_PARTS`].
#[derive(Clone, Debug)]
pub(crate) struct LatencyBreakdown {
    pub(crate) count: u64,
    pub(crate) mean_us: f64,
    pub(crate) parts_us: [f64; PARTS],
}

impl Serialize for LatencyBreakdown {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(PARTS + 2))?;
        map.serialize_entry("count", &self.count)?;
        map.serialize_entry("mean_us", &self.mean_us)?;
        for (part, part_us) in WAIT_PARTS.iter().zip(&self.parts_us) {
            map.serialize_entry(part.json_key, part_us)?;
        }
        map.end()
    }
}

/// Sums of waits for narrow bands of latency, so that no operation need be kept.
#[derive(Debug, Default)]
pub(super) struct WaitsByLatency {
    buckets: Vec<Bucket>,
}

#[derive(Clone, Debug, Default)]
struct Bucket {
    count: u64,
    latency_ns: f64,
    parts_ns: [f64; PARTS],
}

impl WaitsByLatency {
    pub(super) fn record(&mut self, latency_ns: u64, backlog_ns: u64, waits: &Waits) {
        let shift = (latency_ns | 1).ilog2().saturating_sub(BUCKET_BITS);
        let index = ((shift as usize) << BUCKET_BITS) + (latency_ns >> shift) as usize;
        if index >= self.buckets.len() {
            self.buckets.resize(index + 1, Bucket::default());
        }
        let bucket = &mut self.buckets[index];
        bucket.count += 1;
        bucket.latency_ns += latency_ns as f64;
        for (sum_ns, part) in bucket.parts_ns.iter_mut().zip(&WAIT_PARTS) {
            *sum_ns += part.cause.map_or(0, |cause| waits.get_ns(cause)) as f64;
        }
        bucket.parts_ns[BACKLOG] += backlog_ns as f64;
        let unexplained_ns = latency_ns.saturating_sub(backlog_ns).saturating_sub(waits.total_ns());
        bucket.parts_ns[OTHER] += unexplained_ns as f64;
    }

    /// `None` below 100 operations. The bucket on the boundary counts in proportion.
    pub(super) fn slowest_1_percent(&self) -> Option<LatencyBreakdown> {
        let count = self.buckets.iter().map(|bucket| bucket.count).sum::<u64>() / 100;
        let mut split = LatencyBreakdown { count, mean_us: 0.0, parts_us: [0.0; PARTS] };
        let mut missing = count;
        for bucket in self.buckets.iter().rev().filter(|bucket| bucket.count > 0) {
            let taken = bucket.count.min(missing);
            missing -= taken;
            let weight = taken as f64 / bucket.count as f64 / count as f64 / 1e3;
            split.mean_us += bucket.latency_ns * weight;
            for (part_us, sum_ns) in split.parts_us.iter_mut().zip(bucket.parts_ns) {
                *part_us += sum_ns * weight;
            }
        }
        split.mean_us = rounded(split.mean_us);
        split.parts_us = split.parts_us.map(rounded);
        (count > 0).then_some(split)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_slowest_hundredth_is_split() {
        let mut fast = Waits::default();
        fast.add(WaitCause::Flash, 100_000);
        let (mut behind_erase, mut behind_neighbor) = (fast, fast);
        behind_erase.add(WaitCause::Erase, 3_000_000);
        behind_neighbor.add(WaitCause::Neighbor, 700_000);
        let mut waits = WaitsByLatency::default();
        (0..97).for_each(|_| waits.record(100_000, 0, &fast));
        waits.record(3_160_000, 50_000, &behind_erase);
        assert!(waits.slowest_1_percent().is_none());
        (0..102).for_each(|_| waits.record(800_000, 0, &behind_neighbor));

        let json = serde_json::to_value(waits.slowest_1_percent().unwrap()).unwrap();
        let expected = serde_json::json!({
            "count": 2, "mean_us": 1980.0, "flash_us": 100.0, "own_reads_us": 0.0,
            "own_writes_us": 0.0, "neighbor_us": 350.0, "erase_us": 1500.0, "gc_us": 0.0,
            "migration_us": 0.0, "channel_us": 0.0, "rate_limiter_us": 0.0, "cpu_us": 0.0,
            "backlog_us": 25.0, "other_us": 5.0,
        });
        assert_eq!(json, expected);
    }
}

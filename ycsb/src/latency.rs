//! The distribution of one kind of call's times.

use hdrhistogram::Histogram;

/// The latency of one kind of operation, to three significant digits.
#[derive(Clone, Debug, Default)]
pub struct Latency {
    /// Made with the first sample, as it is large.
    pub(crate) histogram_ns: Option<Histogram<u64>>,
    total_ns: u128,
}

impl Latency {
    /// How many operations were timed.
    pub fn count(&self) -> u64 {
        self.histogram_ns.as_ref().map_or(0, Histogram::len)
    }

    /// The exact mean.
    pub fn mean_us(&self) -> f64 {
        self.total_ns as f64 / (1e3 * self.count().max(1) as f64)
    }

    /// Any percentile, such as `99.9`. As in YCSB it is given however few the samples are.
    pub fn percentile_us(&self, percentile: f64) -> f64 {
        let at = |histogram: &Histogram<u64>| histogram.value_at_percentile(percentile);
        self.histogram_ns.as_ref().map_or(0, at) as f64 / 1e3
    }

    /// The slowest operation.
    pub fn max_us(&self) -> f64 {
        self.percentile_us(100.0)
    }

    /// The whole distribution, fastest first: a latency, and how many operations took it.
    pub fn counts_by_ns(&self) -> impl Iterator<Item = (u64, u64)> {
        let buckets = self.histogram_ns.iter().flat_map(Histogram::iter_recorded);
        buckets.map(|bucket| (bucket.value_iterated_to(), bucket.count_at_value()))
    }

    pub(crate) fn record(&mut self, latency_ns: u64) {
        self.total_ns += u128::from(latency_ns);
        if self.histogram_ns.is_none() {
            self.histogram_ns = Histogram::new(3).ok();
        }
        if let Some(histogram) = &mut self.histogram_ns {
            // A histogram that resizes itself takes any value.
            let _ = histogram.record(latency_ns);
        }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.total_ns += other.total_ns;
        match (&mut self.histogram_ns, &other.histogram_ns) {
            (Some(ours), Some(theirs)) => *ours += theirs,
            (None, theirs) => self.histogram_ns.clone_from(theirs),
            (Some(_), None) => {}
        }
    }
}

//! Seeded stand-ins for the traces that the papers used but did not publish.
//!
//! The papers state the read shares and little else. docs/traces.md says which figures are
//! theirs and which are assumed.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{Operation, Record, SECOND_NS};
use crate::Error;

pub(super) const PREFIX: &str = "synthetic:";
/// The address space for counting a trace's requests, which do not depend on it.
pub(super) const NOMINAL_SPAN_BYTES: u64 = 1 << 40;
/// A longer trace implies a mistaken duration or rate, and would take minutes just to count.
const MAX_REQUESTS: f64 = 1e9;

/// Writes come only in the first tenth of each second, ten times as fast.
const BURST_SHARE: f64 = 0.1;

/// In a mix with a hot set, this share of the jumps land in it.
const HOT_REQUEST_SHARE: f64 = 0.9;
/// The hot set is this share of the addresses, from the first on. An excerpt of the real DTRS
/// trace stays within about as much of its span.
const HOT_SPACE_SHARE: f64 = 0.04;

#[derive(Debug, PartialEq)]
enum ArrivalProcess {
    Even,
    Poisson,
    WriteBursts,
}

#[derive(Debug)]
pub(super) struct Mix {
    pub name: &'static str,
    requests_per_s: f64,
    read_share: f64,
    read_kib: u64,
    write_kib: u64,
    /// The share of requests that continue where the last of their kind ended.
    sequential_share: f64,
    arrivals: ArrivalProcess,
    has_hot_set: bool,
}

const fn mix(
    name: &'static str,
    requests_per_s: f64,
    read_share: f64,
    [read_kib, write_kib]: [u64; 2],
    sequential_share: f64,
    arrivals: ArrivalProcess,
) -> Mix {
    let has_hot_set = false;
    Mix {
        name,
        requests_per_s,
        read_share,
        read_kib,
        write_kib,
        sequential_share,
        arrivals,
        has_hot_set,
    }
}

const MIXES: &[Mix] = &[
    // ttFlash, section 6: 28 KiB every 130 us; and 64 MB/s of writes, where its guarantee ends.
    mix("ttflash", 1e6 / 130.0, 0.7, [28, 28], 0.0, ArrivalProcess::Even),
    mix("write-burst", 2.0 * 64e6 / (28.0 * 1024.0), 0.5, [4, 28], 0.0, ArrivalProcess::Poisson),
    // FlashBlox, Table 4.
    mix("cloud-storage", 400.0, 0.262, [64, 64], 0.5, ArrivalProcess::Poisson),
    mix("web-search", 2_000.0, 0.83, [8, 8], 0.0, ArrivalProcess::Poisson),
    mix("page-rank", 100.0, 0.177, [256, 256], 0.9, ArrivalProcess::Poisson),
    mix("map-reduce", 200.0, 0.529, [256, 256], 0.9, ArrivalProcess::Poisson),
    mix("tpc-c", 2_000.0, 0.655, [8, 8], 0.0, ArrivalProcess::Poisson),
    mix("tatp", 2_000.0, 0.812, [4, 4], 0.0, ArrivalProcess::Poisson),
    mix("tpc-b", 2_000.0, 0.0, [4, 4], 0.0, ArrivalProcess::Poisson),
    mix("tpc-e", 2_000.0, 0.907, [8, 8], 0.0, ArrivalProcess::Poisson),
    // UPI's tenants: light and read-mostly; random with write bursts; heavy and sequential.
    mix("das-as", 500.0, 0.9, [16, 8], 0.0, ArrivalProcess::Poisson).with_hot_set(),
    mix("dtrs", 600.0, 0.65, [32, 32], 0.1, ArrivalProcess::WriteBursts).with_hot_set(),
    mix("lm-tbe", 1_500.0, 0.8, [64, 64], 0.9, ArrivalProcess::Poisson).with_hot_set(),
];

pub(super) fn find(name: &str) -> Result<&'static Mix, Error> {
    MIXES.iter().find(|mix| mix.name == name).ok_or_else(|| {
        let names: Vec<_> = MIXES.iter().map(|mix| mix.name).collect();
        Error::invalid(format!("{name:?} is no synthetic trace; choose from {}", names.join(", ")))
    })
}

impl Mix {
    const fn with_hot_set(self) -> Self {
        Self { has_hot_set: true, ..self }
    }

    /// Where a jump lands, as a share of the address space, for a uniform `draw` from 0 to 1.
    fn landing(&self, draw: f64) -> f64 {
        if !self.has_hot_set {
            draw
        } else if draw < HOT_REQUEST_SHARE {
            draw / HOT_REQUEST_SHARE * HOT_SPACE_SHARE
        } else {
            let in_cold = (draw - HOT_REQUEST_SHARE) / (1.0 - HOT_REQUEST_SHARE);
            HOT_SPACE_SHARE + in_cold * (1.0 - HOT_SPACE_SHARE)
        }
    }

    pub(super) fn description(&self) -> String {
        format!(
            "{:.0} requests a second, {:.1}% reads of {} KiB, writes of {} KiB{}, {:.0}% sequential{}",
            self.requests_per_s,
            self.read_share * 100.0,
            self.read_kib,
            self.write_kib,
            if self.arrivals == ArrivalProcess::WriteBursts { " in bursts" } else { "" },
            self.sequential_share * 100.0,
            if self.has_hot_set { ", with a hot set" } else { "" },
        )
    }
}

pub(super) struct Generator {
    mix: &'static Mix,
    random: Xoshiro256PlusPlus,
    now_ns: f64,
    duration_ns: f64,
    span_bytes: u64,
    /// Where the last read and the last write ended, in units of their size.
    next_slots: [u64; 2],
}

impl Generator {
    pub(super) fn new(
        mix: &'static Mix,
        seed: u64,
        duration_ns: f64,
        span_bytes: u64,
    ) -> Result<Self, Error> {
        let requests = duration_ns / SECOND_NS as f64 * mix.requests_per_s;
        if !(f64::MIN_POSITIVE..=MAX_REQUESTS).contains(&requests) {
            return Err(Error::invalid(format!(
                "at this duration and rate {PREFIX}{} would hold {requests:.0} requests; it must \
                 hold from 1 to {MAX_REQUESTS}",
                mix.name
            )));
        }
        let random = Xoshiro256PlusPlus::seed_from_u64(seed);
        Ok(Self { mix, random, now_ns: 0.0, duration_ns, span_bytes, next_slots: [0; 2] })
    }

    pub(super) fn never_end(&mut self) {
        self.duration_ns = f64::INFINITY;
    }

    /// Draws the same numbers whatever the span, so that counts hold for any drive.
    pub(super) fn next(&mut self) -> Option<Record> {
        let mix = self.mix;
        let bursts = mix.arrivals == ArrivalProcess::WriteBursts;
        // Bursts are made by drawing at the peak rate and dropping the writes between them.
        let write_weight = (1.0 - mix.read_share) / if bursts { BURST_SHARE } else { 1.0 };
        let total_weight = mix.read_share + write_weight;
        let mean_gap_ns = SECOND_NS as f64 / (mix.requests_per_s * total_weight);
        while self.now_ns < self.duration_ns {
            let time_ns = self.now_ns;
            let [gap, kind, jump, place]: [f64; 4] = self.random.random();
            self.now_ns += match mix.arrivals {
                ArrivalProcess::Even => mean_gap_ns,
                _ => -(1.0 - gap).ln() * mean_gap_ns,
            };
            let (operation, kib, next_slot) = if kind * total_weight < mix.read_share {
                (Operation::Read, mix.read_kib, &mut self.next_slots[0])
            } else if bursts && (time_ns / SECOND_NS as f64).fract() >= BURST_SHARE {
                continue;
            } else {
                (Operation::Write, mix.write_kib, &mut self.next_slots[1])
            };
            let length_bytes = kib * 1024;
            let slots = (self.span_bytes / length_bytes).max(1);
            let slot = if jump < mix.sequential_share {
                *next_slot
            } else {
                (mix.landing(place) * slots as f64) as u64
            };
            *next_slot = slot % slots + 1;
            let offset_bytes = slot % slots * length_bytes;
            let time_ns = time_ns.round() as u128;
            return Some(Record { time_ns, device: 0, operation, offset_bytes, length_bytes });
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::trace::TraceSource;

    #[test]
    fn nine_requests_in_ten_go_to_a_hot_set_if_there_is_one() {
        let hot_share = |name| {
            let mut trace = Generator::new(find(name).unwrap(), 1, 20e9, 100 << 30).unwrap();
            let offsets: Vec<_> =
                std::iter::from_fn(|| trace.next()).map(|r| r.offset_bytes).collect();
            assert!(offsets.iter().any(|&offset| offset > 99 << 30));
            offsets.iter().filter(|&&offset| offset < 4 << 30).count() as f64 / offsets.len() as f64
        };
        assert!((0.89..0.91).contains(&hot_share("das-as")));
        assert!(hot_share("web-search") < 0.05);
    }

    #[test]
    fn every_mix_follows_its_seed_and_fills_its_duration() {
        for name in MIXES.iter().map(|mix| format!("{PREFIX}{}", mix.name)) {
            let source = TraceSource::new(&name).duration(Duration::from_millis(500));
            let [first, again, other] = [1, 1, 2].map(|seed| {
                let trace = source.clone().rate_scale(2.0).seed(seed).open().unwrap();
                assert!(trace.is_synthetic() && trace.description().starts_with("synthetic "));
                let mut requests = trace.requests(10_000 * 4096, 4096).unwrap();
                let played: Vec<_> = requests.by_ref().map(Result::unwrap).collect();
                assert_eq!(requests.notes(), ["Request rate scaled by 2."]);
                assert_eq!(played.len() as u64, trace.counts().requests);
                played
            });
            assert!((400_000_000..=500_000_000).contains(&first.last().unwrap().at_ns), "{name}");
            assert!(first == again && first != other, "{name}");
        }
    }
}

//! What the unit tests share.

use std::ops::RangeInclusive;

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::{Error, Properties, Workload};

pub(crate) fn seeded_cases(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), ..Config::default() }
}

/// `original` with a few bytes replaced, inserted or removed.
pub(crate) fn mutated(original: Vec<u8>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), 0..4_u8, b'0'..=b'9', Just(b'\\'), Just(b'\n')];
    prop::collection::vec((any::<Index>(), byte, 0..3), 1..5).prop_map(move |changes| {
        let mut bytes = original.clone();
        for (place, byte, kind) in changes {
            let at = place.index(bytes.len());
            match kind {
                0 => bytes[at] = byte,
                1 => bytes.insert(at, byte),
                _ => drop(bytes.remove(at)),
            }
        }
        bytes
    })
}

pub(crate) fn random() -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(1)
}

/// The workload of a file `w` that has one line for each word of `properties`.
pub(crate) fn workload(properties: &str) -> Result<Workload, Error> {
    Workload::new(&Properties::parse(&properties.replace(' ', "\n"), "w".as_ref()))
}

/// A sample of a distribution. Its checks allow four standard errors.
pub(crate) struct Draws(Vec<u64>);

impl Draws {
    const COUNT: f64 = 400_000.0;

    pub(crate) fn new(draw: impl FnMut() -> u64) -> Self {
        Self(std::iter::repeat_with(draw).take(Self::COUNT as usize).collect())
    }

    pub(crate) fn bounds(&self) -> (u64, u64) {
        (*self.0.iter().min().unwrap(), *self.0.iter().max().unwrap())
    }

    #[track_caller]
    pub(crate) fn assert_shares(&self, expected: &[(RangeInclusive<u64>, f64)]) {
        for (range, share) in expected {
            let found = self.0.iter().filter(|draw| range.contains(draw)).count() as f64;
            let error = (share * (1.0 - share) / Self::COUNT).sqrt();
            assert!((found / Self::COUNT - share).abs() <= 4.0 * error, "{range:?}: {found}");
        }
    }

    #[track_caller]
    pub(crate) fn assert_mean(&self, expected: f64) {
        let mean = self.0.iter().sum::<u64>() as f64 / Self::COUNT;
        let squares: f64 = self.0.iter().map(|&draw| (draw as f64 - mean).powi(2)).sum();
        assert!((mean - expected).abs() <= 4.0 * squares.sqrt() / Self::COUNT, "{mean}");
    }
}

//! The YCSB core workload and a driver for many tenants.

mod text;

pub use text::{TextError, decode_text, text_reader};

#[cfg(test)]
fn seeded_cases(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, ..Default::default() }
}

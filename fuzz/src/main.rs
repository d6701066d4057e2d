//! Feeds the decoders with stores whose checksums are right and whose content is not.
//!
//! `FUZZ_TARGET` names the part that an input replaces. Any error is a fair answer. A panic, a
//! hang or a huge allocation is a finding.
#![no_main]

mod exercise;
mod image;
mod items;
mod limits;
mod medium;
mod samples;

use std::path::Path;
use std::sync::LazyLock;

use flashblox_kv::flashblox::Runtime;

use crate::items::{Item, Part};
use crate::medium::Medium;
use crate::samples::Sample;

enum Target {
    Image,
    Store(Part, Vec<Sample>),
}

static TARGET: LazyLock<Target> = LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
    Ok("image") => Target::Image,
    Ok("log") => Target::Store(Part::Log, samples::all()),
    Ok("manifest") => Target::Store(Part::Manifest, samples::all()),
    Ok("table") => Target::Store(Part::Tables, samples::all()),
    _ => panic!("FUZZ_TARGET must be image, log, manifest or table"),
});

libfuzzer_sys::fuzz_target!(init: start(), |input: &[u8]| {
    limits::begin_input();
    match &*TARGET {
        Target::Image => image::fuzz(input),
        Target::Store(part, samples) => fuzz_store(*part, samples, input),
    }
});

fn start() {
    let seeds = match &*TARGET {
        Target::Image => image::seeds(),
        Target::Store(part, samples) => samples::seeds(samples, *part),
    };
    if let Some(corpus) = std::env::var_os("FUZZ_CORPUS") {
        for (number, seed) in seeds.iter().enumerate() {
            std::fs::write(Path::new(&corpus).join(format!("seed-{number}")), seed).unwrap();
        }
    }
    limits::set(std::env::var("FUZZ_CPU_SECONDS").ok().map(|seconds| seconds.parse().unwrap()));
}

/// The first byte chooses a sample and what is done with it. The rest is laid over the sample.
fn fuzz_store(part: Part, samples: &[Sample], input: &[u8]) {
    let Some((&choice, input)) = input.split_first() else { return };
    let sample = &samples[usize::from(choice & 0xf) % samples.len()];
    let run = |runtime: Runtime| {
        let mut medium = Medium::new(&runtime, sample.version);
        sample.items.iter().for_each(|item| medium.put(item));
        Item::decode_all(input, part).for_each(|item| medium.put(&item));
        exercise::store(medium.finish(), choice >> 4);
    };
    Runtime::simulate(run).expect("the store hangs");
}

//! The long crash campaign: `crash-campaign [CRASHES [SEED]]`.
//!
//! Each batch takes a new random history and the next kind of fault. A trial crashes the history,
//! mostly crashes the recovery too, checks, writes on, and does all that again. It counts as one.
//! Every other batch runs under the map. Every fourth also crashes an upgrade from format version 1.

use std::error::Error;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use flashblox_kv::crash::Fault;
use flashblox_tests::history;
use flashblox_tests::upgrade::Upgrade;

const BATCH: u64 = 50;

/// A drive has no map, so it takes its turns among the others.
const MAPPED_FAULTS: [Fault; 3] = [Fault::HostPowerCut, Fault::ProcessKill, Fault::HostError];

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let (crashes, first_seed) = match numbers.as_deref() {
        Ok([]) => (200_000, 0),
        Ok(&[crashes]) => (crashes, 0),
        Ok(&[crashes, seed]) => (crashes, seed),
        _ => {
            eprintln!("usage: crash-campaign [CRASHES [SEED]]");
            return ExitCode::from(2);
        }
    };
    let (next_batch, passed, failed) =
        (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let (mapped, upgrades, start) = (AtomicU64::new(0), AtomicU64::new(0), Instant::now());
    let work = || {
        while let batch = next_batch.fetch_add(1, Relaxed)
            && batch < crashes.div_ceil(BATCH)
            && !failed.load(Relaxed)
        {
            let (seed, size) = (first_seed.wrapping_add(batch), BATCH.min(crashes - batch * BATCH));
            if let Err(failure) = run_batch(seed, size).and_then(|()| crash_an_upgrade(seed)) {
                eprintln!("{failure}\n  or with: crash-campaign {size} {seed}");
                failed.store(true, Relaxed);
                continue;
            }
            upgrades.fetch_add(has_upgrade(seed).into(), Relaxed);
            mapped.fetch_add(if is_mapped(seed) { size } else { 0 }, Relaxed);
            if (passed.fetch_add(size, Relaxed) + size).is_multiple_of(100 * BATCH) {
                eprintln!("{} of {crashes}", passed.load(Relaxed));
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    let (passed, mapped) = (passed.into_inner(), mapped.into_inner());
    println!("{passed} crashes passed in {:.0?}, {mapped} of them under the map", start.elapsed());
    println!("and {} in an upgrade", upgrades.into_inner());
    if failed.into_inner() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

fn is_mapped(seed: u64) -> bool {
    seed.is_multiple_of(2)
}

fn run_batch(seed: u64, crashes: u64) -> Result<(), Box<dyn Error>> {
    // The periods share no factor, so every fault meets every length, with and without the rest.
    let (faults, turn) = (if is_mapped(seed) { &MAPPED_FAULTS[..] } else { Fault::ALL }, seed / 2);
    let fault = faults[(turn % faults.len() as u64) as usize];
    let commits = [20, 100, 200, 400][(turn % 4) as usize];
    let store = history::store().memory_map(is_mapped(seed));
    let test = history::crash_test(fault, seed, commits).store(store).rounds(2);
    Ok(test.crash_during_recovery(turn % 7 >= 2).crash_randomly(seed, crashes)?)
}

fn has_upgrade(seed: u64) -> bool {
    seed.is_multiple_of(4)
}

fn crash_an_upgrade(seed: u64) -> Result<(), Box<dyn Error>> {
    if !has_upgrade(seed) {
        return Ok(());
    }
    let upgrade = Upgrade::new()?;
    let operation = (seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) % upgrade.operations()?;
    let outcome = upgrade.crash_at(operation, seed);
    outcome.map_err(|error| format!("an upgrade cut at operation {operation}: {error}").into())
}

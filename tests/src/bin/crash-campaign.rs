//! The long crash campaign: `crash-campaign [CRASHES [SEED]]`.
//!
//! Each batch takes a new random history and the next kind of fault. A trial crashes the history,
//! mostly crashes the recovery too, checks, writes on, and does all that again. It counts as one.

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use flashblox_kv::crash::Fault;
use flashblox_tests::history;

const BATCH: u64 = 50;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|text| text.parse()).collect();
    let (crashes, first_seed) = match numbers.as_deref() {
        Ok([]) => (100_000, 0),
        Ok(&[crashes]) => (crashes, 0),
        Ok(&[crashes, seed]) => (crashes, seed),
        _ => {
            eprintln!("usage: crash-campaign [CRASHES [SEED]]");
            return ExitCode::from(2);
        }
    };
    let (next_batch, passed, failed) =
        (AtomicU64::new(0), AtomicU64::new(0), AtomicBool::new(false));
    let start = Instant::now();
    let work = || {
        while let batch = next_batch.fetch_add(1, Relaxed)
            && batch < crashes.div_ceil(BATCH)
            && !failed.load(Relaxed)
        {
            let (seed, size) = (first_seed.wrapping_add(batch), BATCH.min(crashes - batch * BATCH));
            if let Err(failure) = run_batch(seed, size) {
                eprintln!("{failure}\n  or with: crash-campaign {size} {seed}");
                failed.store(true, Relaxed);
            } else if (passed.fetch_add(size, Relaxed) + size).is_multiple_of(100 * BATCH) {
                eprintln!("{} of {crashes}", passed.load(Relaxed));
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    println!("{} crashes passed in {:.0?}", passed.into_inner(), start.elapsed());
    if failed.into_inner() { ExitCode::FAILURE } else { ExitCode::SUCCESS }
}

fn run_batch(seed: u64, crashes: u64) -> Result<(), flashblox_kv::crash::Failure> {
    let fault = Fault::ALL[(seed % Fault::ALL.len() as u64) as usize];
    let commits = [20, 100, 200, 400][(seed % 4) as usize];
    let test = history::crash_test(fault, seed, commits).rounds(2);
    test.crash_during_recovery(!seed.is_multiple_of(3)).crash_randomly(seed, crashes)
}

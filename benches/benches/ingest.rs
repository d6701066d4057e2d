//! Loading sorted records with `ingest`, against inserting them and settling.
//!
//! The arguments are the number of records and the bytes in a value: by default ten million and 32.
#![expect(clippy::unwrap_used)]

use std::time::Instant;

use flashblox_benches::scatter;
use flashblox_kv::Db;

/// The two ways take turns, so that a drift in the host's speed meets both alike.
const ROUNDS: usize = 5;

/// The seconds until a new store has all records durable and no work due, and its bytes written for
/// each byte loaded.
fn measure(records: u64, load: impl Fn(&Db)) -> (f64, f64) {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("store.blox")).unwrap();
    let start = Instant::now();
    load(&db);
    db.settle().unwrap();
    let seconds = start.elapsed().as_secs_f64();
    assert_eq!(db.iter().keys().map(Result::unwrap).count() as u64, records);
    (seconds, db.stats().write_amplification().unwrap())
}

fn main() {
    let mut numbers = std::env::args().filter_map(|argument| argument.parse::<u64>().ok());
    let records = numbers.next().unwrap_or(10_000_000);
    let value_bytes = numbers.next().unwrap_or(32) as usize;
    let noise = Vec::from_iter((0..value_bytes as u64 + 4096).map(|index| scatter(index) as u8));
    let pairs = || {
        let value = |number: u64| &noise[number as usize % 4096..][..value_bytes];
        (0..records).map(move |number| (u128::from(number).to_be_bytes(), value(number)))
    };

    println!("{records} records in key order, with 16-byte keys and {value_bytes}-byte values");
    let mut ratios = [(); ROUNDS].map(|()| {
        let insert = |db: &Db| pairs().for_each(|(key, value)| db.insert(key, value).unwrap());
        let (insert_s, insert_writes) = measure(records, insert);
        let (ingest_s, ingest_writes) = measure(records, |db| db.ingest(pairs()).unwrap());
        println!(
            "  insert {insert_s:.2} s, {insert_writes:.2} bytes written for each; \
             ingest {ingest_s:.2} s, {ingest_writes:.2}"
        );
        insert_s / ingest_s
    });
    ratios.sort_by(f64::total_cmp);
    let [lowest, .., highest] = ratios;
    let median = ratios[ROUNDS / 2];
    println!("ingest is {median:.1} times as fast (median; {lowest:.1} to {highest:.1})");
}

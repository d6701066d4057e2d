//! Runs the same workloads on each store and prints a Markdown table for each set. Linux only.
//!
//! Arguments name the sets and the stores to run. The default is all stores, and all sets but
//! `beyond-memory`, which takes nearly all of the machine's memory. The first store is the one compared.

mod c_stores;
mod figures;
mod host;
mod lmdb;
mod stores;

use std::path::Path;
use std::time::{Duration, Instant};

use figures::Figures;
use flashblox_kv::flashblox::Runtime;
use flashblox_ycsb::{Measurements, Operation, Properties, Store, Tenant, Workload};
use host::settled_write_bytes;
use stores::{Result, Shared};

const RECORDS: u64 = 1_000_000;
const VALUE_BYTES: usize = 1000;
const SMALL_RECORDS: u64 = 2_000_000;
const RUN_TIME: Duration = Duration::from_secs(2);

/// The store of `beyond-memory` is twice the memory that is left to it.
const MEMORY_LEFT_BYTES: u64 = 2500 << 20;

type Set = fn(&str, &Path, &mut Figures) -> Result<()>;

const SETS: [(&str, Set); 5] = [
    ("churn", churn),
    ("ycsb", |name, folder, figures| ycsb(name, folder, RECORDS, figures)),
    ("small", small),
    ("sync", synced),
    ("beyond-memory", beyond_memory),
];

fn ycsb(name: &str, folder: &Path, records: u64, figures: &mut Figures) -> Result<()> {
    let store = stores::open(name, folder)?;
    let runtime = Runtime::native();
    let workload = |letter| -> Result<Workload> {
        let mut properties = Properties::builtin(letter).ok_or("no such workload")?;
        properties.set("recordcount", records).set("operationcount", RECORDS);
        Ok(Workload::new(&properties)?)
    };
    let sound = |measured: Measurements| match measured.first_failure() {
        Some(failure) => Err(failure.to_string()),
        None => Ok(measured),
    };
    let bytes_before = settled_write_bytes()?;
    let loaded = sound(Tenant::new("load", workload("a")?, store.clone()).load(&runtime)?)?;
    figures.rate("YCSB load", loaded.ops_per_s());
    figures.tail("YCSB load", &loaded, Operation::Insert);
    let loaded_bytes = records * workload("a")?.max_record_bytes();
    figures.cost(
        "bytes written per byte loaded".into(),
        (settled_write_bytes()? - bytes_before) as f64 / loaded_bytes as f64,
    );

    // D and E add records, so they come last.
    for letter in ["a", "b", "c", "f", "d", "e"] {
        let name = format!("YCSB {}", letter.to_uppercase());
        let tenant = Tenant::new(letter, workload(letter)?, store.clone());
        let measured = sound(tenant.duration(RUN_TIME).run(&runtime)?)?;
        figures.rate(&name, measured.ops_per_s());
        if letter == "a" {
            figures.tail(&name, &measured, Operation::Update);
        }
        settled_write_bytes()?;
    }
    Ok(())
}

fn beyond_memory(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    ycsb(name, folder, 2 * MEMORY_LEFT_BYTES / VALUE_BYTES as u64, figures)
}

/// Sixteen hexadecimal digits, scattered over the key space.
fn key(number: u64) -> [u8; 16] {
    let scattered = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    std::array::from_fn(|digit| b"0123456789abcdef"[(scattered >> (60 - 4 * digit)) as usize & 15])
}

/// A number below `limit` that looks random.
fn draw(number: u64, limit: u64) -> u64 {
    let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    (mix(mix(number)) >> 32) % limit
}

/// Operations a second, over `count` of them or until `limit` has passed.
fn rate(
    threads: u64,
    count: u64,
    limit: Duration,
    operation: impl Fn(u64) -> Result<()> + Sync,
) -> Result<f64> {
    let start = Instant::now();
    let client = |first: u64| {
        let numbers = (first..count).step_by(threads as usize).enumerate();
        let mut in_time = numbers.take_while(|(done, _)| done % 16 != 0 || start.elapsed() < limit);
        in_time.try_fold(0, |done: u64, (_, number)| operation(number).map(|()| done + 1))
    };
    let done: Result<u64> = std::thread::scope(|scope| {
        let clients: Vec<_> =
            (0..threads).map(|first| scope.spawn(move || client(first))).collect();
        clients.into_iter().map(|client| client.join().map_err(|_| "a client panicked")?).sum()
    });
    Ok(done? as f64 / start.elapsed().as_secs_f64())
}

fn read(store: &Shared, number: u64, is_there: bool) -> Result<()> {
    let is_right = store.read(&key(number), &mut Vec::new())? == is_there;
    if is_right { Ok(()) } else { Err(format!("record {number}: wrong answer").into()) }
}

/// Copies up to `rows` values from a record on, and gives how many there were.
fn scan(store: &Shared, number: u64, rows: u64) -> Result<u64> {
    let (mut copy, mut count) = ([0; VALUE_BYTES], 0);
    store.scan(&key(number), rows as usize, &mut |value| {
        std::hint::black_box(&mut copy)[..value.len()].copy_from_slice(value);
        count += 1;
    })?;
    if count > 0 { Ok(count) } else { Err(format!("record {number}: a scan misses it").into()) }
}

/// A scan of 1 to 100 rows.
fn seek(store: &Shared, number: u64, records: u64) -> Result<()> {
    scan(store, draw(number, records), 1 + draw(!number, 100)).map(drop)
}

/// Loads the store, reads it cold, and overwrites all of it three times over.
fn churn(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    let value: Vec<u8> = (0..VALUE_BYTES as u64).map(|place| draw(place, 256) as u8).collect();
    let mut store = stores::open(name, folder)?;
    rate(1, RECORDS, Duration::MAX, |number| store.write(&key(number), &value))?;
    for (row, count, is_seek) in [("cold read", 2000, false), ("cold seek", 200, true)] {
        drop(store);
        settled_write_bytes()?;
        host::drop_from_page_cache(folder)?;
        store = stores::open(name, folder)?;
        let operation = |number| match is_seek {
            true => seek(&store, number, RECORDS),
            false => read(&store, draw(number, RECORDS), true),
        };
        figures.rate(row, rate(1, count, RUN_TIME, operation)?);
    }
    scan(&store, 0, RECORDS)?;

    let bytes_before = settled_write_bytes()?;
    let overwrite = |number| store.write(&key(draw(number, RECORDS)), &value);
    figures.rate("sustained overwrites", rate(1, 3 * RECORDS, Duration::MAX, overwrite)?);
    let (written_bytes, user_bytes) =
        (settled_write_bytes()? - bytes_before, 3 * RECORDS * (16 + VALUE_BYTES as u64));
    figures.cost(
        "bytes written per byte overwritten".into(),
        written_bytes as f64 / user_bytes as f64,
    );
    let read_again = |number| read(&store, draw(number, RECORDS), true);
    figures.rate("read after that", rate(1, u64::MAX, RUN_TIME, read_again)?);
    Ok(())
}

fn small(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    let store = stores::open(name, folder)?;
    let fill = |number| store.write(&key(number), &[7; 100]);
    figures.rate("small fill", rate(1, SMALL_RECORDS, Duration::MAX, fill)?);
    settled_write_bytes()?;
    for (row, first) in [("small read", 0), ("small, missing key", SMALL_RECORDS)] {
        let read = |number| read(&store, first + draw(number, SMALL_RECORDS), first == 0);
        figures.rate(row, rate(1, u64::MAX, RUN_TIME, read)?);
    }
    let seek = |number| seek(&store, number, SMALL_RECORDS);
    figures.rate("small seek", rate(1, u64::MAX, RUN_TIME, seek)?);
    let (start, mut rows) = (Instant::now(), 0);
    for number in (0..).take_while(|_| start.elapsed() < RUN_TIME) {
        rows += scan(&store, draw(number, SMALL_RECORDS), 100_000)?;
    }
    figures.rate("small scan, rows", rows as f64 / start.elapsed().as_secs_f64());
    Ok(())
}

fn synced(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    let store = stores::open(name, folder)?;
    for (name, threads) in [("synced write", 1), ("synced write, 8 threads", 8)] {
        let write = |number| store.0.write_durably(&key(threads << 32 | number), &[7; VALUE_BYTES]);
        figures.rate(name, rate(threads, u64::MAX, RUN_TIME, write)?);
    }
    Ok(())
}

fn main() -> Result<()> {
    let is_set = |argument: &String| SETS.iter().any(|(name, _)| name == argument);
    let (sets, mut names): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(is_set);
    if names.is_empty() {
        names = stores::NAMES.map(String::from).into();
    }
    for (set, run) in SETS {
        let is_beyond_memory = set == "beyond-memory";
        if !sets.iter().any(|it| it == set) && (is_beyond_memory || !sets.is_empty()) {
            continue;
        }
        let _occupied =
            is_beyond_memory.then(|| host::occupy_memory(MEMORY_LEFT_BYTES)).transpose()?;
        // The host's speed drifts, so the stores take each set one right after another.
        let mut columns: Vec<_> = names.iter().map(|_| Figures::default()).collect();
        for (name, figures) in names.iter().zip(&mut columns) {
            eprintln!("running {set} on {name}");
            settled_write_bytes()?;
            run(name, tempfile::tempdir()?.path(), figures)?;
        }
        println!("\n{set}:\n");
        figures::print_table(&names, &columns);
    }
    Ok(())
}

//! Runs the same workloads on each store and prints a Markdown table. Linux only.
//!
//! Arguments name the stores to run; the default is all. The first is the one compared.

mod c_stores;
mod stores;

use std::path::Path;
use std::time::{Duration, Instant};

use flashblox_kv::flashblox::Runtime;
use flashblox_ycsb::{Measurements, Operation, Properties, Store, Tenant, Workload};
use stores::Result;

const YCSB_RECORDS: u64 = 1_000_000;
const SMALL_RECORDS: u64 = 2_000_000;
const RUN_TIME: Duration = Duration::from_secs(2);
/// Short, because reading warms the cache.
const COLD_RUN_TIME: Duration = Duration::from_millis(500);

struct Figure {
    name: String,
    value: f64,
    more_is_better: bool,
}

#[derive(Default)]
struct Figures(Vec<Figure>);

impl Figures {
    fn rate(&mut self, name: &str, per_second: f64) {
        self.0.push(Figure {
            name: format!("{name}, k/s"),
            value: per_second / 1e3,
            more_is_better: true,
        });
    }

    fn cost(&mut self, name: String, value: f64) {
        self.0.push(Figure { name, value, more_is_better: false });
    }

    fn tail(&mut self, name: &str, measured: &Measurements, operation: Operation) {
        let at_us = |percentile| {
            measured.latency(operation).map_or(0.0, |latency| latency.percentile_us(percentile))
        };
        self.cost(format!("{name}, p99.9 write, µs"), at_us(99.9));
        self.cost(format!("{name}, slowest write, ms"), at_us(100.0) / 1e3);
    }
}

/// Waits until the process has stopped writing, and gives all that it has sent to the disk.
fn settled_write_bytes() -> Result<u64> {
    let mut before = u64::MAX;
    loop {
        std::process::Command::new("sync").status()?;
        let io = std::fs::read_to_string("/proc/self/io")?;
        let field = io.lines().find_map(|line| line.strip_prefix("write_bytes: "));
        let now = field.ok_or("/proc/self/io has no write_bytes")?.parse()?;
        if std::mem::replace(&mut before, now) == now {
            return Ok(now);
        }
        std::thread::sleep(Duration::from_millis(300));
    }
}

fn drop_from_page_cache(path: &Path) -> Result<()> {
    if path.is_dir() {
        return path.read_dir()?.try_for_each(|entry| drop_from_page_cache(&entry?.path()));
    }
    Ok(rustix::fs::fadvise(std::fs::File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?)
}

fn ycsb(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    let store = stores::open(name, folder)?;
    let runtime = Runtime::native();
    let workload = |letter| -> Result<Workload> {
        let mut properties = Properties::builtin(letter).ok_or("no such workload")?;
        properties.set("recordcount", YCSB_RECORDS).set("operationcount", YCSB_RECORDS);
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
    let loaded_bytes = YCSB_RECORDS * workload("a")?.max_record_bytes();
    figures.cost(
        "bytes written per byte loaded".into(),
        (settled_write_bytes()? - bytes_before) as f64 / loaded_bytes as f64,
    );

    // D and E add records, so they come last.
    for letter in ["a", "b", "c", "f", "d", "e"] {
        let name = format!("YCSB {}", letter.to_uppercase());
        let measured = sound(
            Tenant::new(letter, workload(letter)?, store.clone())
                .duration(RUN_TIME)
                .run(&runtime)?,
        )?;
        figures.rate(&name, measured.ops_per_s());
        if letter == "a" {
            figures.tail(&name, &measured, Operation::Update);
        }
        settled_write_bytes()?;
    }

    drop(store);
    settled_write_bytes()?;
    drop_from_page_cache(folder)?;
    let cold = Tenant::new("cold", workload("c")?, stores::open(name, folder)?);
    let measured = sound(cold.duration(COLD_RUN_TIME).run(&runtime)?)?;
    figures.rate("YCSB C, cold page cache", measured.ops_per_s());
    Ok(())
}

/// Sixteen hexadecimal digits, scattered over the key space.
fn small_key(number: u64) -> [u8; 16] {
    let scattered = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    std::array::from_fn(|digit| b"0123456789abcdef"[(scattered >> (60 - 4 * digit)) as usize & 15])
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
        let mut in_time = numbers.take_while(|(done, _)| done % 64 != 0 || start.elapsed() < limit);
        in_time.try_fold(0, |done: u64, (_, number)| operation(number).map(|()| done + 1))
    };
    let done: Result<u64> = std::thread::scope(|scope| {
        let clients: Vec<_> =
            (0..threads).map(|first| scope.spawn(move || client(first))).collect();
        clients.into_iter().map(|client| client.join().map_err(|_| "a client panicked")?).sum()
    });
    Ok(done? as f64 / start.elapsed().as_secs_f64())
}

fn small(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    let store = stores::open(name, folder)?;
    figures.rate(
        "small fill",
        rate(1, SMALL_RECORDS, Duration::MAX, |number| store.write(&small_key(number), &[7; 100]))?,
    );
    settled_write_bytes()?;
    for (name, first) in [("small read", 0), ("small, missing key", SMALL_RECORDS)] {
        let read = |number: u64| {
            let drawn = (number.wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) % SMALL_RECORDS;
            let found = store.read(&small_key(first + drawn), &mut Vec::new())?;
            if found == (first == 0) { Ok(()) } else { Err(format!("{name}: wrong answer").into()) }
        };
        figures.rate(name, rate(1, u64::MAX, RUN_TIME, read)?);
    }
    Ok(())
}

fn synced(name: &str, folder: &Path, figures: &mut Figures) -> Result<()> {
    let store = stores::open(name, folder)?;
    for (name, threads) in [("synced write", 1), ("synced write, 8 threads", 8)] {
        let write = |number| store.0.write_durably(&small_key(threads << 32 | number), &[7; 1000]);
        figures.rate(name, rate(threads, u64::MAX, RUN_TIME, write)?);
    }
    Ok(())
}

fn main() -> Result<()> {
    let mut names: Vec<String> = std::env::args().skip(1).collect();
    if names.is_empty() {
        names = stores::NAMES.map(String::from).into();
    }
    let mut columns: Vec<_> = names.iter().map(|_| Figures::default()).collect();
    // The host's speed drifts, so the stores take each set of workloads one right after another.
    for workloads in [synced, ycsb, small] {
        for (name, figures) in names.iter().zip(&mut columns) {
            eprintln!("running {name}");
            settled_write_bytes()?;
            workloads(name, tempfile::tempdir()?.path(), figures)?;
        }
    }

    println!(
        "| | {} | lead over the best peer |\n|-|{}-:|",
        names.join(" | "),
        "-:|".repeat(names.len())
    );
    for (row, Figure { name, value, more_is_better }) in columns[0].0.iter().enumerate() {
        let values = || columns.iter().map(|column| column.0[row].value);
        let leads =
            values().skip(1).map(|peer| if *more_is_better { value / peer } else { peer / value });
        let cells: Vec<_> = values()
            .map(|value| {
                format!("{value:.*}", if value < 2.0 { 2 } else { usize::from(value < 100.0) })
            })
            .collect();
        let lead = leads.fold(f64::NAN, f64::min);
        println!("| {name} | {} | {lead:.*}× |", cells.join(" | "), 1 + usize::from(lead < 1.0));
    }
    Ok(())
}

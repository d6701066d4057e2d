//! How the store behaves as it grows: time, memory, threads, opening, queues and space. Linux only.
//!
//! Arguments choose among the parts `small`, `large`, `queue`, `space` and `steady`; the default is all.
#![expect(clippy::unwrap_used)]

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use flashblox_benches::{scatter, scattered_key};
use flashblox_kv::Db;

const OPERATIONS: u64 = 1_000_000;

/// One thread and two take turns this often, so that a drift in the host's speed meets both alike.
const ROUNDS: u64 = 5;

/// Thousands of operations a second.
fn rate(threads: u64, count: u64, operation: impl Fn(u64) + Sync) -> f64 {
    let (start, operation) = (Instant::now(), &operation);
    std::thread::scope(|scope| {
        for first in 0..threads {
            scope.spawn(move || (first..count).step_by(threads as usize).for_each(operation));
        }
    });
    count as f64 / start.elapsed().as_secs_f64() / 1e3
}

/// Prints the rate of one thread, and of two over that. `run` takes the threads and a fresh number.
fn compare_threads(name: &str, run: impl Fn(u64, u64) -> f64) {
    let mut seconds_per_thousand = [0.0; 2];
    for (turn, threads) in (1..=2 * ROUNDS).zip([1, 2, 2, 1].into_iter().cycle()) {
        seconds_per_thousand[threads as usize - 1] += 1.0 / run(threads, turn << 40);
    }
    let [one, two] = seconds_per_thousand.map(|seconds| ROUNDS as f64 / seconds);
    println!("  {name}: {one:.0} k/s, two threads {:.2} times that", two / one);
}

/// Runs `work`, and gives the most that `gauge` showed meanwhile.
fn peak(gauge: impl Fn() -> u64 + Sync, work: impl FnOnce()) -> u64 {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let readings = std::iter::repeat_with(&gauge)
            .inspect(|_| std::thread::sleep(Duration::from_millis(10)));
        let watcher = scope.spawn(|| readings.take_while(|_| !is_done.load(Relaxed)).max());
        work();
        is_done.store(true, Relaxed);
        watcher.join().unwrap().unwrap_or(0)
    })
}

fn heap_mib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() >> 10
}

/// Opens the store and reads a key, and gives the milliseconds that took.
fn timed_open(path: &Path) -> (Db, f64) {
    let start = Instant::now();
    let db = Db::open(path).unwrap();
    assert!(db.get(scattered_key(0)).unwrap().is_some());
    (db, start.elapsed().as_secs_f64() * 1e3)
}

fn this_program() -> Command {
    Command::new(std::env::current_exe().unwrap())
}

/// The child process: writes flat out until it is killed.
fn write_until_killed(path: &str, value_bytes: usize) {
    let (db, value) = (Db::open(path).unwrap(), vec![7; value_bytes]);
    for number in 0.. {
        db.insert(scattered_key(number), &value).unwrap();
        if number == 600_000 {
            println!("under way");
        }
    }
}

fn kill_a_writer(path: &Path, value_bytes: usize) {
    let mut command = this_program();
    command.arg("--write").arg(path).arg(value_bytes.to_string()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    BufReader::new(child.stdout.as_mut().unwrap()).lines().next();
    child.kill().unwrap();
    child.wait().unwrap();
}

fn drop_from_page_cache(path: &Path) {
    let file = std::fs::File::open(path).unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

fn grow(records: u64, value_bytes: usize) {
    let folder = tempfile::tempdir().unwrap();
    let (path, value) = (folder.path().join("store.blox"), vec![7; value_bytes]);
    let read = |db: &Db, number| {
        assert!(db.get(scattered_key(scatter(number) % records)).unwrap().is_some())
    };
    println!("{records} records of {value_bytes} bytes");
    let heap_mib = peak(heap_mib, || {
        let db = Db::open(&path).unwrap();
        let write = |number| db.insert(scattered_key(number), &value).unwrap();
        println!("  load: {:.0} k/s", rate(1, records, write));
        db.settle().unwrap();
        rate(1, 2 * OPERATIONS, |number| read(&db, number));
        compare_threads("read", |threads, first| {
            rate(threads, OPERATIONS, |number| read(&db, first + number))
        });
        println!(
            "  levels: {}, written per byte: {:.2}",
            db.stats().levels.len(),
            db.stats().write_amplification().unwrap()
        );
        compare_threads("write", |threads, first| {
            db.settle().unwrap();
            rate(threads, OPERATIONS / 4, |number| write(first + number))
        });
    });
    println!("  peak heap: {heap_mib} MiB");
    let mut clean_ms = [(); 3].map(|()| timed_open(&path).1);
    clean_ms.sort_by(f64::total_cmp);
    let [_, clean_ms, _] = clean_ms;
    drop_from_page_cache(&path);
    let (db, cold_ms) = timed_open(&path);
    let cold_rate = |db: Db| rate(1, 5000, |number| read(&db, number));
    let mapped = cold_rate(db);
    drop_from_page_cache(&path);
    let plain = cold_rate(Db::builder().memory_map(false).open(&path).unwrap());
    println!("  read with a cold page cache: {mapped:.1} k/s, and {plain:.1} without the map");
    kill_a_writer(&path, value_bytes);
    println!(
        "  open: {clean_ms:.1} ms after a close ({cold_ms:.0} ms cold), {:.0} ms after a kill",
        timed_open(&path).1
    );
}

fn queue() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("store.blox")).unwrap();
    let push = |number: u64| db.insert(number.to_be_bytes(), [7; 100]).unwrap();
    (0..100_000).for_each(push);
    let rates = (0..10).map(|round| {
        let pop_and_push = |number| {
            db.remove(db.iter().keys().next().unwrap().unwrap()).unwrap();
            push(100_000 + round * 300_000 + number);
        };
        format!("{:.0}", rate(1, 300_000, pop_and_push))
    });
    println!("queue of 100,000, each 300,000 pops: {} k/s", rates.collect::<Vec<_>>().join(", "));
}

fn space() {
    const RECORDS: u64 = 1_000_000;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store.blox");
    let db = Db::open(&path).unwrap();
    let file_bytes = || path.metadata().map(|file| file.len().max(file.blocks() * 512)).unwrap();
    let write = |number| db.insert(scattered_key(number), [7; 1000]).unwrap();
    rate(1, RECORDS, write);
    let before = db.stats();
    let peak_bytes = peak(file_bytes, || {
        println!(
            "overwrites of 1 GB, five times over: {:.0} k/s",
            rate(1, 5 * RECORDS, |number| write(scatter(number) % RECORDS))
        );
    });
    let written_bytes = db.stats().bytes_written - before.bytes_written;
    println!("  peak file size: {:.2} times the values", peak_bytes as f64 / 1e9);
    println!(
        "  written per byte: {:.2}",
        written_bytes as f64 / (db.stats().user_bytes_written - before.user_bytes_written) as f64
    );
    rate(1, RECORDS, |number| db.remove(scattered_key(number)).unwrap());
    db.compact().unwrap();
    println!(
        "  after removing all and compacting: {:.1} MiB",
        file_bytes() as f64 / f64::from(1 << 20)
    );
}

fn cpu_seconds() -> f64 {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// What an overwrite costs once the store has as much garbage as it will keep.
fn steady_state(records: u64, value_bytes: usize) {
    let folder = tempfile::tempdir().unwrap();
    let (db, value) = (Db::open(folder.path().join("store.blox")).unwrap(), vec![7; value_bytes]);
    let write = |number| db.insert(scattered_key(number), &value).unwrap();
    rate(1, records, write);
    rate(1, records * 3 / 4, |number| write(scatter(number) % records));

    let (before, cpu_before, start) = (db.stats(), cpu_seconds(), Instant::now());
    let (count, mut slowest) = ((records / 4).max(OPERATIONS), Duration::ZERO);
    for number in records..records + count {
        let start = Instant::now();
        write(scatter(number) % records);
        slowest = slowest.max(start.elapsed());
    }
    let (after, data_bytes) = (db.stats(), (records * (16 + value_bytes as u64)) as f64);
    let user_bytes = after.user_bytes_written - before.user_bytes_written;
    println!(
        "{:.0} GB of {value_bytes}-byte values, {} levels: {:.0} k/s, {:.2} bytes written per byte, \
         {:.1} µs of CPU, slowest write {slowest:.0?}, {:.2} times the data",
        data_bytes / 1e9,
        after.levels.len(),
        count as f64 / start.elapsed().as_secs_f64() / 1e3,
        (after.bytes_written - before.bytes_written) as f64 / user_bytes as f64,
        (cpu_seconds() - cpu_before) * 1e6 / count as f64,
        after.used_bytes as f64 / data_bytes,
    );
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match &arguments[..] {
        [flag, path, bytes] if flag == "--write" => {
            return write_until_killed(path, bytes.parse().unwrap());
        }
        [flag, records, bytes] if flag == "--grow" => {
            return grow(records.parse().unwrap(), bytes.parse().unwrap());
        }
        _ => {}
    }
    // `cargo test` runs benchmarks too, but without this flag.
    let is_benchmark = arguments.iter().any(|argument| argument == "--bench");
    let is_wanted = |part: &str| {
        is_benchmark && (arguments.len() == 1 || arguments.iter().any(|argument| argument == part))
    };
    for (part, records, value_bytes) in [("small", 2_000_000, 100), ("large", 1_000_000, 1000)] {
        for records in [records, 10 * records].into_iter().filter(|_| is_wanted(part)) {
            // A process for each size, so that none is charged with what the allocator kept of another.
            let arguments = ["--grow".into(), records.to_string(), value_bytes.to_string()];
            assert!(this_program().args(arguments).status().unwrap().success());
        }
    }
    for records in [1_000_000, 10_000_000].into_iter().filter(|_| is_wanted("steady")) {
        steady_state(records, 1000);
    }
    if is_wanted("queue") {
        queue();
    }
    if is_wanted("space") {
        space();
    }
}

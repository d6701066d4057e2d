//! The longest pause of a thread that only reads the clock. No store's slowest write can be shorter
//! while it keeps the machine as busy.
#![expect(clippy::unwrap_used)]

use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

const RUN_TIME: Duration = Duration::from_secs(3);
const ROUNDS: usize = 5;
const SYNCED_BYTES: usize = 32 << 20;

fn longest_pause(end: Instant) -> Duration {
    let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
    while last < end {
        let now = Instant::now();
        (last, longest) = (now, longest.max(now - last));
    }
    longest
}

fn keep_the_disk_busy(end: Instant) {
    let (file, bytes) = (tempfile::tempfile().unwrap(), vec![7; SYNCED_BYTES]);
    while Instant::now() < end {
        file.write_all_at(&bytes, 0).unwrap();
        file.sync_data().unwrap();
    }
}

fn pause_beside(has_disk_writer: bool, has_busy_core: bool) -> Duration {
    let end = Instant::now() + RUN_TIME;
    std::thread::scope(|scope| {
        if has_disk_writer {
            scope.spawn(|| keep_the_disk_busy(end));
        }
        if has_busy_core {
            scope.spawn(|| longest_pause(end));
        }
        longest_pause(end)
    })
}

fn main() {
    // `cargo test` runs benchmarks too, but without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    for (name, has_disk_writer, has_busy_core) in [
        ("alone", false, false),
        ("beside a thread that writes the disk", true, false),
        ("beside that and a thread that computes", true, true),
    ] {
        let mut pauses = [(); ROUNDS].map(|()| pause_beside(has_disk_writer, has_busy_core));
        pauses.sort();
        println!("{name}: {:.1?} (median of {pauses:.1?})", pauses[ROUNDS / 2]);
    }
}

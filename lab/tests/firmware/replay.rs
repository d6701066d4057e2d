//! Replays, and the faults that users of SSD simulators have met.

use std::fmt::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use flashblox_lab::trace::{Trace, TraceSource};
use flashblox_lab::{Latency, Progress, Replay, Results};

fn synthetic(name: &str, seconds: u64) -> Trace {
    let source = TraceSource::new(format!("synthetic:{name}"));
    source.duration(Duration::from_secs(seconds)).open().unwrap()
}

/// The `ttflash` preset with a 64th of its blocks, and a buffer to match.
fn replay(trace: Trace, modes: &str) -> Replay {
    let settings = [("blocks_per_plane", "64"), ("buffer_mib", "4"), ("gc", modes)];
    let set = |replay: Replay, (field, value)| replay.set(field, value).unwrap();
    settings.into_iter().fold(Replay::new(trace, "ttflash").unwrap(), set)
}

fn run(replay: &Replay) -> Results {
    replay.run(&Progress::silent()).unwrap()
}

fn latency<'a>(results: &'a Results, mode: &str, operation: &str) -> &'a Latency {
    results.run(mode).unwrap().tenants[0].latency(operation).unwrap()
}

#[test]
fn each_technique_cuts_more_of_the_tail() {
    let results = run(&replay(synthetic("web-search", 20), "all"));
    let blocked =
        |mode| results.run(mode).unwrap().drive.figures.number("gc_blocked_reads").unwrap();
    let counts = ["controller", "base", "plane", "gtr", "ttflash"].map(blocked);
    assert!(counts.is_sorted_by(|more, fewer| more > fewer), "{counts:?}");
    let p999_us = |mode| latency(&results, mode, "read").p999_us.unwrap();
    assert!(p999_us("base") > 20.0 * p999_us("none"));
    assert!(p999_us("ttflash") < 1.2 * p999_us("none"));
    assert!(results.runs.iter().all(|run| (run.drive.erases > 20) == (run.label != "none")));
}

#[test]
fn a_seed_gives_the_same_bytes_whatever_else_is_compared() {
    let json = |modes, seed| {
        let results = run(&replay(synthetic("tpc-c", 2), modes).seed(seed));
        serde_json::to_string(results.run("base").unwrap()).unwrap()
    };
    assert_eq!(json("base", 1), json("ttflash,base", 1));
    assert_ne!(json("base", 1), json("base", 2));
}

#[test]
fn ageing_ends_and_shows_its_progress() {
    let stages = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&stages);
    let progress = Progress::new(move |stage, _| seen.lock().unwrap().push(stage.to_owned()));
    replay(synthetic("tpc-c", 3), "base").run(&progress).unwrap();
    let stages = stages.lock().unwrap();
    assert!(stages.iter().take_while(|stage| *stage == "ageing").count() > 10, "{stages:?}");
    assert!(stages.iter().any(|stage| stage == "replaying"));
}

#[test]
fn a_long_trace_that_outruns_the_drive_and_overwrites_it_is_served_whole() {
    let source = TraceSource::new("synthetic:tpc-c").rate_scale(40.0);
    let trace = source.duration(Duration::from_secs(1)).open().unwrap();
    let counts = trace.counts();
    assert!(counts.requests > 70_000);
    let tiny = replay(trace, "none,base,ttflash").set("pages_per_block", "4").unwrap();
    let tiny = tiny.set("dies_per_channel", "1").unwrap();
    assert!(counts.write_bytes > 20 * (8 * 64 * 4 * 4096), "twenty times the flash");
    let results = run(&tiny);
    for mode in ["none", "base", "ttflash"] {
        let served = ["read", "write"].map(|operation| latency(&results, mode, operation).count);
        assert_eq!(served, [counts.reads, counts.writes], "{mode}");
    }
}

#[test]
fn a_trace_that_cannot_be_served_whole_fails_and_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cut.trace");
    std::fs::write(&path, "0 0 0 8 1\n1 0 8 8 0\n2 0 8 8 1\n").unwrap();
    let trace = TraceSource::new(&path).time_unit("ms".parse().unwrap()).open().unwrap();
    std::fs::write(&path, "0 0 0 8 1\n").unwrap();
    let error = replay(trace, "base").run(&Progress::silent()).unwrap_err();
    assert!(error.to_string().contains("the file changed"), "{error}");
}

#[test]
fn a_shrunken_drive_runs_or_names_the_field_that_is_too_small() {
    let shrunk = |field, value| {
        let replay = replay(synthetic("tatp", 1), "base,ttflash").set(field, value)?;
        replay.run(&Progress::silent())
    };
    for (field, least) in [("blocks_per_plane", "8"), ("pages_per_block", "1"), ("channels", "2")] {
        assert!(shrunk(field, least).unwrap().runs[0].tenants[0].ops_per_s > 0.0, "{field}");
    }
    for (field, less) in [("blocks_per_plane", "7"), ("pages_per_block", "0"), ("channels", "1")] {
        assert!(shrunk(field, less).unwrap_err().to_string().starts_with(field));
    }
}

#[test]
fn a_time_unit_is_applied() {
    let folder = tempfile::tempdir().unwrap();
    let (path, mut text) = (folder.path().join("reads.trace"), String::new());
    (0..10).for_each(|index| writeln!(text, "{} 0 0 8 1", index * 100).unwrap());
    std::fs::write(&path, text).unwrap();
    let slowest_us = |unit: &str| {
        let trace = TraceSource::new(&path).time_unit(unit.parse().unwrap()).open().unwrap();
        latency(&run(&replay(trace, "none")), "none", "read").max_us.unwrap()
    };
    // Ten reads of one die take 140 µs each, and the last is due 900 ticks after the first.
    assert_eq!(["ms", "us", "ns"].map(slowest_us), [140.0, 500.0, 1399.1]);
}

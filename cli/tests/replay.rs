//! `blox replay`, from outside the process.

#![allow(clippy::unwrap_used)]

use std::process::{Command, Output};

const TRACE: &str = "0 0 0 8 1\n5 0 8 16 0\n9 0 800 8 1\n";

fn replay(arguments: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("small.trace"), TRACE).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_blox"));
    command.current_dir(&folder).args(["replay", "small.trace", "--set", "blocks_per_plane=16"]);
    command.args(arguments).output().unwrap()
}

#[test]
fn the_json_has_a_run_for_each_mode_and_the_counts_of_the_trace() {
    let output = replay(&["--time-unit", "ms", "--gc", "plane,none", "--seed", "3", "--json"]);
    let json: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&json["seed"], &json["runs"][1]["label"]), (&3.into(), &"none".into()));
    assert_eq!(json["runs"][0]["tenants"][0]["read"]["count"], 2);
    let counts = ["requests", "reads", "writes", "read_bytes", "write_bytes"];
    assert_eq!(counts.map(|name| json["trace"][name].as_u64().unwrap()), [3, 2, 1, 8192, 8192]);
}

#[test]
fn wrong_usage_says_what_would_be_right() {
    for (arguments, expected) in [
        (&[][..], "--time-unit"),
        (&["--time-unit", "ms", "--gc", "quick"], "preemptive"),
        (&["--time-unit", "ms", "--preset", "big"], "ttflash"),
        (&["--time-unit", "ms", "--set", "colour=red"], "victim_live_share"),
        (&["--time-unit", "ms", "--set", "channels=1"], "channels: must be at least 2"),
        (&["--time-unit", "ms", "--duration-s", "1"], "synthetic"),
    ] {
        let output = replay(arguments);
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{message}");
        assert!(message.contains(expected) && output.stdout.is_empty(), "{message}");
    }
}

//! `blox run`, from outside.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::path::Path;
use std::process::Command;

const SCENARIO: &str = r#"
duration_s = 0.1
compare.isolation = ["channel", "die"]

[[tenant]]
name = "=<b>"
workload = "c"
records = 500
target = 2_000
"#;

/// The exit status, stdout and stderr.
fn blox_run(folder: &Path, arguments: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_blox"));
    let output =
        command.current_dir(folder).arg("run").args(arguments.split_whitespace()).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn a_listed_scenario_prints_a_file_that_reads_back() {
    let folder = tempfile::tempdir().unwrap();
    let (status, list, _) = blox_run(folder.path(), "");
    assert!(status == 0 && list.starts_with("noisy-neighbor "), "{list}");
    let printed = blox_run(folder.path(), "noisy-neighbor --print").1;
    fs::write(folder.path().join("mine.toml"), &printed).unwrap();
    assert_eq!(blox_run(folder.path(), "mine.toml --print"), (0, printed, String::new()));
}

#[test]
fn json_goes_to_stdout_and_exports_to_their_files() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("s.toml"), SCENARIO).unwrap();
    let (status, json, _) =
        blox_run(folder.path(), "s.toml --seed 3 --json --report r.html --csv r.csv --hdr r.hlog");
    let results: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert!(status == 0 && results["seed"] == 3 && results["runs"][1]["label"] == "die");
    assert_eq!(results["runs"][0]["tenants"][0]["read"]["count"], 200);
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(read("r.html").contains("=&lt;b&gt;") && !read("r.html").contains("<b>"));
    assert!(read("r.csv").contains("\ndie,'=<b>,read,200,"));
    assert!(read("r.hlog").contains("Tag=die/=<b>/read,"));
}

#[test]
fn mistakes_fail_before_the_run_with_the_right_status() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("bad.toml"), SCENARIO.replace("target", "targte")).unwrap();
    for (arguments, right_status, message) in [
        ("bad.toml", 1, "bad.toml, line 9: unknown key `targte`"),
        ("missing.toml", 1, "missing.toml: "),
        ("noisy-neighbor --report nowhere/r.html", 1, "there is no folder nowhere"),
        ("noisy-neighbor --seeds 0", 2, "from 1 to 100"),
        ("noisy-neighbor --scale 1000", 2, "the limit is"),
        ("--report r.html", 2, "name a scenario"),
    ] {
        let (status, stdout, stderr) = blox_run(folder.path(), arguments);
        assert!(
            status == right_status && stdout.is_empty() && stderr.contains(message),
            "{arguments}: {stderr}"
        );
    }
}

//! What all experiments have in common.

use super::*;

const UFLIP: &str = "uflip --set pages_per_block=4";

#[test]
fn each_takes_the_same_options_and_names_its_csv_columns_as_its_json_does() {
    let folder = Folder::new();
    folder.write("s.toml", "duration_s = 0.01\n[[tenant]]\nrecords = 100");
    for (command, path, column) in [
        ("run s.toml", "/tenants/0/read/count", "count"),
        (
            "replay synthetic:tatp --duration-s 0.1 --set blocks_per_plane=16",
            "/tenants/0/read/p50_us",
            "p50_us",
        ),
        (UFLIP, "/mb_per_s", "mb_per_s"),
        ("lifetime --policy none", "/share_of_ideal", "share_of_ideal"),
        ("ycsb load -P a --db db", "/tenants/0/insert/mean_us", "mean_us"),
    ] {
        let json = folder.json(&format!("{command} --seed 5 --json --report r.html --csv r.csv"));
        assert!(json["seed"] == 5 && folder.read("r.html").contains("<svg"), "{command}");
        let (run, csv) = (&json["runs"][0], folder.read("r.csv"));
        let mut rows = csv.lines().map(|line| line.split(','));
        let first: Vec<_> = rows.next().unwrap().zip(rows.next().unwrap()).collect();
        assert_eq!(first[0], ("label", run["label"].as_str().unwrap()));
        let (_, cell) = first.iter().find(|(name, _)| *name == column).unwrap();
        assert_eq!(cell.parse().ok(), run.pointer(path).unwrap().as_f64(), "{command}");
    }
}

#[test]
fn the_papers_figures_come_with_its_preset_however_that_is_typed() {
    let json = Folder::new().json(&format!("{UFLIP} --preset DFC --json"));
    assert_eq!(json["runs"][0]["paper_mb_per_s"], 16.0);
}

#[test]
fn an_impossible_setting_is_wrong_usage() {
    let folder = Folder::new();
    folder.fails(2, "uflip --set sector_bytes=256", "sector_bytes");
    folder.fails(2, "uflip --set channels=512", "at most 1024 dies");
    folder.fails(2, "lifetime --killers 17", "from 1 to 16");
    folder.fails(2, "lifetime --hdr log", "no latencies");
}

#[test]
fn results_never_overwrite_the_input() {
    let folder = Folder::new();
    folder.write("s.toml", "[[tenant]]");
    folder.write("t.csv", "3,R,0,4096,1\n");
    folder.succeeds("put db key value");
    for command in [
        "run s.toml --report s.toml",
        "replay t.csv --csv ./t.csv",
        "ycsb load -P a --db db --hdr db",
        "ycsb load -P a --db new -p exportfile=./new",
    ] {
        folder.fails(2, command, "would overwrite");
    }
    assert_eq!(folder.succeeds("get db key"), "value\n");
}

#[cfg(target_os = "linux")]
#[test]
fn a_closed_pipe_hides_no_other_failure() {
    let folder = Folder::new();
    folder.succeeds("put db unrelated key");
    for (arguments, status) in [
        (format!("{UFLIP} --csv r.csv"), 0),
        (format!("{UFLIP} --report r.html --csv /dev/full"), 1),
        ("ycsb run -P c --db db".to_owned(), 1),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = folder.command(&arguments).stdout(writer).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments}");
    }
    assert!(folder.read("r.csv").starts_with("label,"));
}

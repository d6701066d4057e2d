use super::*;

const SCENARIO: &str = r#"
duration_s = 0.1
compare.isolation = ["channel", "die"]

[[tenant]]
name = "=<b>"
workload = "c"
records = 500
target = 2_000
"#;

#[test]
fn a_listed_scenario_prints_a_file_that_reads_back() {
    let folder = Folder::new();
    assert!(folder.run(0, "run").0.starts_with("noisy-neighbor "));
    let printed = folder.succeeds("run noisy-neighbor --print");
    folder.write("mine.toml", &printed);
    assert_eq!(folder.succeeds("run mine.toml --print"), printed);
}

#[test]
fn json_goes_to_stdout_and_exports_to_their_files() {
    let folder = Folder::new();
    folder.write("s.toml", SCENARIO);
    let results =
        folder.json("run s.toml --seed 3 --json --report r.html --csv r.csv --hdr r.hlog");
    assert!(results["seed"] == 3 && results["runs"][1]["label"] == "die");
    assert_eq!(results["runs"][0]["tenants"][0]["read"]["count"], 200);
    let page = folder.read("r.html");
    assert!(page.contains("=&lt;b&gt;") && !page.contains("<b>"));
    assert!(folder.read("r.csv").contains("\ndie,'=<b>,read,200,"));
    assert!(folder.read("r.hlog").contains("Tag=die/=<b>/read,"));
}

#[test]
fn mistakes_fail_before_the_run_with_the_right_status() {
    let folder = Folder::new();
    folder.write("bad.toml", SCENARIO.replace("target", "targte"));
    folder.fails(1, "run bad.toml", "bad.toml: line 9: unknown key `targte`");
    folder.fails(1, "run missing.toml", "cannot read missing.toml: ");
    folder.fails(1, "run noisy-neighbor --report nowhere/r.html", "there is no folder nowhere");
    folder.fails(2, "run noisy-neighbour", "did you mean");
    folder.fails(2, "run noisy-neighbor --seeds 0", "from 1 to 100");
    folder.fails(2, "run noisy-neighbor --scale 1000", "the limit is");
    folder.fails(2, "run --report r.html", "name a scenario");
}

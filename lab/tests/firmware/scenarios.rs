//! Scenarios with conventional tenants.

use flashblox_lab::{Progress, Results, Scenario};

fn run(text: &str) -> Results {
    Scenario::parse("test", text).unwrap().run(&Progress::silent()).unwrap()
}

/// A built-in scenario, with some of its text replaced to make it quick.
fn shortened(name: &str, changes: &[(&str, &str)]) -> Results {
    let text = Scenario::open(name).unwrap().text().to_owned();
    run(&changes.iter().fold(text, |text, (old, new)| {
        assert!(text.contains(old), "{old}");
        text.replace(old, new)
    }))
}

const TRACE_TENANT: &str = "[[tenant]]\ntrace = \"synthetic:tatp\"\nisolation = \"conventional\"\n";

#[test]
fn a_trace_on_a_new_drive_reads_from_flash() {
    let results = run(&format!("duration_s = 1\n[drive]\nchannels = 1\n{TRACE_TENANT}"));
    let tenant = &results.runs[0].tenants[0];
    let reads = tenant.latency("read").unwrap().count as f64;
    assert!(tenant.figures.number("flash.page_reads").unwrap() > 0.95 * reads);
}

/// Random writes as fast as a small, aged drive takes them, with `varied` added.
fn saturated(varied: &str) -> Results {
    run(&format!(
        "duration_s = 1\nwarmup_s = 3\n{varied}\n[drive]\npreset = \"tlc\"\nchannels = 1\n\
         blocks_per_plane = 48\npages_per_block = 24\naged = true\n[[tenant]]\nflat_out = true\n\
         trace = \"synthetic:tpc-b\"\nisolation = \"conventional\"\n"
    ))
}

fn assert_level(results: &Results) {
    let [one, other] = [0, 1].map(|run| results.runs[run].drive.write_amplification);
    assert!(one > 1.3 && (other / one - 1.0).abs() < 0.1, "{one} and {other}");
}

#[test]
fn suspend_does_not_let_writes_starve_critical_gc() {
    assert_level(&saturated("[compare]\nsuspend = [false, true]"));
}

#[test]
fn the_rate_of_a_synthetic_trace_does_not_matter_flat_out() {
    assert_level(&saturated("[compare]\nrate_scale = [30, 0.01]"));
}

#[test]
fn a_firmware_setting_that_cannot_work_names_its_line_or_warns() {
    for (setting, expected) in [
        ("gc = \"quick\"", "line 2: gc: must be one of none, base"),
        ("read_us = 1e300", "not `1e300`"),
        ("over_provisioning = 10", "line 2: over_provisioning: must be 0 to 0.9"),
        ("allocation = \"upi\"\ngc = \"rgc\"", "line 2: allocation: must be unified"),
    ] {
        let error =
            Scenario::parse("test", &format!("[drive]\n{setting}\n{TRACE_TENANT}")).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
    let unused = Scenario::parse("test", "[drive]\ngc = \"base\"\n[[tenant]]\n").unwrap();
    assert!(unused.warnings().iter().any(|warning| warning.contains("conventional")));
}

#[test]
fn stores_amplify_each_others_writes_only_where_they_share_blocks() {
    let quick = [
        ("duration_s = 60", "duration_s = 4"),
        ("warmup_s = 30", "warmup_s = 2"),
        ("pages_per_block = 32", "pages_per_block = 4"),
        ("capacity_mib = 114", "capacity_mib = 14.25"),
        ("records = 18_000", "records = 2_000"),
    ];
    let results = shortened("write-amplification", &quick);
    let conventional = results.run("conventional").unwrap();
    assert_eq!(results.run("channel").unwrap().drive.write_amplification, 1.0);
    let copies = |tenant: usize| conventional.tenants[tenant].figures.number("flash.gc_copies");
    assert!(copies(1) > copies(0), "{:?} of the slow store's, {:?}", copies(1), copies(0));

    let apart = [
        ("isolation = [\"channel\", \"conventional\"]", "allocation = [\"partitioned\", \"upi\"]"),
        ("\ndies = 2", "\ndies = 2\nisolation = \"conventional\""),
        ("\nchannels = 2", "\nchannels = 2\nupi_window_s = 0.5"),
    ];
    let apart = shortened("write-amplification", &[&quick[..], &apart].concat());
    assert!(apart.runs[0].drive.write_amplification < conventional.drive.write_amplification);
    assert!(apart.runs[1].tenants[0].latency("update").unwrap().count > 1000);
}

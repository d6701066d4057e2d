use super::*;

/// Short blocks keep the tests quick. The patterns repeat every two pages, so rates barely move.
fn short(preset: &str) -> Uflip {
    Uflip::new(preset).unwrap().set("pages_per_block", "32").unwrap()
}

fn run(uflip: Uflip) -> UflipResults {
    uflip.run(&Progress::silent()).unwrap()
}

#[test]
fn every_figure_of_the_paper_has_a_run_within_15_percent() {
    let results = run(short("dfc"));
    let compared = results.runs.iter().filter_map(|run| Some((run, run.paper_mb_per_s?)));
    assert_eq!(compared.clone().count(), 20);
    for (run, paper) in compared {
        assert!((run.mb_per_s / paper - 1.0).abs() < 0.15, "{}: {}", run.label, run.mb_per_s);
    }
}

#[test]
fn write_back_moves_the_cost_of_writes_to_reads_of_the_same_lun_only() {
    let results = run(short("dfc"));
    let latencies = |label| {
        let run = results.run(label).unwrap();
        [&run.read, &run.write].map(|latency| latency.as_ref().and_then(|l| l.max_us))
    };
    // Sensing, 32 KiB at 50 MB/s and the controller. Then the same behind an upper page.
    assert_eq!(latencies("uoc0-read"), [Some(883.36), None]);
    assert_eq!(latencies("uoc3-readers-beside-writers")[0], Some(883.36));
    assert_eq!(latencies("uoc0-50-percent-reads"), [Some(2898.36), Some(733.36)]);
}

#[test]
fn wear_slows_erases_and_fails_reads_as_the_seed_decides() {
    let results = run(short("dfc"));
    let Wear { first_read_failure_cycle, points } = &results.wear;
    assert!((5872..8000).contains(&first_read_failure_cycle.unwrap()));
    assert!(points.is_sorted_by(|a, b| a.erase_us < b.erase_us && a.write_us == b.write_us));
    assert!((0.05..0.15).contains(&points.last().unwrap().failed_read_share));

    let json = |results: &UflipResults| serde_json::to_string(results).unwrap();
    assert_eq!(json(&run(short("dfc"))), json(&results));
    let failures =
        |wear: &Wear| wear.points.iter().map(|p| p.failed_read_share).collect::<Vec<_>>();
    assert_ne!(failures(&run(short("dfc").seed(2)).wear), failures(&results.wear));
}

#[test]
fn other_presets_run_without_the_papers_figures() {
    for (preset, write_mb_per_s) in [("flashblox", 69.218), ("ttflash", 4.551), ("upi", 56.31)] {
        let results = run(short(preset));
        assert_eq!(results.run("uoc0-write").unwrap().mb_per_s, write_mb_per_s);
        assert!(results.runs.iter().all(|run| run.paper_mb_per_s.is_none() && run.mb_per_s > 0.0));
        assert!(!results.report().to_text().contains("paper"));
    }
}

#[test]
fn the_smallest_drive_runs_and_reports() {
    let fields =
        ["channels", "dies_per_channel", "planes_per_die", "blocks_per_plane", "pages_per_block"];
    let tiny = fields.iter().fold(short("dfc"), |uflip, field| uflip.set(field, "1").unwrap());
    let report = run(tiny).report();
    assert!(report.to_html().contains("<svg") && report.to_hdr_log().is_some());
    assert!(report.to_csv().contains("uoc1-wear"));
}

#[test]
fn a_page_too_wide_for_a_vector_is_refused() {
    let error = short("flashblox").set("sector_bytes", "512").unwrap().run(&Progress::silent());
    assert!(error.unwrap_err().to_string().contains("sector_bytes: "));
}

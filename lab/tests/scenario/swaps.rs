use crate::{READER, SMALL_DRIVE, WRITER, json, run};

#[test]
fn tenants_on_other_channels_have_identical_results_during_a_swap() {
    let writer = format!("{WRITER}target = 5_000");
    let bystander = writer.replace("\"writer\"", "\"bystander\"");
    let parts = ["duration_s = 1.5", SMALL_DRIVE, READER, &bystander, &writer];
    let swap = "[swap]\ntenants = ['reader', 'writer']\nat_s = 0.2";
    let (quiet, swapped) = (run(&parts), run(&[&parts.join("\n"), swap]));
    let (quiet, swapped) = (&quiet.runs[0], &swapped.runs[0]);

    assert!(swapped.figures.number("swap.end_s").unwrap() < 1.5);
    assert!(swapped.drive.write_amplification > 1.0 && quiet.drive.write_amplification == 1.0);
    for (name, untouched) in [("bystander", true), ("reader", false), ("writer", false)] {
        let mut tenant = swapped.tenant(name).unwrap().clone();
        let reads = |phase: &flashblox_lab::TenantResult| phase.latency("read").unwrap().count;
        assert_eq!(tenant.phases.iter().map(reads).sum::<u64>(), reads(&tenant));
        tenant.phases.clear();
        assert_eq!(json(&tenant) == json(quiet.tenant(name).unwrap()), untouched, "{name}");
    }
}

#[test]
fn a_lower_migration_rate_makes_a_longer_swap() {
    let top = "duration_s = 0.1\ncompare.migration_mb_per_s = [2, 8]\nswap.tenants = ['reader', 'writer']";
    let results = run(&[top, SMALL_DRIVE, READER, &format!("{WRITER}target = 100")]);
    let [slow_s, fast_s] =
        ["2", "8"].map(|label| results.run(label).unwrap().figures.number("swap.end_s").unwrap());
    assert!((3.0..4.5).contains(&(slow_s / fast_s)), "{slow_s} {fast_s}");
}

//! A scenario's tables and notes.

use std::path::Path;

use flashblox_ycsb::Operation;

use super::plan::{Plan, ScenarioFile, TenantPlan, Work};
use super::{spread, sweep};
use crate::Results;
use crate::measurement::{Run, TenantResult};
use crate::report::{Cell, Report, Table, format_number};

pub(super) fn report(file: &ScenarioFile, seeds: u32, results: &Results) -> Report {
    // Without its folder, so that the page is the same wherever the file lies.
    let title = Path::new(&file.name).file_name().unwrap_or_default().to_string_lossy();
    let mut report = Report::new(title, results.seed, &results.provenance);
    report.introduce(&file.description);
    if let Some(plan) = file.plans.first() {
        settings(&mut report, file, plan);
    }
    let has_phases = tenants(results).any(|(_, tenant)| !tenant.phases.is_empty());
    report.summary(if has_phases { phase_table(file, results) } else { main_table(file, results) });
    if results.runs.iter().any(|run| run.drive.write_amplification >= 1.01) {
        report.summary(amplification_table(results));
    }
    if let Some(spreads) = results.figures.get::<Vec<_>>("spread") {
        report.summary(spread::table(&spreads, seeds));
    }
    report.note("Latencies are in simulated microseconds. p99 is the time that 1 operation in 100 exceeds, and p99.9 the time that 1 in 1,000 does.");
    notes(&mut report, results);
    sweep::add_plots(&mut report, file, &results.runs);
    report.runs(&results.runs);
    report
        .section("What reached the flash", "Counted during the measured time.")
        .table(flash_table(results))
        .table(trace_table(results));
    report
        .section(
            "The scenario",
            "Saved as a file, this repeats the experiment with the seed and scale above.",
        )
        .code(file.text.trim_end());
    report
}

fn tenants(results: &Results) -> impl Iterator<Item = (&Run, &TenantResult)> {
    results.runs.iter().flat_map(|run| run.tenants.iter().map(move |tenant| (run, tenant)))
}

fn settings(report: &mut Report, file: &ScenarioFile, plan: &Plan) {
    report.setting(
        "measured",
        format!(
            "{} s, after {} s of warm-up",
            plan.duration.as_secs_f64(),
            plan.warmup.as_secs_f64()
        ),
    );
    report.setting("scale", file.scale);
    let varied: Vec<&str> =
        [&file.swept_key, &file.compared_key].into_iter().flatten().map(String::as_str).collect();
    if !varied.is_empty() {
        report.setting("varied", format!("{} (below: the first run)", varied.join(" and ")));
    }
    report.drive(&plan.drive.preset, &plan.drive.config.geometry);
    plan.tenants.iter().for_each(|tenant| _ = report.setting(&tenant.name, describe(tenant)));
}

fn describe(tenant: &TenantPlan) -> String {
    let work = match &tenant.work {
        Work::Store(store) => {
            let workload = &store.workload;
            let rate = workload
                .target_ops_per_s()
                .map_or("flat out".to_owned(), |rate| format!("{} ops/s", format_number(rate, 0)));
            let records = format_number(workload.records() as f64, 0);
            let made =
                Operation::ALL.iter().copied().filter(|&operation| workload.share(operation) > 0.0);
            let mix: Vec<_> = made
                .map(|operation| {
                    format!("{:.0}% {}", workload.share(operation) * 100.0, operation.name())
                })
                .collect();
            format!("{}, {records} records, {} threads, {rate}", mix.join(", "), workload.threads())
        }
        Work::Sql(sql) => sql.describe(),
        Work::Trace(trace) => format!("trace {}, {} threads", trace.trace_name, trace.threads),
    };
    format!("{work}, {} dies", tenant.dies)
}

/// Adds rows for one tenant in several runs or phases, each of which comes with its names. They go
/// by kind of operation, and p99 is compared with the first. Only the first kind has `ops/s`, which
/// counts them all.
fn add_rows(table: &mut Table, compared: &[(Vec<&String>, &TenantResult)]) {
    let made = compared.iter().flat_map(|(_, tenant)| tenant.operations().map(|made| made.0));
    let mut operations = sweep::distinct(made);
    if operations.is_empty() {
        operations.push("");
    }
    for (index, operation) in operations.into_iter().enumerate() {
        let first = compared.first().and_then(|(_, tenant)| tenant.latency(operation));
        let reference_us = first.and_then(|latency| latency.p99_us);
        for (names, tenant) in compared {
            let latency = tenant.latency(operation);
            let [p50, p99, p999] = latency.map_or([None; 3], |l| [l.p50_us, l.p99_us, l.p999_us]);
            let mut cells: Vec<_> = names.iter().copied().map(Cell::text).collect();
            cells.push(if index == 0 { Cell::number(tenant.ops_per_s, 0) } else { Cell::text("") });
            cells.push(Cell::text(operation));
            cells.extend([p50, p99, p999].map(|us| Cell::number(us, 0)));
            cells.push(Cell::number(p99.zip(reference_us).map(|(us, first_us)| us / first_us), 2));
            table.row(cells);
        }
    }
}

fn figure_columns(reference: Option<&str>) -> impl Iterator<Item = String> {
    let columns = ["ops/s", "operation", "p50 µs", "p99 µs", "p99.9 µs"].map(String::from);
    columns.into_iter().chain(reference.map(|reference| format!("p99 vs {reference}")))
}

/// Rows are grouped by tenant, so that its runs are easy to compare.
fn main_table(file: &ScenarioFile, results: &Results) -> Table {
    let reference = file.plans.first().and_then(|plan| plan.value.as_deref());
    let names = [file.swept_key.clone(), Some("tenant".to_owned()), file.compared_key.clone()];
    let mut table = Table::new("", names.into_iter().flatten().chain(figure_columns(reference)));
    let planned: Vec<(&Plan, &Run)> = file.plans.iter().zip(&results.runs).collect();
    for group in planned.chunk_by(|(a, _), (b, _)| a.group == b.group) {
        for index in 0..group[0].1.tenants.len() {
            let compared = group.iter().filter_map(|(plan, run)| {
                let tenant = run.tenants.get(index)?;
                let names = [plan.group.as_ref(), Some(&tenant.name), plan.value.as_ref()];
                Some((names.into_iter().flatten().collect(), tenant))
            });
            add_rows(&mut table, &compared.collect::<Vec<_>>());
        }
    }
    table
}

fn phase_table(file: &ScenarioFile, results: &Results) -> Table {
    let several = file.plans.len() > 1;
    let names = several.then_some("run").into_iter().chain(["tenant", "swap"]).map(String::from);
    let mut table = Table::new("", names.chain(figure_columns(Some("before"))));
    for (run, tenant) in tenants(results) {
        let phases = tenant.phases.iter().map(|phase| {
            let names = several.then_some(&run.label).into_iter();
            (names.chain([&tenant.name, &phase.name]).collect(), phase)
        });
        add_rows(&mut table, &phases.collect::<Vec<_>>());
    }
    table
}

fn amplification_table(results: &Results) -> Table {
    let mut table = Table::new("", ["run", "write amplification", "blocks erased"]);
    for Run { label, drive, .. } in &results.runs {
        let amplification = Cell::number(drive.write_amplification, 2);
        table.row([Cell::text(label), amplification, Cell::count(drive.erases)]);
    }
    table
}

fn flash_table(results: &Results) -> Table {
    let figures = [
        ("pages read", "flash.page_reads"),
        ("pages programmed", "flash.page_programs"),
        ("blocks erased", "flash.erases"),
        ("compactions", "store.compactions"),
        ("value blocks cleaned", "store.blocks_cleaned"),
    ];
    let mut table =
        Table::new("", ["run", "tenant"].into_iter().chain(figures.map(|(column, _)| column)));
    for (run, tenant) in tenants(results) {
        let counts = figures.map(|(_, path)| Cell::number(tenant.figures.number(path), 0));
        table.row([&run.label, &tenant.name].map(Cell::text).into_iter().chain(counts));
    }
    table
}

/// Adds the notes that qualify the table: flash activity, swap times and missed target rates.
fn notes(report: &mut Report, results: &Results) {
    let span = |figure: fn(&Run) -> f64| {
        let values = || results.runs.iter().map(figure);
        let [least, most] = [values().fold(f64::MAX, f64::min), values().fold(0.0, f64::max)]
            .map(|n| format_number(n, 0));
        if least == most { most } else { format!("{least} to {most}") }
    };
    let reads = span(|run| run.drive.figures.number("page_reads").unwrap_or(0.0));
    report.note(format!(
        "A run read {reads} flash pages and erased {} blocks.",
        span(|run| run.drive.erases as f64)
    ));
    for run in &results.runs {
        let within =
            if results.runs.len() > 1 { format!(" in run {}", run.label) } else { String::new() };
        if let (Some(start_s), Some(end_s)) =
            (run.figures.number("swap.start_s"), run.figures.number("swap.end_s"))
        {
            report.note(format!("The swap{within} lasted from {start_s:.2} s to {end_s:.2} s."));
        }
        for tenant in &run.tenants {
            let made: u64 = tenant.operations().map(|(_, latency)| latency.count).sum();
            let overdue = tenant.figures.number("overdue").unwrap_or(0.0);
            if overdue > made as f64 / 100.0 {
                let (name, overdue) = (&tenant.name, format_number(overdue, 0));
                report.note(format!("{name} could not keep its rate{within}: {overdue} operations were due but never started, and its latencies grow with the run's length."));
            }
        }
    }
    let has_stalled =
        |it: &TenantResult| it.figures.number("store.stalls").is_some_and(|n| n > 0.0);
    let stalled =
        tenants(results).filter(|(_, it)| has_stalled(it)).map(|(_, it)| it.name.as_str());
    let stalled = sweep::distinct(stalled).join(", ");
    if !stalled.is_empty() {
        report.note(format!("Stores that held writes back for their own compaction or cleaning, which adds to their latencies: {stalled}."));
    }
    // Notes that differ from run to run would swamp the table; the page lists them.
    for tenant in results.runs.iter().take(1).flat_map(|run| &run.tenants) {
        let same = || results.runs.iter().filter_map(|run| run.tenant(&tenant.name));
        let common = trace_notes(tenant)
            .filter(|note| same().all(|other| trace_notes(other).any(|its| its == *note)));
        common.for_each(|note| _ = report.note(format!("{}: {note}", tenant.name)));
    }
}

fn trace_notes(tenant: &TenantResult) -> impl Iterator<Item = String> {
    tenant.figures.get::<Vec<String>>("notes").into_iter().flatten()
}

fn trace_table(results: &Results) -> Table {
    let mut table = Table::new("Traces", ["run", "tenant", "MB/s", "notes"]);
    for (run, tenant) in tenants(results) {
        if let Some(mb_per_s) = tenant.figures.number("mb_per_s") {
            let notes = trace_notes(tenant).collect::<Vec<_>>().join(" ");
            table.row([
                Cell::text(&run.label),
                Cell::text(&tenant.name),
                Cell::number(mb_per_s, 1),
                Cell::text(notes),
            ]);
        }
    }
    table
}

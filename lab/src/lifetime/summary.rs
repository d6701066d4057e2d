//! The tables and plots of a whole-life experiment.

use super::loads::Tenants;
use super::{LifetimeResults, LifetimeRun, Workload};
use crate::report::{Bars, Cell, HeatMap, Plot, Report, Table};

impl LifetimeResults {
    /// The results as tables and plots.
    pub fn report(&self) -> Report {
        let Tenants { settings, tenancy_days, .. } = &self.tenants;
        let geometry = settings.drive.geometry;
        let is_random = settings.workload.is_random();
        let mut report =
            Report::new(format!("Lifetime: {}", self.workload), self.seed, &self.provenance);
        report
            .describe(
                "A drive is run until its first die is worn out, once under each wear policy.",
            )
            .setting("workload", &self.workload)
            .setting("load", self.load())
            .setting("channels", geometry.channels)
            .setting("dies_per_channel", geometry.dies_per_channel)
            .setting("capacity_mib", geometry.capacity_bytes() >> 20)
            .setting("rated_erase_cycles", settings.drive.endurance.rated_erase_cycles)
            .setting("live_share", settings.live_share)
            .summary(self.summary())
            .export(self.exported());
        if let Some(run) = self.runs.first() {
            let p99 = run.p99_ideal_years.map(|years| format!(" (99% reach {years:.2})"));
            report.note(format!(
                "An ideal drive, which wears evenly at no cost, lasts {:.2} years{}. Swap erases \
                 count against the share.",
                run.ideal_years,
                p99.unwrap_or_default()
            ));
        }
        report.note("Imbalance is the most worn die's erases over the mean, at death.");
        if is_random {
            report.setting("drives", self.drives).setting("tenancy_days", tenancy_days);
            let stay = match *tenancy_days {
                0.0 => "for life".to_owned(),
                days => format!("{days} days on average"),
            };
            report.note(format!(
                "Years are the median of {} drives, the rest are means. {} {stay}.",
                self.drives,
                if settings.workload == Workload::Mixed { "Tenants stay" } else { "A load stays" }
            ));
        }
        self.add_figures(&mut report, is_random);
        report
    }

    fn load(&self) -> String {
        let Tenants { settings, count, .. } = &self.tenants;
        let plural = if *count == 1 { "" } else { "s" };
        match (settings.workload, settings.even_after_days) {
            (Workload::Changing, _) => "even loads and killers by turns".to_owned(),
            (Workload::Mixed, _) => format!("{count} tenant{plural}"),
            (_, None) => format!("{count} killer{plural}"),
            (_, Some(days)) => format!("{count} killer{plural} until day {days}"),
        }
    }

    fn summary(&self) -> Table {
        let has_p99 = self.runs.iter().any(|run| run.p99_years.is_some());
        let has_worst = self.drives > 1;
        let mut columns = vec!["policy", "years"];
        columns.extend(has_p99.then_some("99% reach"));
        columns.push("% of ideal");
        columns.extend(has_worst.then_some("worst"));
        columns.extend(["imbalance", "swaps", "days apart", "swap erases"]);
        let channels = self.tenants.settings.drive.geometry.channels;
        let title = format!("{}: {} on {channels} channels", self.workload, self.load());
        let mut table = Table::new(title, columns);
        for run in &self.runs {
            let mut cells = vec![Cell::text(&run.label), Cell::number(run.years, 2)];
            cells.extend(has_p99.then(|| Cell::number(run.p99_years, 2)));
            cells.push(Cell::number(run.share_of_ideal * 100.0, 2));
            cells.extend(has_worst.then(|| Cell::number(run.worst_share_of_ideal * 100.0, 2)));
            cells.extend([
                Cell::number(run.imbalance, 3),
                Cell::number(run.swaps, 0),
                Cell::number(run.days_between_swaps, 1),
                Cell::number(run.swap_erases, 0),
            ]);
            table.row(cells);
        }
        table
    }

    fn exported(&self) -> Table {
        type Figure = fn(&LifetimeRun) -> Option<f64>;
        let figures: [(&str, Figure); 11] = [
            ("share_of_ideal", |run| Some(run.share_of_ideal)),
            ("worst_share_of_ideal", |run| Some(run.worst_share_of_ideal)),
            ("years", |run| Some(run.years)),
            ("ideal_years", |run| Some(run.ideal_years)),
            ("p99_years", |run| run.p99_years),
            ("p99_ideal_years", |run| run.p99_ideal_years),
            ("imbalance", |run| Some(run.imbalance)),
            ("even_after_years", |run| run.even_after_years),
            ("swaps", |run| Some(run.swaps)),
            ("days_between_swaps", |run| run.days_between_swaps),
            ("swap_erases", |run| Some(run.swap_erases)),
        ];
        let mut table = Table::new("", ["label"].into_iter().chain(figures.map(|(name, _)| name)));
        for run in &self.runs {
            let cells = figures.map(|(_, figure)| Cell::number(figure(run), 6));
            table.row([Cell::text(&run.label)].into_iter().chain(cells));
        }
        table
    }

    fn add_figures(&self, report: &mut Report, is_random: bool) {
        let which = if is_random { " of the first drive" } else { "" };
        let mut bars = Bars::new("Share of the ideal life", "%", ["share"]);
        let mut plot =
            Plot::lines(format!("Imbalance{which}"), "years", "most worn / mean").log_y();
        for run in &self.runs {
            bars = bars.group(&run.label, [Some(run.share_of_ideal * 100.0)]);
            let points = run.over_time.years.iter().copied().zip(run.over_time.imbalance.clone());
            plot = plot.series(&run.label, points.collect());
        }
        report
            .section("Life and imbalance", "Each line ends at the drive's death.")
            .bars(bars)
            .plot(plot);

        report.section("Wear at death", format!("Block erases on each die{which}."));
        for LifetimeRun { label, wear, .. } in &self.runs {
            report.heat_map(HeatMap::new(label, "erases", &wear.die_erases, wear.dies_per_channel));
        }

        let mut rates = Table::new("Erase rates", ["workload", "MB/s"]);
        for rate in &self.erase_rates {
            rates.row([Cell::text(&rate.workload), Cell::number(rate.erase_mb_per_s, 2)]);
        }
        report.section("Tenants", "The rates at which the tenants erase.").table(rates);
    }
}

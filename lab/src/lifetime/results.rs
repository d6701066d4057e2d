//! Sums up the drives' lives, as JSON and as a report.

use serde::Serialize;

use super::loads::Tenants;
use super::simulation::{IMBALANCE_LIMIT, Life};
use super::{DAY_S, EraseRate, Lifetime, Workload, YEAR_S};
use crate::report::{Bars, Cell, HeatMap, Plot, Report, Table};

const PLOTTED_POINTS: f64 = 400.0;

/// The imbalance over one drive's life, thinned for a plot.
#[derive(Clone, Debug)]
pub(super) struct History {
    /// Years and imbalance.
    points: Vec<(f64, f64)>,
    gap_s: f64,
    next_s: f64,
}

impl History {
    pub(super) fn new(ideal_s: f64, is_kept: bool) -> Self {
        let gap_s = ideal_s / PLOTTED_POINTS;
        Self { points: Vec::new(), gap_s, next_s: if is_kept { gap_s } else { f64::INFINITY } }
    }

    /// Whether the point was kept.
    pub(super) fn add(&mut self, at_s: f64, imbalance: f64) -> bool {
        let is_due = at_s >= self.next_s;
        if is_due {
            self.points.push((at_s / YEAR_S, imbalance));
            self.next_s = at_s + self.gap_s;
        }
        is_due
    }
}

/// One drive under one policy.
#[derive(Clone, Debug)]
pub(super) struct Outcome {
    life: Life,
    ideal_s: f64,
    history: History,
}

impl Outcome {
    pub(super) fn new(mut life: Life, ideal_s: f64, history: History) -> Self {
        if history.next_s.is_infinite() {
            life.die_erases = Vec::new();
        }
        Self { life, ideal_s, history }
    }

    fn share_of_ideal(&self) -> f64 {
        (self.life.seconds / self.ideal_s).min(1.0)
    }
}

/// What a whole-life experiment found. Serialised, these are the JSON results.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LifetimeResults {
    /// The seed it ran with.
    pub seed: u64,
    /// The workload's name.
    pub workload: String,
    /// How many drives were run to their death under each policy.
    pub drives: u32,
    /// The rates at which tenants erased.
    pub erase_rates: Vec<EraseRate>,
    /// One for each policy.
    pub runs: Vec<LifetimeRun>,
    #[serde(skip)]
    tenants: Tenants,
}

/// The life of the drives under one policy. Years are medians, and the rest are means.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LifetimeRun {
    /// The policy's name.
    pub label: String,
    /// The life over that of an ideal drive, which wears evenly and pays nothing for it.
    pub share_of_ideal: f64,
    /// The same for the drive that fared worst.
    pub worst_share_of_ideal: f64,
    /// Until the first die is worn out.
    pub years: f64,
    /// The life of the ideal drive.
    pub ideal_years: f64,
    /// The life that 99% of the drives reach; `None` with fewer than 100.
    pub p99_years: Option<f64>,
    /// The same for ideal drives.
    pub p99_ideal_years: Option<f64>,
    /// The most worn die's erases over the mean, at death.
    pub imbalance: f64,
    /// From when the imbalance stays within 1.1; `None` if it dies less even.
    pub even_after_years: Option<f64>,
    /// Swaps of two channels.
    pub swaps: f64,
    /// `None` without swaps.
    pub days_between_swaps: Option<f64>,
    /// The block erases that swapping cost.
    pub swap_erases: f64,
    #[serde(skip)]
    first_drive: Outcome,
}

impl LifetimeRun {
    /// `drives` is not empty.
    fn new(label: String, drives: &[&Outcome]) -> Self {
        let rounded = |value: f64| format!("{value:.5e}").parse().unwrap_or(value);
        let sorted = |figure: fn(&Outcome) -> f64| {
            let mut values: Vec<_> = drives.iter().map(|drive| figure(drive)).collect();
            values.sort_by(f64::total_cmp);
            values
        };
        let mean = |figure| sorted(figure).iter().sum::<f64>() / drives.len() as f64;
        let reached_by = |percent: usize, seconds| {
            rounded(sorted(seconds)[(drives.len() - 1) * (100 - percent) / 100] / YEAR_S)
        };
        let p99 = |seconds| (drives.len() >= 100).then(|| reached_by(99, seconds));
        let swaps = mean(|drive| drive.life.swaps as f64);
        let ends_even = sorted(|drive| drive.life.imbalance)[drives.len() / 2] <= IMBALANCE_LIMIT;
        Self {
            label,
            share_of_ideal: rounded(mean(Outcome::share_of_ideal)),
            worst_share_of_ideal: rounded(sorted(Outcome::share_of_ideal)[0]),
            years: reached_by(50, |drive| drive.life.seconds),
            ideal_years: reached_by(50, |drive| drive.ideal_s),
            p99_years: p99(|drive| drive.life.seconds),
            p99_ideal_years: p99(|drive| drive.ideal_s),
            imbalance: rounded(mean(|drive| drive.life.imbalance)),
            even_after_years: ends_even.then(|| reached_by(50, |drive| drive.life.uneven_until_s)),
            swaps: rounded(swaps),
            days_between_swaps: (swaps > 0.0)
                .then(|| rounded(mean(|drive| drive.life.seconds) / DAY_S / swaps)),
            swap_erases: mean(|drive| drive.life.swap_erases as f64).round(),
            first_drive: drives[0].clone(),
        }
    }
}

impl LifetimeResults {
    /// `drives[drive][policy]`.
    pub(super) fn new(settings: &Lifetime, tenants: Tenants, drives: &[Vec<Outcome>]) -> Self {
        let runs = settings.policies.iter().enumerate().map(|(index, policy)| {
            let outcomes: Vec<_> = drives.iter().map(|policies| &policies[index]).collect();
            LifetimeRun::new(policy.to_string(), &outcomes)
        });
        Self {
            seed: settings.seed,
            workload: settings.workload.to_string(),
            drives: tenants.drives,
            erase_rates: tenants.rates.clone(),
            runs: runs.collect(),
            tenants,
        }
    }

    /// The run with this label.
    pub fn run(&self, label: &str) -> Option<&LifetimeRun> {
        self.runs.iter().find(|run| run.label == label)
    }

    /// The results as tables and plots.
    pub fn report(&self) -> Report {
        let Tenants { settings, count, tenancy_days, .. } = &self.tenants;
        let geometry = settings.drive.geometry;
        let is_mixed = settings.workload == Workload::Mixed;
        let mut report = Report::new(format!("Lifetime: {}", self.workload), self.seed);
        report
            .describe(
                "A drive is run until its first die is worn out, once under each wear policy.",
            )
            .setting("workload", &self.workload)
            .setting(if is_mixed { "tenants" } else { "killers" }, count)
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
        if is_mixed {
            report.setting("drives", self.drives).setting("tenancy_days", tenancy_days);
            let stay = match *tenancy_days {
                0.0 => "for life".to_owned(),
                days => format!("{days} days on average"),
            };
            report.note(format!(
                "Years are the median of {} drives, the rest are means. Tenants stay {stay}.",
                self.drives
            ));
        }
        self.add_figures(&mut report, is_mixed);
        report
    }

    fn summary(&self) -> Table {
        let Tenants { settings, count, .. } = &self.tenants;
        let has_p99 = self.runs.iter().any(|run| run.p99_years.is_some());
        let mut columns = vec!["policy", "years"];
        columns.extend(has_p99.then_some("99% reach"));
        columns.extend(["% of ideal", "imbalance", "swaps", "days apart", "swap erases"]);
        let channels = settings.drive.geometry.channels;
        let who = if settings.workload == Workload::Mixed { "tenant" } else { "killer" };
        let plural = if *count == 1 { "" } else { "s" };
        let title =
            format!("{}: {count} {who}{plural} on a {channels}-channel drive", self.workload);
        let mut table = Table::new(title, columns);
        for run in &self.runs {
            let mut cells = vec![Cell::text(&run.label), Cell::number(run.years, 2)];
            cells.extend(has_p99.then(|| Cell::number(run.p99_years, 2)));
            cells.extend([
                Cell::number(run.share_of_ideal * 100.0, 2),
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

    fn add_figures(&self, report: &mut Report, is_mixed: bool) {
        let which = if is_mixed { " of the first drive" } else { "" };
        let mut bars = Bars::new("Share of the ideal life", "%", ["share"]);
        let mut plot =
            Plot::lines(format!("Imbalance{which}"), "years", "most worn / mean").log_y();
        for run in &self.runs {
            bars = bars.group(&run.label, [Some(run.share_of_ideal * 100.0)]);
            plot = plot.series(&run.label, run.first_drive.history.points.clone());
        }
        report
            .section("Life and imbalance", "Each line ends at the drive's death.")
            .bars(bars)
            .plot(plot);

        report.section("Wear at death", format!("Block erases on each die{which}."));
        let width = self.tenants.settings.drive.geometry.dies_per_channel as usize;
        for run in &self.runs {
            let erases = &run.first_drive.life.die_erases;
            report.heat_map(HeatMap::new(&run.label, "erases", erases, width));
        }

        let mut rates = Table::new("Erase rates", ["workload", "MB/s"]);
        for rate in &self.erase_rates {
            rates.row([Cell::text(&rate.workload), Cell::number(rate.erase_mb_per_s, 2)]);
        }
        report.section("Tenants", "The rates at which the tenants erase.").table(rates);
    }
}

//! What an experiment measured. Serialised, these types are the JSON results.

mod firmware;
mod latency;
mod timeline;
mod wait_split;

use serde::de::DeserializeOwned;
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

pub(crate) use firmware::FirmwareReading;
pub use latency::Latency;
pub(crate) use latency::LatencyRecorder;
pub(crate) use timeline::{Activity, Timeline};
pub(crate) use wait_split::WAIT_PARTS;

use crate::report::{HeatMap, Report};

/// The results of a scenario or a replay.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Results {
    /// The seed that repeats them.
    pub seed: u64,
    /// One run for each compared value.
    pub runs: Vec<Run>,
    /// Figures of the whole experiment.
    #[serde(flatten)]
    pub figures: Figures,
    #[serde(skip)]
    pub(crate) report: Report,
}

impl Results {
    pub(crate) fn new(seed: u64, runs: Vec<Run>) -> Self {
        Self { seed, runs, figures: Figures::default(), report: Report::new("", seed) }
    }

    /// The results as tables and plots.
    pub fn report(&self) -> Report {
        self.report.clone()
    }

    /// The run with this label.
    pub fn run(&self, label: &str) -> Option<&Run> {
        self.runs.iter().find(|run| run.label == label)
    }
}

/// One drive and its tenants, from start to end.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Run {
    /// The compared value, as text.
    pub label: String,
    /// In the order of the scenario.
    pub tenants: Vec<TenantResult>,
    /// What the drive did while the tenants were measured.
    pub drive: DriveResult,
    /// Further figures of the run.
    #[serde(flatten)]
    pub figures: Figures,
    /// Runs of one group are plotted together.
    #[serde(skip)]
    pub(crate) group: Option<String>,
    #[serde(skip)]
    pub(crate) timeline: Option<Timeline>,
    #[serde(skip)]
    pub(crate) wear: Option<HeatMap>,
}

impl Run {
    pub(crate) fn new(label: impl Into<String>) -> Self {
        Self {
            label: label.into(),
            tenants: Vec::new(),
            drive: DriveResult { write_amplification: 1.0, erases: 0, figures: Figures::default() },
            figures: Figures::default(),
            group: None,
            timeline: None,
            wear: None,
        }
    }

    /// Takes each die's erases at the start and the end of the run.
    pub(crate) fn set_wear(&mut self, before: &[u64], after: &[u64], dies_per_channel: usize) {
        let erases: Vec<u64> =
            after.iter().zip(before).map(|(after, before)| after - before).collect();
        self.wear = (before != after)
            .then(|| HeatMap::new(&self.label, "erases", &erases, dies_per_channel));
    }

    /// The tenant with this name.
    pub fn tenant(&self, name: &str) -> Option<&TenantResult> {
        self.tenants.iter().find(|tenant| tenant.name == name)
    }
}

/// What one tenant saw.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct TenantResult {
    /// The tenant's name.
    pub name: String,
    /// Operations a second of measured time.
    pub ops_per_s: f64,
    #[serde(flatten, serialize_with = "serialize_pairs")]
    pub(crate) operations: Vec<(String, Latency)>,
    /// Further figures of the tenant.
    #[serde(flatten)]
    pub figures: Figures,
    /// With a swap, what the tenant saw `before`, `during` and `after` it, under those names.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub phases: Vec<TenantResult>,
}

impl TenantResult {
    pub(crate) fn new(name: impl Into<String>, ops_per_s: f64) -> Self {
        let (name, ops_per_s) = (name.into(), rounded(ops_per_s));
        Self {
            name,
            ops_per_s,
            operations: Vec::new(),
            figures: Figures::default(),
            phases: Vec::new(),
        }
    }

    /// The latency of `"read"`, `"update"` or another operation, if the tenant made any.
    pub fn latency(&self, operation: &str) -> Option<&Latency> {
        self.operations().find(|(name, _)| *name == operation).map(|(_, latency)| latency)
    }

    /// Every kind of operation that the tenant made, with its latency.
    pub fn operations(&self) -> impl Iterator<Item = (&str, &Latency)> {
        self.operations.iter().map(|(name, latency)| (name.as_str(), latency))
    }
}

/// What the drive did during a run.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct DriveResult {
    /// Pages programmed for each page that the tenants wrote; 1 if they wrote none.
    pub write_amplification: f64,
    /// Flash blocks erased.
    pub erases: u64,
    /// Further figures of the drive.
    #[serde(flatten)]
    pub figures: Figures,
}

/// Named figures that only some experiments have, as they appear in the JSON.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Figures(Vec<(String, Value)>);

impl Figures {
    /// The number at a path of JSON keys joined by dots, such as `"trace.reads"`.
    pub fn number(&self, path: &str) -> Option<f64> {
        let mut keys = path.split('.');
        let first = keys.next()?;
        let (_, value) = self.0.iter().find(|(name, _)| name == first)?;
        keys.try_fold(value, |value, key| value.get(key))?.as_f64()
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let (_, value) = self.0.iter().find(|(known, _)| known == name)?;
        T::deserialize(value).ok()
    }

    pub(crate) fn set(&mut self, name: &str, value: impl Serialize) {
        self.0.retain(|(known, _)| known != name);
        self.0.push((name.to_owned(), serde_json::to_value(value).unwrap_or_default()));
    }
}

impl Serialize for Figures {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_pairs(&self.0, serializer)
    }
}

fn serialize_pairs<S: Serializer>(
    pairs: &[(String, impl Serialize)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(Some(pairs.len()))?;
    pairs.iter().try_for_each(|(name, value)| map.serialize_entry(name, value))?;
    map.end()
}

/// To three decimals, which is a nanosecond in a figure of microseconds.
pub(crate) fn rounded(value: f64) -> f64 {
    (value * 1e3).round() / 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_json_has_the_documented_shape() {
        let mut reads = LatencyRecorder::new();
        (1..=100).for_each(|n| reads.record(n, n * 10, None));
        let mut tenant = TenantResult::new("reader", 2000.0);
        tenant.operations.push(("read".into(), reads.finish()));
        let mut run = Run::new("channel");
        run.tenants.push(tenant);
        run.drive.figures.set("page_reads", 3);
        assert_eq!(run.drive.figures.number("page_reads"), Some(3.0));
        assert_eq!(
            serde_json::to_string(&Results::new(7, vec![run])).unwrap(),
            concat!(
                r#"{"seed":7,"runs":[{"label":"channel","tenants":[{"name":"reader","#,
                r#""ops_per_s":2000.0,"read":{"count":100,"mean_us":0.505,"p50_us":0.5,"#,
                r#""p99_us":0.99,"p999_us":null,"p9999_us":null,"max_us":1.0}}],"#,
                r#""drive":{"write_amplification":1.0,"erases":0,"page_reads":3}}]}"#
            )
        );
    }
}

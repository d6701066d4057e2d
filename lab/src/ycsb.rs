//! A YCSB phase on the host's own clock, in the shape of the other results.

use std::path::PathBuf;

use flashblox_ycsb::{Measurements, Operation, Phase};
use serde::Serialize;

use crate::Report;
use crate::measurement::{Latency, Run, TenantResult};
use crate::provenance::{Input, Provenance};
use crate::report::{Cell, Table};

/// What the YCSB driver measured. Serialised, these are the JSON results of `blox ycsb`: a
/// scenario's, with one tenant and no drive.
///
/// ```
/// use flashblox_lab::YcsbResults;
/// use flashblox_ycsb::{Phase, Properties, Runtime, Tenant, Workload};
///
/// # let folder = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(folder.path().join("bench.blox"))?;
/// let workload = Workload::new(&Properties::builtin("a").unwrap())?;
/// let measured = Tenant::new("ycsb", workload, db).seed(7).load(&Runtime::native())?;
/// let csv = YcsbResults::new(Phase::Load, 7, &measured).report().to_csv();
/// assert!(csv.contains("load,ycsb,insert,1000,"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Serialize)]
pub struct YcsbResults {
    seed: u64,
    #[serde(flatten)]
    provenance: Provenance,
    runs: [HostRun; 1],
}

#[derive(Clone, Debug, Serialize)]
struct HostRun {
    label: &'static str,
    tenants: [TenantResult; 1],
}

impl YcsbResults {
    /// The results of a phase that ran with this seed.
    pub fn new(phase: Phase, seed: u64, measured: &Measurements) -> Self {
        let span_ns = measured.elapsed().as_nanos() as u64;
        let mut tenant = TenantResult::new("ycsb", measured.ops_per_s());
        for &operation in Operation::ALL {
            let latency = measured.latency(operation).map(|it| Latency::of_ycsb(it, span_ns));
            tenant.operations.extend(latency.map(|latency| (operation.name().into(), latency)));
        }
        tenant.figures.set("failures", measured.failures());
        tenant.figures.set("not_found", measured.not_found());
        tenant.figures.set("overdue", measured.overdue());
        let label = if phase == Phase::Load { "load" } else { "run" };
        Self { seed, provenance: Provenance::new([]), runs: [HostRun { label, tenants: [tenant] }] }
    }

    /// Names the inputs: workload files or built-in workloads, and the properties set over them.
    #[doc(hidden)]
    #[must_use]
    pub fn inputs(self, workloads: &[PathBuf], properties: &[(String, String)]) -> Self {
        let files = workloads.iter().map(|path| Input::of_file("workload", path));
        let settings = properties.iter().map(|(name, value)| format!("{name}={value}"));
        let given = Input::named("properties", "given").settings(settings);
        let inputs = files.chain((!properties.is_empty()).then_some(given));
        Self { provenance: Provenance::new(inputs), ..self }
    }

    /// The results as tables and plots.
    pub fn report(&self) -> Report {
        let [HostRun { label, tenants: [tenant] }] = &self.runs;
        let mut totals = Table::new("", ["ops/s", "failures", "overdue"]);
        let counts = ["failures", "overdue"].map(|name| tenant.figures.number(name));
        totals.row([Some(tenant.ops_per_s)].into_iter().chain(counts).map(|n| Cell::number(n, 0)));
        let mut report = Report::new(format!("YCSB {label}"), self.seed, &self.provenance);
        report
            .describe(
                "Times are the host's, so they differ from run to run. With a target, latency \
                 counts from when an operation was due.",
            )
            .summary(totals)
            .host_runs(&[Run { tenants: vec![tenant.clone()], ..Run::new(*label) }]);
        report
    }
}

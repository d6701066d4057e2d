//! A [[tenant]] table.

use flashblox::{Isolation, VirtualSsdSpec};
use nand_model::Geometry;

use super::context::Context;
use super::drive::DrivePlan;
use super::sql::SqlPlan;
use super::work::{StorePlan, TracePlan, Work};
use crate::scenario::format::document::{Entry, Location, find};
use crate::scenario::format::keys::{SQL_KEYS, STORE_KEYS, TRACE_KEYS, tenant_keys, unknown_key};
use crate::{Error, MB};

const MAX_NAME_BYTES: usize = 64;
const SOFT_PLANES_PER_DIE: u32 = 4;

#[derive(Clone, Debug)]
pub(crate) struct TenantPlan {
    pub(crate) name: String,
    pub(crate) isolation: Isolation,
    /// With channel isolation, this is rounded up to whole channels.
    pub(crate) dies: u32,
    pub(crate) capacity_bytes: Option<u64>,
    rate_limit_bytes_per_s: Option<u64>,
    pub(crate) tiny_tail: bool,
    min_lanes: u32,
    pub(crate) upi_exponent: f64,
    pub(crate) work: Work,
    pub(crate) warnings: Vec<String>,
    heading: Location,
    entries: Vec<Entry>,
}

pub(crate) fn name(index: usize, entries: &[Entry]) -> Result<String, Error> {
    let Some(entry) = find(entries, "name") else { return Ok(format!("tenant-{}", index + 1)) };
    short_text(entry)
}

/// A name or a label.
pub(super) fn short_text(entry: &Entry) -> Result<String, Error> {
    match entry.text()? {
        name if (1..=MAX_NAME_BYTES).contains(&name.len()) => Ok(name.to_owned()),
        _ => Err(entry.must_be(format!("1 to {MAX_NAME_BYTES} bytes long"))),
    }
}

/// Which of `names` an entry refers to.
pub(crate) fn position(entry: &Entry, names: &[String]) -> Result<usize, Error> {
    let wanted = entry.text()?;
    let position = names.iter().position(|name| name == wanted);
    position.ok_or_else(|| entry.must_be(format!("the name of a tenant ({})", names.join(", "))))
}

impl TenantPlan {
    pub(crate) fn read(
        index: usize,
        heading: &Location,
        entries: &[Entry],
        drive: &DrivePlan,
        context: &Context,
    ) -> Result<Self, Error> {
        let trace = find(entries, "trace");
        check_keys(entries, trace.is_some())?;
        let geometry = &drive.config.geometry;
        let mut plan = Self {
            name: name(index, entries)?,
            isolation: Isolation::Channel,
            dies: geometry.dies_per_channel,
            capacity_bytes: None,
            rate_limit_bytes_per_s: None,
            tiny_tail: false,
            min_lanes: drive.min_lanes,
            upi_exponent: 1.0,
            work: match (find(entries, "sql"), trace) {
                (Some(sql), _) => Work::Sql(SqlPlan::read(sql, entries, context)?),
                (_, Some(trace)) => Work::Trace(TracePlan::read(trace, entries, context)?),
                _ => Work::Store(Box::new(StorePlan::read(heading, entries, context)?)),
            },
            warnings: Vec::new(),
            heading: heading.clone(),
            entries: entries.to_vec(),
        };
        for entry in entries {
            match entry.key.as_str() {
                "isolation" => plan.isolation = entry.choice()?,
                "dies" => plan.dies = entry.integer(1..=geometry.dies().into())? as u32,
                "capacity_mib" => {
                    plan.capacity_bytes = Some(context.scaled_bytes(entry.number(0.25..=1e9)?));
                }
                "rate_limit_mb_per_s" => {
                    plan.rate_limit_bytes_per_s = Some((entry.number(0.01..=1e6)? * MB) as u64)
                }
                "upi_exponent" => plan.upi_exponent = entry.number(0.01..=100.0)?,
                "tiny_tail" => plan.tiny_tail = entry.boolean()?,
                _ => {}
            }
        }
        if plan.isolation == Isolation::Channel
            && !plan.dies.is_multiple_of(geometry.dies_per_channel)
        {
            let asked = plan.dies;
            plan.dies = asked.next_multiple_of(geometry.dies_per_channel);
            plan.warn(format!(
                "channel isolation takes whole channels, so it gets {} dies, not {asked}",
                plan.dies
            ));
        }
        if plan.is_conventional()
            && matches!(plan.work, Work::Trace(_))
            && plan.rate_limit_bytes_per_s.is_some()
        {
            let message = "a trace goes straight to a conventional drive's firmware, which has no rate limit; use `rate_scale`";
            return Err(plan.error("rate_limit_mb_per_s", message));
        }
        if plan.upi_exponent != 1.0 && !plan.is_conventional() {
            plan.warn("upi_exponent has an effect only with isolation = \"conventional\"".into());
        }
        if let Work::Store(store) = &plan.work {
            store.workload.warnings().to_vec().into_iter().for_each(|warning| plan.warn(warning));
        }
        if matches!(&plan.work, Work::Store(store) if store.workload.has_warmup()) {
            plan.warn("its workload's warm-up is ignored; all tenants warm up for warmup_s".into());
        }
        Ok(plan)
    }

    pub(crate) fn is_conventional(&self) -> bool {
        self.isolation == Isolation::Conventional
    }

    fn warn(&mut self, warning: String) {
        self.warnings.push(format!("tenant {:?}: {warning}", self.name));
    }

    /// An error at the line of `key`, or at the table's heading if the key was left out.
    pub(crate) fn error(&self, key: &str, message: impl std::fmt::Display) -> Error {
        let location = find(&self.entries, key).map_or(&self.heading, |entry| &entry.location);
        location.error(format!("tenant {:?}: {message}", self.name))
    }

    pub(crate) fn spec(&self, geometry: &Geometry) -> VirtualSsdSpec {
        let units = match self.isolation {
            Isolation::Channel => self.dies / geometry.dies_per_channel,
            Isolation::SoftPlane | Isolation::Unisolated => self.dies * SOFT_PLANES_PER_DIE,
            _ => self.dies,
        };
        let mut spec = VirtualSsdSpec::new(self.isolation)
            .throughput_level(units)
            .tiny_tail(self.tiny_tail)
            .min_lanes(self.min_lanes);
        if let Some(bytes) = self.capacity_bytes {
            spec = spec.capacity_bytes(bytes);
        }
        self.rate_limit_bytes_per_s.map_or(spec, |rate| spec.rate_limit_bytes_per_s(rate))
    }

    /// Tasks that make requests.
    pub(crate) fn clients(&self) -> usize {
        match &self.work {
            Work::Store(store) => store.workload.threads(),
            Work::Trace(trace) => trace.threads,
            Work::Sql(sql) => sql.threads,
        }
    }
}

fn check_keys(entries: &[Entry], is_trace: bool) -> Result<(), Error> {
    let known = tenant_keys();
    for entry in entries {
        let key = entry.key.as_str();
        if !known.contains(&key) {
            return Err(unknown_key(entry, "under [[tenant]]", &known));
        } else if find(entries, "sql").is_some() {
            // Which keys it takes depends on its benchmark.
        } else if SQL_KEYS.contains(&key) {
            let message = format!("`{key}` is for a SQL tenant; add sql = \"NAME\" or remove it");
            return Err(entry.location.error(message));
        } else if is_trace && STORE_KEYS.contains(&key) {
            let keys = TRACE_KEYS[1..].join(", ");
            return Err(entry.location.error(format!(
                "`{key}` is for a store, but this tenant replays a trace, which takes {keys}"
            )));
        } else if !is_trace && TRACE_KEYS.contains(&key) {
            return Err(entry
                .location
                .error(format!("`{key}` is for a trace; add trace = \"FILE\" or remove it")));
        }
    }
    Ok(())
}

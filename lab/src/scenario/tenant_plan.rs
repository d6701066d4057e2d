//! A [[tenant]] table.

use std::time::Duration;

use flashblox::{Isolation, VirtualSsdSpec};
use flashblox_ycsb::{Properties, Workload};
use nand_model::Geometry;

use super::document::{Entry, Place, find};
use super::drive_plan::DrivePlan;
use super::file::{Context, unknown_key};
use crate::Error;
use crate::trace::TraceSource;

const COMMON_KEYS: [&str; 8] = [
    "name",
    "isolation",
    "dies",
    "threads",
    "capacity_mib",
    "rate_limit_mib_per_s",
    "tiny_tail",
    "upi_exponent",
];
const STORE_KEYS: [&str; 7] =
    ["workload", "records", "target", "cache_mib", "write_buffer_mib", "cpu_us", "properties"];
const TRACE_KEYS: [&str; 8] = [
    "trace",
    "format",
    "time_unit",
    "device",
    "rate_scale",
    "size_scale",
    "footprint_mib",
    "flat_out",
];

pub(super) const MIB: f64 = (1 << 20) as f64;
const MAX_NAME_BYTES: usize = 64;
const MAX_CLIENTS: u64 = 1_024;
const SOFT_PLANES_PER_DIE: u32 = 4;
const DEFAULT_RECORDS: u64 = 100_000;
const DEFAULT_CACHE_MIB: f64 = 8.0;
const DEFAULT_WRITE_BUFFER_MIB: f64 = 4.0;
const DEFAULT_TRACE_THREADS: usize = 32;

pub(super) fn keys() -> Vec<&'static str> {
    [&COMMON_KEYS[..], &STORE_KEYS, &TRACE_KEYS].concat()
}

#[derive(Clone, Debug)]
pub(crate) struct TenantPlan {
    pub(crate) name: String,
    pub(crate) isolation: Isolation,
    /// Whole channels' worth at the channel level.
    pub(crate) dies: u32,
    pub(crate) capacity_bytes: Option<u64>,
    rate_limit_bytes_per_s: Option<u64>,
    pub(crate) tiny_tail: bool,
    pub(super) upi_exponent: f64,
    pub(crate) work: Work,
    pub(super) warnings: Vec<String>,
    heading: Place,
    entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
pub(crate) enum Work {
    Store(Box<StorePlan>),
    Trace(TracePlan),
}

#[derive(Clone, Debug)]
pub(crate) struct StorePlan {
    pub(super) workload: Workload,
    pub(super) cache_bytes: u64,
    pub(super) write_buffer_bytes: u64,
    pub(super) cpu_cost: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct TracePlan {
    pub(super) trace_name: String,
    pub(super) source: TraceSource,
    pub(super) footprint_bytes: Option<u64>,
    pub(super) threads: usize,
    pub(super) flat_out: bool,
}

pub(super) fn name(index: usize, entries: &[Entry]) -> Result<String, Error> {
    let Some(entry) = find(entries, "name") else { return Ok(format!("tenant-{}", index + 1)) };
    match entry.text()? {
        name if (1..=MAX_NAME_BYTES).contains(&name.len()) => Ok(name.to_owned()),
        _ => Err(entry.must_be(format!("1 to {MAX_NAME_BYTES} bytes long"))),
    }
}

/// Which of `names` an entry refers to.
pub(super) fn position(entry: &Entry, names: &[String]) -> Result<usize, Error> {
    let wanted = entry.text()?;
    let position = names.iter().position(|name| name == wanted);
    position.ok_or_else(|| entry.must_be(format!("the name of a tenant ({})", names.join(", "))))
}

impl TenantPlan {
    pub(super) fn read(
        index: usize,
        heading: &Place,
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
            upi_exponent: 1.0,
            work: match trace {
                Some(trace) => Work::Trace(TracePlan::read(trace, entries, context)?),
                None => Work::Store(Box::new(StorePlan::read(heading, entries, context)?)),
            },
            warnings: Vec::new(),
            heading: heading.clone(),
            entries: entries.to_vec(),
        };
        for entry in entries {
            match entry.key.as_str() {
                "isolation" => plan.isolation = entry.choice()?,
                "dies" => plan.dies = entry.whole(1..=geometry.dies().into())? as u32,
                "capacity_mib" => {
                    plan.capacity_bytes = Some(context.scaled_bytes(entry.number(0.25..=1e9)?));
                }
                "rate_limit_mib_per_s" => {
                    plan.rate_limit_bytes_per_s = Some((entry.number(0.01..=1e6)? * MIB) as u64)
                }
                "upi_exponent" => plan.upi_exponent = entry.number(0.01..=100.0)?,
                "tiny_tail" => plan.tiny_tail = entry.flag()?,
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
        if plan.isolation == Isolation::Conventional
            && matches!(plan.work, Work::Trace(_))
            && plan.rate_limit_bytes_per_s.is_some()
        {
            let message = "a trace goes straight to a conventional drive's firmware, which has no rate limit; use `rate_scale`";
            return Err(plan.error("rate_limit_mib_per_s", message));
        }
        if let Work::Store(store) = &plan.work {
            store.workload.warnings().to_vec().into_iter().for_each(|warning| plan.warn(warning));
        }
        Ok(plan)
    }

    fn warn(&mut self, warning: String) {
        self.warnings.push(format!("tenant {:?}: {warning}", self.name));
    }

    /// An error at the line of `key`, or at the table's heading if the key was left out.
    pub(crate) fn error(&self, key: &str, message: impl std::fmt::Display) -> Error {
        let place = find(&self.entries, key).map_or(&self.heading, |entry| &entry.place);
        place.error(format!("tenant {:?}: {message}", self.name))
    }

    pub(crate) fn spec(&self, geometry: &Geometry) -> VirtualSsdSpec {
        let units = match self.isolation {
            Isolation::Channel => self.dies / geometry.dies_per_channel,
            Isolation::SoftPlane | Isolation::Unisolated => self.dies * SOFT_PLANES_PER_DIE,
            _ => self.dies,
        };
        let mut spec =
            VirtualSsdSpec::new(self.isolation).throughput_level(units).tiny_tail(self.tiny_tail);
        if let Some(bytes) = self.capacity_bytes {
            spec = spec.capacity_bytes(bytes);
        }
        self.rate_limit_bytes_per_s.map_or(spec, |rate| spec.rate_limit_bytes_per_s(rate))
    }

    /// Tasks that make requests.
    pub(super) fn clients(&self) -> usize {
        match &self.work {
            Work::Store(store) => store.workload.threads(),
            Work::Trace(trace) => trace.threads,
        }
    }
}

fn check_keys(entries: &[Entry], is_trace: bool) -> Result<(), Error> {
    let known = keys();
    for entry in entries {
        let key = entry.key.as_str();
        if !known.contains(&key) {
            return Err(unknown_key(entry, "under [[tenant]]", &known));
        } else if is_trace && STORE_KEYS.contains(&key) {
            let keys = TRACE_KEYS[1..].join(", ");
            return Err(entry.place.error(format!(
                "`{key}` is for a store, but this tenant replays a trace, which takes {keys}"
            )));
        } else if !is_trace && TRACE_KEYS.contains(&key) {
            return Err(entry
                .place
                .error(format!("`{key}` is for a trace; add trace = \"FILE\" or remove it")));
        }
    }
    Ok(())
}

impl StorePlan {
    fn read(heading: &Place, entries: &[Entry], context: &Context) -> Result<Self, Error> {
        let mut properties = builtin_workload("a").unwrap_or_default();
        let (mut cache_mib, mut write_buffer_mib) = (DEFAULT_CACHE_MIB, DEFAULT_WRITE_BUFFER_MIB);
        let mut cpu_cost = flashblox_ycsb::DEFAULT_CPU_COST;
        let mut overrides = Properties::new();
        for entry in entries {
            match entry.key.as_str() {
                "workload" => properties = read_workload(entry, context)?,
                "records" => _ = overrides.set("recordcount", entry.whole(1..=1_000_000_000)?),
                "threads" => _ = overrides.set("threadcount", entry.whole(1..=MAX_CLIENTS)?),
                "target" => _ = overrides.set("target", entry.number(0.001..=1e9)?),
                "cache_mib" => cache_mib = entry.number(0.0..=4_096.0)?,
                "write_buffer_mib" => write_buffer_mib = entry.number(0.0625..=1_024.0)?,
                // With no cost at all, a client that always hits its cache would stop the clock.
                "cpu_us" => cpu_cost = Duration::from_secs_f64(entry.number(0.01..=1e6)? / 1e6),
                _ => {}
            }
        }
        let listed = find(entries, "properties").map_or(Ok(&[][..]), Entry::table)?;
        for entry in listed {
            properties.set(&entry.key, entry.scalar()?);
        }
        properties.merge(overrides);
        let checked = |properties: &Properties| {
            Workload::new(properties).map_err(|error| {
                let named = match &error {
                    flashblox_ycsb::Error::Property { name, .. } => find(listed, name),
                    _ => None,
                };
                named
                    .or(find(entries, "workload"))
                    .map_or(heading, |entry| &entry.place)
                    .error(error)
            })
        };
        let records = checked(&properties)?.record_count().saturating_mul(context.scale.into());
        properties.set("recordcount", records);
        Ok(Self {
            workload: checked(&properties)?,
            cache_bytes: context.scaled_bytes(cache_mib),
            write_buffer_bytes: (write_buffer_mib * MIB) as u64,
            cpu_cost,
        })
    }

    pub(super) fn record_bytes(&self) -> u64 {
        self.workload.record_count().saturating_mul(self.workload.record_bytes())
    }
}

fn builtin_workload(name: &str) -> Option<Properties> {
    let mut properties = Properties::builtin(name)?;
    properties.set("recordcount", DEFAULT_RECORDS);
    Some(properties)
}

fn read_workload(entry: &Entry, context: &Context) -> Result<Properties, Error> {
    let name = entry.text()?.trim();
    let path = context.folder.join(name);
    match builtin_workload(name).filter(|_| name.len() == 1 || !path.is_file()) {
        Some(properties) => Ok(properties),
        None => Properties::read(path).map_err(|error| {
            entry.place.error(format!("workload must be a to f, or a workload file: {error}"))
        }),
    }
}

impl TracePlan {
    fn read(trace: &Entry, entries: &[Entry], context: &Context) -> Result<Self, Error> {
        let name = trace.text()?.trim();
        let path =
            if name.starts_with("synthetic:") { name.into() } else { context.folder.join(name) };
        let mut plan = Self {
            trace_name: name.to_owned(),
            source: TraceSource::new(path),
            footprint_bytes: None,
            threads: DEFAULT_TRACE_THREADS,
            flat_out: false,
        };
        for entry in entries {
            match entry.key.as_str() {
                "format" => plan.source = plan.source.format(entry.choice()?),
                "time_unit" => plan.source = plan.source.time_unit(entry.choice()?),
                "device" => plan.source = plan.source.device(&entry.scalar()?),
                "rate_scale" => plan.source = plan.source.rate_scale(entry.number(0.001..=1e6)?),
                "size_scale" => plan.source = plan.source.size_scale(entry.number(0.001..=1e3)?),
                "footprint_mib" => {
                    plan.footprint_bytes = Some(context.scaled_bytes(entry.number(1.0..=1e6)?))
                }
                "threads" => plan.threads = entry.whole(1..=MAX_CLIENTS)? as usize,
                "flat_out" => plan.flat_out = entry.flag()?,
                _ => {}
            }
        }
        Ok(plan)
    }
}

//! A scenario file's tables, expanded into one plan for each run.

use std::path::Path;
use std::time::Duration;

use super::document::{self, Entry, Place, find};
use super::drive_plan::{self, DrivePlan};
use super::plan::Plan;
use super::swap_plan::SwapPlan;
use super::tenant_plan::{self, TenantPlan};
use super::variation::{Tables, Variation};
use crate::{Error, MIB};

const KEYS: [&str; 9] = [
    "description",
    "seed",
    "duration_s",
    "warmup_s",
    "drive",
    "compare",
    "sweep",
    "swap",
    "tenant",
];
const DEFAULT_DURATION_S: f64 = 5.0;
const MAX_DURATION_S: f64 = 86_400.0;
const MAX_TENANTS: usize = 256;

/// What a scenario file asks for.
#[derive(Clone, Debug)]
pub(super) struct Contents {
    pub(super) description: String,
    pub(super) seed: u64,
    pub(super) compared_key: Option<String>,
    pub(super) swept_key: Option<String>,
    pub(super) plans: Vec<Plan>,
}

/// What the tables of a file need to know of it.
pub(super) struct Context<'a> {
    /// Relative paths start here.
    pub(super) folder: &'a Path,
    pub(super) scale: u32,
}

impl Context<'_> {
    pub(super) fn scaled_bytes(&self, mib: f64) -> u64 {
        (mib * f64::from(self.scale) * MIB) as u64
    }
}

pub(super) fn read(name: &str, text: &str, context: &Context) -> Result<Contents, Error> {
    let top = document::parse(name, text)?;
    if let Some(entry) = top.iter().find(|entry| !KEYS.contains(&entry.key.as_str())) {
        return Err(unknown_key(entry, "at the top of the file", &KEYS));
    }
    let seconds = |key, least, default| {
        let seconds =
            find(&top, key).map_or(Ok(default), |entry| entry.number(least..=MAX_DURATION_S))?;
        Ok::<_, Error>(Duration::from_secs_f64(seconds) * context.scale)
    };
    let (warmup, duration) =
        (seconds("warmup_s", 0.0, 0.0)?, seconds("duration_s", 0.001, DEFAULT_DURATION_S)?);
    let tables = Tables {
        drive: find(&top, "drive").map_or(Ok(&[][..]), Entry::table)?.to_vec(),
        tenants: tenant_tables(name, &top)?,
    };
    let variation = |key| find(&top, key).map(|entry| Variation::read(entry, &tables)).transpose();
    let (compare, sweep) = (variation("compare")?, variation("sweep")?);
    if let (Some(compare), Some(sweep)) = (&compare, &sweep)
        && compare.overlaps(sweep)
    {
        let swept = &sweep.values[0];
        return Err(swept
            .place
            .error(format!("[compare] varies `{}` already; sweep another key", swept.key)));
    }

    let mut plans = Vec::new();
    for (group, tables) in tables.varied(sweep.as_ref())? {
        for (value, tables) in tables.varied(compare.as_ref())? {
            let drive = DrivePlan::read(&tables.drive, context)?;
            let tenants = tables.tenants.iter().enumerate();
            let tenants = tenants.map(|(index, (place, entries))| {
                TenantPlan::read(index, place, entries, &drive, context)
            });
            let tenants = tenants.collect::<Result<Vec<_>, _>>()?;
            let swap = find(&top, "swap")
                .map(|entry| SwapPlan::read(entry, &tenants, duration, context))
                .transpose()?;
            let plan = Plan { group: group.clone(), value, warmup, duration, drive, tenants, swap };
            plan.check()?;
            plans.push(plan);
        }
    }
    Ok(Contents {
        description: find(&top, "description").map_or(Ok(""), Entry::text)?.trim().to_owned(),
        seed: find(&top, "seed").map_or(Ok(0), |entry| entry.whole(0..=u64::MAX))?,
        compared_key: compare.map(|variation| variation.values[0].key.clone()),
        swept_key: sweep.map(|variation| variation.values[0].key.clone()),
        plans,
    })
}

/// Says where a key belongs if it is known elsewhere: TOML puts it in the last table opened.
pub(super) fn unknown_key(entry: &Entry, within: &str, known: &[&str]) -> Error {
    let homes = [
        ("at the top of the file, before the first table", &KEYS[..4]),
        ("under [drive]", &drive_plan::keys()),
        ("under [[tenant]]", &tenant_plan::keys()),
    ];
    match homes.iter().find(|(_, keys)| keys.contains(&entry.key.as_str())) {
        Some((home, _)) => {
            entry.place.error(format!("`{}` belongs {home}, not {within}", entry.key))
        }
        None => entry.unknown(within, known),
    }
}

fn tenant_tables(name: &str, top: &[Entry]) -> Result<Vec<(Place, Vec<Entry>)>, Error> {
    let Some(entry) = find(top, "tenant") else {
        return Err(Place::start_of(name).error("there is no tenant; add a [[tenant]] table"));
    };
    let wanted =
        || entry.must_be("one or more tables, each headed [[tenant]] with double brackets");
    let tables = entry.list().filter(|tables| !tables.is_empty()).ok_or_else(wanted)?;
    if let Some(extra) = tables.get(MAX_TENANTS) {
        return Err(extra
            .place
            .error(format!("there are {} tenants; the limit is {MAX_TENANTS}", tables.len())));
    }
    tables
        .iter()
        .map(|table| Ok((table.place.clone(), table.table().map_err(|_| wanted())?.to_vec())))
        .collect()
}

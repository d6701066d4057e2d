//! A scenario file's tables, expanded into one plan for each run.

use std::path::Path;
use std::time::Duration;

use super::document::{self, Entry, Place, find};
use super::drive_plan::{self, DrivePlan};
use super::plan::{Plan, SwapPlan};
use super::tenant_plan::{self, MIB, TenantPlan};
use crate::Error;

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
const DEFAULT_SEED: u64 = 1;
const DEFAULT_DURATION_S: f64 = 5.0;
pub(super) const MAX_DURATION_S: f64 = 86_400.0;
const MAX_TENANTS: usize = 256;
const MAX_VALUES: usize = 16;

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
        seed: find(&top, "seed").map_or(Ok(DEFAULT_SEED), |entry| entry.whole(0..=u64::MAX))?,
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

#[derive(Clone)]
struct Tables {
    drive: Vec<Entry>,
    tenants: Vec<(Place, Vec<Entry>)>,
}

impl Tables {
    /// A copy for each value, which is added last so that it overrides, with the value as text.
    fn varied(&self, variation: Option<&Variation>) -> Result<Vec<(Option<String>, Self)>, Error> {
        let Some(variation) = variation else { return Ok(vec![(None, self.clone())]) };
        let vary = |value: &Entry| {
            let mut tables = self.clone();
            if variation.tenants.is_empty() {
                tables.drive.push(value.clone());
            }
            variation
                .tenants
                .iter()
                .for_each(|&tenant| tables.tenants[tenant].1.push(value.clone()));
            Ok((Some(value.scalar()?), tables))
        };
        variation.values.iter().map(vary).collect()
    }
}

/// A [compare] or [sweep] table.
struct Variation {
    /// At least one, all with the same key.
    values: Vec<Entry>,
    /// The tenants that take the values; none for a key of the drive.
    tenants: Vec<usize>,
}

impl Variation {
    fn overlaps(&self, other: &Self) -> bool {
        let same_tables = self.tenants.is_empty()
            || self.tenants.iter().any(|tenant| other.tenants.contains(tenant));
        self.values[0].key == other.values[0].key && same_tables
    }

    fn read(table: &Entry, tables: &Tables) -> Result<Self, Error> {
        let (entries, heading) = (table.table()?, format!("[{}]", table.key));
        let (drive_keys, tenant_keys) = (drive_plan::keys(), tenant_plan::keys());
        let known = [&drive_keys[..], &tenant_keys, &["tenant"]].concat();
        if let Some(entry) = entries.iter().find(|entry| !known.contains(&entry.key.as_str())) {
            return Err(unknown_key(entry, &format!("under {heading}"), &known));
        }
        let mut varied = entries.iter().filter(|entry| entry.key != "tenant");
        let Some(entry) = varied.next() else {
            return Err(table.place.error(format!(
                "{heading} needs a key, such as isolation = [\"channel\", \"die\"]"
            )));
        };
        if let Some(second) = varied.next() {
            let advice = "[compare] and [sweep] can vary one each";
            return Err(second.place.error(format!(
                "{heading} takes one key, and has `{}` already; {advice}",
                entry.key
            )));
        }
        let values = entry.list().filter(|values| (1..=MAX_VALUES).contains(&values.len()));
        let values = values.ok_or_else(|| {
            entry.must_be(format!("a list of 1 to {MAX_VALUES} values in [brackets]"))
        })?;
        let mut labels = Vec::new();
        for value in values {
            let label = value.scalar()?;
            if labels.contains(&label) {
                return Err(value
                    .place
                    .error(format!("{label} is listed twice; each value may stand once")));
            }
            labels.push(label);
        }
        let tenants = match (drive_keys.contains(&entry.key.as_str()), find(entries, "tenant")) {
            (true, None) => Vec::new(),
            (true, Some(only)) => {
                return Err(only
                    .place
                    .error(format!("`{}` is a key of the drive; remove `tenant`", entry.key)));
            }
            (false, None) => (0..tables.tenants.len()).collect(),
            (false, Some(only)) => {
                let names = tables
                    .tenants
                    .iter()
                    .enumerate()
                    .map(|(index, (_, entries))| tenant_plan::name(index, entries));
                vec![tenant_plan::position(only, &names.collect::<Result<Vec<_>, _>>()?)?]
            }
        };
        Ok(Self { values: values.to_vec(), tenants })
    }
}

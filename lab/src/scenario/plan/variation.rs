//! The [compare] and [sweep] tables, which make one copy of the others for each of their values.

use super::tenant;
use crate::Error;
use crate::scenario::format::document::{Entry, Location, find};
use crate::scenario::format::keys::{drive_keys, tenant_keys, unknown_key};

const MAX_VALUES: usize = 16;

/// The tables that a variation can change.
#[derive(Clone)]
pub(crate) struct Tables {
    pub(crate) drive: Vec<Entry>,
    pub(crate) tenants: Vec<(Location, Vec<Entry>)>,
}

impl Tables {
    /// For each value of the variation, returns its label and a copy of the tables. The value is
    /// appended, so it overrides an earlier entry with the same key.
    pub(crate) fn varied(
        &self,
        variation: Option<&Variation>,
    ) -> Result<Vec<(Option<String>, Self)>, Error> {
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
pub(crate) struct Variation {
    /// At least one, all with the same key.
    pub(crate) values: Vec<Entry>,
    /// The tenants that take the values; none for a key of the drive.
    tenants: Vec<usize>,
}

impl Variation {
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let same_tables = self.tenants.is_empty()
            || self.tenants.iter().any(|tenant| other.tenants.contains(tenant));
        self.values[0].key == other.values[0].key && same_tables
    }

    pub(crate) fn read(table: &Entry, tables: &Tables) -> Result<Self, Error> {
        let (entries, heading) = (table.table()?, format!("[{}]", table.key));
        let (drive_keys, tenant_keys) = (drive_keys(), tenant_keys());
        let known = [&drive_keys[..], &tenant_keys, &["tenant"]].concat();
        if let Some(entry) = entries.iter().find(|entry| !known.contains(&entry.key.as_str())) {
            return Err(unknown_key(entry, &format!("under {heading}"), &known));
        }
        let mut varied = entries.iter().filter(|entry| entry.key != "tenant");
        let Some(entry) = varied.next() else {
            return Err(table.location.error(format!(
                "{heading} needs a key, such as isolation = [\"channel\", \"die\"]"
            )));
        };
        if let Some(second) = varied.next() {
            let advice = "[compare] and [sweep] can vary one each";
            return Err(second.location.error(format!(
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
                    .location
                    .error(format!("{label} is listed twice; each value may stand once")));
            }
            labels.push(label);
        }
        let tenants = match (drive_keys.contains(&entry.key.as_str()), find(entries, "tenant")) {
            (true, None) => Vec::new(),
            (true, Some(only)) => {
                return Err(only
                    .location
                    .error(format!("`{}` is a key of the drive; remove `tenant`", entry.key)));
            }
            (false, None) => (0..tables.tenants.len()).collect(),
            (false, Some(only)) => {
                let names = tables
                    .tenants
                    .iter()
                    .enumerate()
                    .map(|(index, (_, entries))| tenant::name(index, entries));
                vec![tenant::position(only, &names.collect::<Result<Vec<_>, _>>()?)?]
            }
        };
        Ok(Self { values: values.to_vec(), tenants })
    }
}

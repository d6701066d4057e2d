//! The [swap] table: two tenants exchange a channel during the run.

use std::time::Duration;

use super::context::Context;
use super::tenant::{self, TenantPlan};
use crate::Error;
use crate::scenario::format::document::{Entry, find};
use crate::scenario::format::keys::{SWAP_KEYS, unknown_key};

#[derive(Clone, Debug)]
pub(crate) struct SwapPlan {
    /// From the end of the warm-up.
    pub(crate) at: Duration,
    pub(crate) tenants: [usize; 2],
}

impl SwapPlan {
    pub(crate) fn read(
        table: &Entry,
        tenants: &[TenantPlan],
        duration: Duration,
        context: &Context,
    ) -> Result<Self, Error> {
        let entries = table.table()?;
        if let Some(entry) = entries.iter().find(|entry| !SWAP_KEYS.contains(&entry.key.as_str())) {
            return Err(unknown_key(entry, "under [swap]", &SWAP_KEYS));
        }
        let Some(named) = find(entries, "tenants") else {
            return Err(table.location.error(
                "[swap] needs the two tenants' names, as tenants = [\"first\", \"second\"]",
            ));
        };
        let Some([first, second]) = named.list() else {
            return Err(named.must_be("a list of two names"));
        };
        let names: Vec<String> = tenants.iter().map(|tenant| tenant.name.clone()).collect();
        let pair = [tenant::position(first, &names)?, tenant::position(second, &names)?];
        if pair[0] == pair[1] {
            return Err(second.must_be("two different names"));
        }
        if tenants[pair[0]].is_conventional() {
            return Err(table.location.error(
                "a conventional drive has no swaps; remove [swap] or use another isolation",
            ));
        }
        let at_s = |entry: &Entry| entry.number(0.0..=(duration / context.scale).as_secs_f64());
        let at_s = find(entries, "at_s").map(at_s).transpose()?;
        Ok(Self {
            at: at_s.map_or(duration / 3, |at_s| Duration::from_secs_f64(at_s) * context.scale),
            tenants: pair,
        })
    }
}

//! One run of a scenario, and the checks that span its tenants.

use std::time::Duration;

use flashblox::Isolation;

use super::document::{Entry, find};
use super::drive_plan::DrivePlan;
use super::file::{Context, unknown_key};
use super::tenant_plan::{self, MIB, TenantPlan, Work};
use crate::Error;
use crate::report::grouped;

/// The most that the runs under way are expected to take together.
pub(super) const MEMORY_LIMIT_BYTES: u64 = 8 << 30;
const MAX_CLIENTS: usize = 8_192;

#[derive(Clone, Debug)]
pub(crate) struct Plan {
    /// The value of the swept key.
    pub(super) group: Option<String>,
    /// The value of the compared key.
    pub(super) value: Option<String>,
    pub(super) warmup: Duration,
    pub(super) duration: Duration,
    pub(crate) drive: DrivePlan,
    pub(crate) tenants: Vec<TenantPlan>,
    pub(super) swap: Option<SwapPlan>,
}

impl Plan {
    pub(super) fn label(&self) -> String {
        match (&self.group, &self.value) {
            (Some(group), Some(value)) => format!("{group}/{value}"),
            (Some(only), None) | (None, Some(only)) => only.clone(),
            (None, None) => "default".to_owned(),
        }
    }

    pub(super) fn is_conventional(&self) -> bool {
        self.tenants.iter().any(|tenant| tenant.isolation == Isolation::Conventional)
    }

    pub(super) fn memory_bytes(&self) -> u64 {
        let geometry = &self.drive.config.geometry;
        // The firmware's two maps.
        let map_bytes = 8 * geometry.blocks() * u64::from(geometry.pages_per_block);
        let drive_bytes = if self.is_conventional() { map_bytes } else { 0 };
        self.tenants.iter().map(memory_bytes).fold(drive_bytes, u64::saturating_add)
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if self.is_conventional() {
            self.drive.check_firmware()?;
        }
        let geometry = &self.drive.config.geometry;
        let die_bytes = geometry.capacity_bytes() / u64::from(geometry.dies());
        let conventional = |tenant: &TenantPlan| tenant.isolation == Isolation::Conventional;
        let (mut dies, mut memory, mut clients) = (0, 0u64, 0);
        for (index, tenant) in self.tenants.iter().enumerate() {
            if self.tenants[..index].iter().any(|earlier| earlier.name == tenant.name) {
                return Err(
                    tenant.error("name", "an earlier tenant has this name; give each its own")
                );
            }
            if conventional(tenant) != conventional(&self.tenants[0]) {
                return Err(tenant.error(
                    "isolation",
                    "either all tenants of a drive are conventional, or none",
                ));
            }
            dies += tenant.dies;
            if dies > geometry.dies() {
                let (has, channels) = (geometry.dies(), dies.div_ceil(geometry.dies_per_channel));
                let message = format!(
                    "the tenants so far need {dies} dies and the drive has {has}; \
                     lower `dies`, or set channels = {channels} under [drive]"
                );
                return Err(tenant.error("dies", message));
            }
            clients += tenant.clients();
            if clients > MAX_CLIENTS {
                let message = format!(
                    "the tenants so far have {clients} threads; the limit is {MAX_CLIENTS}"
                );
                return Err(tenant.error("threads", message));
            }
            memory = memory.saturating_add(memory_bytes(tenant));
            if memory > MEMORY_LIMIT_BYTES {
                let (needed, limit) = (mib(memory), mib(MEMORY_LIMIT_BYTES));
                let message = format!(
                    "the tenants so far would take {needed} of memory; the limit is {limit}, so lower `records`"
                );
                return Err(tenant.error("records", message));
            }
            let room_bytes = tenant.capacity_bytes.unwrap_or(die_bytes * u64::from(tenant.dies));
            if let Work::Store(store) = &tenant.work
                && store.record_bytes() > room_bytes
            {
                let (needed, room) = (mib(store.record_bytes()), mib(room_bytes));
                let message = format!(
                    "its records take {needed} and it has {room}; lower `records`, or give it more room"
                );
                return Err(tenant.error("records", message));
            }
        }
        Ok(())
    }
}

/// The modelled flash keeps a store's bytes in memory, dead ones too until they are cleaned.
fn memory_bytes(tenant: &TenantPlan) -> u64 {
    let Work::Store(store) = &tenant.work else { return 0 };
    store
        .record_bytes()
        .saturating_mul(2)
        .saturating_add(store.cache_bytes + 2 * store.write_buffer_bytes)
}

fn mib(bytes: u64) -> String {
    grouped((bytes as f64 / MIB).ceil(), 0) + " MiB"
}

/// The [swap] table: two tenants exchange a channel during the run.
#[derive(Clone, Debug)]
pub(super) struct SwapPlan {
    /// From the end of the warm-up.
    pub(super) at: Duration,
    pub(super) tenants: [usize; 2],
    pub(super) rate_bytes_per_s: Option<u64>,
}

impl SwapPlan {
    const KEYS: [&str; 3] = ["tenants", "at_s", "rate_mib_per_s"];

    pub(super) fn read(
        table: &Entry,
        tenants: &[TenantPlan],
        duration: Duration,
        context: &Context,
    ) -> Result<Self, Error> {
        let entries = table.table()?;
        if let Some(entry) = entries.iter().find(|entry| !Self::KEYS.contains(&entry.key.as_str()))
        {
            return Err(unknown_key(entry, "under [swap]", &Self::KEYS));
        }
        let Some(named) = find(entries, "tenants") else {
            return Err(table.place.error(
                "[swap] needs the two tenants' names, as tenants = [\"first\", \"second\"]",
            ));
        };
        let Some([first, second]) = named.list() else {
            return Err(named.must_be("a list of two names"));
        };
        let names: Vec<String> = tenants.iter().map(|tenant| tenant.name.clone()).collect();
        let pair = [tenant_plan::position(first, &names)?, tenant_plan::position(second, &names)?];
        if pair[0] == pair[1] {
            return Err(second.must_be("two different names"));
        }
        if tenants[pair[0]].isolation == Isolation::Conventional {
            return Err(table.place.error(
                "a conventional drive has no swaps; remove [swap] or use another isolation",
            ));
        }
        let at_s = |entry: &Entry| entry.number(0.0..=(duration / context.scale).as_secs_f64());
        let at_s = find(entries, "at_s").map(at_s).transpose()?;
        let rate =
            find(entries, "rate_mib_per_s").map(|entry| entry.number(0.1..=1e6)).transpose()?;
        Ok(Self {
            at: at_s.map_or(duration / 3, |at_s| Duration::from_secs_f64(at_s) * context.scale),
            tenants: pair,
            rate_bytes_per_s: rate.map(|mib_per_s| (mib_per_s * MIB) as u64),
        })
    }
}

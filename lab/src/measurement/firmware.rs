//! The conventional firmware's counters, as figures of a run.

use nand_model::firmware::{FirmwareDrive, FirmwareStats, TenantId, TenantStats};

use super::{Run, rounded};

/// The firmware's counters at one moment.
#[derive(PartialEq)]
pub(crate) struct FirmwareCounters {
    stats: FirmwareStats,
    /// Each tenant's counters, and the dies that are its own.
    tenants: Vec<(TenantStats, usize)>,
    die_erases: Vec<u64>,
    dies_per_channel: usize,
}

impl FirmwareCounters {
    pub(crate) fn of(drive: &FirmwareDrive, tenants: impl IntoIterator<Item = TenantId>) -> Self {
        let owners = drive.die_owners();
        let tenants = tenants.into_iter().map(|id| {
            let dies = owners.iter().filter(|&&owner| owner == Some(id)).count();
            (drive.tenant_stats(id).unwrap_or_default(), dies)
        });
        let tenants = tenants.collect();
        let dies_per_channel = drive.geometry().dies_per_channel as usize;
        Self { stats: drive.stats(), tenants, die_erases: drive.die_erases(), dies_per_channel }
    }

    /// Fills in what the drive did since an earlier reading.
    pub(crate) fn set_figures_since(&self, earlier: &Self, run: &mut Run) {
        let stats = self.stats.since(&earlier.stats);
        run.drive.write_amplification = rounded(stats.write_amplification());
        run.drive.erases = stats.erases;
        run.drive.figures.set("page_programs", stats.page_programs());
        for (name, count) in stats.fields().into_iter().filter(|(name, _)| *name != "erases") {
            run.drive.figures.set(name, count);
        }
        for ((tenant, (now, dies)), (then, _)) in
            run.tenants.iter_mut().zip(&self.tenants).zip(&earlier.tenants)
        {
            let TenantStats { page_reads, host_programs, gc_copies, .. } = now.since(then);
            let flash = serde_json::json!({
                "page_reads": page_reads,
                "page_programs": host_programs + gc_copies,
                "gc_copies": gc_copies,
            });
            tenant.figures.set("flash", flash);
            if *dies > 0 {
                tenant.figures.set("dies_at_end", dies);
            }
        }
        run.set_wear(&earlier.die_erases, &self.die_erases, self.dies_per_channel);
    }
}

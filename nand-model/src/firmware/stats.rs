//! What the firmware counts.

macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_doc])* pub $field: u64,)*
        }

        impl $name {
            /// What was counted after `earlier`.
            #[must_use]
            pub fn since(&self, earlier: &Self) -> Self {
                Self { $($field: self.$field.saturating_sub(earlier.$field),)* }
            }

            /// Every counter, with its name.
            pub fn fields(&self) -> Vec<(&'static str, u64)> {
                vec![$((stringify!($field), self.$field),)*]
            }
        }
    };
}

counters! {
    /// A drive's work since it was made. Ageing is not counted.
    FirmwareStats {
        /// Read requests served.
        reads,
        /// Those of them that waited for a collection inside the drive.
        gc_blocked_reads,
        /// Others that waited to enter the drive, behind reads that a collection blocked.
        queue_blocked_reads,
        /// Pages read from flash, for any reason but a copyback.
        page_reads,
        /// Pages that the host read from the write buffer.
        buffer_hit_pages,
        /// Pages rebuilt from parity to get around a collection.
        rebuilt_pages,
        /// The host's pages that were programmed.
        host_programs,
        /// Parity pages programmed.
        parity_programs,
        /// Live pages that GC moved.
        gc_copies,
        /// Blocks collected.
        erases,
        /// Collections that began out of turn in their parity group, because space was critical.
        rotation_breaks,
        /// Pages that scrubbing read.
        scrubbed_pages,
        /// Unreadable pages rebuilt from parity and written again.
        repaired_pages,
        /// Stripes shifted within their parity group.
        stripe_shifts,
        /// Stripes moved to another parity group.
        stripe_migrations,
        /// Pages rewritten only because their stripe moved.
        shifted_pages,
        /// Dies that UPI passed from one tenant to another.
        die_transfers,
        /// The share of `gc_copies` that went back to their tenant's own dies.
        relocated_pages,
        /// Pages written outside their tenant's dies, because those were full of live data.
        spilled_pages,
    }
}

impl FirmwareStats {
    /// Pages programmed for any reason.
    pub fn page_programs(&self) -> u64 {
        let upkeep = self.gc_copies + self.repaired_pages + self.shifted_pages;
        self.host_programs + self.parity_programs + upkeep
    }

    /// Pages programmed for each page of the host's. It is 1 until the host's first is.
    pub fn write_amplification(&self) -> f64 {
        match self.host_programs {
            0 => 1.0,
            host => self.page_programs() as f64 / host as f64,
        }
    }
}

counters! {
    /// The flash work on one tenant's pages.
    TenantStats {
        /// Pages read from flash.
        page_reads,
        /// Pages programmed from the write buffer.
        host_programs,
        /// Live pages that GC moved.
        gc_copies,
    }
}

/// The counters of the drive and of each tenant.
#[derive(Default)]
pub(super) struct Counters {
    pub(super) drive: FirmwareStats,
    tenants: Vec<TenantStats>,
}

/// Work for `NO_TENANT` counts for the drive alone.
impl Counters {
    pub(super) fn add_tenant(&mut self) {
        self.tenants.push(TenantStats::default());
    }

    pub(super) fn tenants(&self) -> &[TenantStats] {
        &self.tenants
    }

    pub(super) fn count_page_read(&mut self, tenant: u32) {
        self.drive.page_reads += 1;
        if let Some(tenant) = self.tenants.get_mut(tenant as usize) {
            tenant.page_reads += 1;
        }
    }

    pub(super) fn count_host_program(&mut self, tenant: u32) {
        self.drive.host_programs += 1;
        if let Some(tenant) = self.tenants.get_mut(tenant as usize) {
            tenant.host_programs += 1;
        }
    }

    pub(super) fn count_gc_copy(&mut self, tenant: u32) {
        self.drive.gc_copies += 1;
        if let Some(tenant) = self.tenants.get_mut(tenant as usize) {
            tenant.gc_copies += 1;
        }
    }
}

//! Tenants: their ranges of logical pages, and the dies they write to.

use std::collections::VecDeque;

use super::buffer::Buffer;
use super::controller::{Controller, NO_TENANT};
use super::layout::Layout;
use super::stopwatch::Stopwatch;
use super::{Allocation, Finished, TenantStats};
use crate::DriveError;

/// Blocks name their owner in 16 bits.
const MAX_TENANTS: usize = u16::MAX as usize;

/// A tenant of one [`FirmwareDrive`](super::FirmwareDrive).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TenantId(pub(super) u32);

impl TenantId {
    /// The [`owner`](crate::Span::owner) of its commands in a timeline.
    pub fn owner(self) -> u32 {
        self.0
    }
}

/// A request for a range of addresses, like an NVMe namespace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct TenantSpec {
    dies: Option<u32>,
    capacity_bytes: Option<u64>,
}

impl TenantSpec {
    /// The whole drive.
    pub fn new() -> Self {
        Self::default()
    }

    /// Asks for the capacity of this many dies. Unless allocation is unified, they are also the
    /// dies that it starts with.
    pub fn dies(mut self, dies: u32) -> Self {
        self.dies = Some(dies);
        self
    }

    /// Asks for this capacity, and for more dies if it needs them.
    pub fn capacity_bytes(mut self, bytes: u64) -> Self {
        self.capacity_bytes = Some(bytes);
        self
    }
}

/// Dies that are written in turn.
pub(super) struct WriteSet {
    pub(super) dies: Vec<u32>,
    pub(super) next: usize,
}

impl WriteSet {
    pub(super) fn new(layout: &Layout, mut dies: Vec<u32>) -> Self {
        layout.interleave(&mut dies);
        Self { dies, next: 0 }
    }

    /// The first die from the cursor on that `choose` accepts, with its index.
    pub(super) fn find<T>(&self, mut choose: impl FnMut(u32) -> Option<T>) -> Option<(usize, T)> {
        let next = self.next.min(self.dies.len());
        (next..self.dies.len()).chain(0..next).find_map(|at| Some((at, choose(self.dies[at])?)))
    }
}

pub(super) struct Tenant {
    pub(super) first_page: u32,
    /// It is 0 once the tenant is removed.
    pub(super) pages: u32,
    /// Empty if allocation is unified.
    pub(super) set: WriteSet,
    /// The planes over which ageing spread its pages, unless allocation is unified.
    pub(super) first_planes: Vec<u32>,
    pub(super) upi_exponent: f64,
    pub(super) buffer: Buffer,
    /// Requests that the drive's queue has no room for yet.
    pub(super) host_queue: VecDeque<u32>,
    pub(super) in_drive: u32,
    /// Writes and trims in the drive that wait for room in the buffer.
    pub(super) writes: VecDeque<u32>,
    pub(super) finished: Vec<Finished>,
    /// Runs while a collection blocks any of its reads.
    pub(super) stalled: Stopwatch,
    pub(super) stats: TenantStats,
}

impl Controller {
    pub(super) fn is_unified(&self) -> bool {
        self.options.allocation == Allocation::Unified
    }

    /// The owner of the blocks that a tenant's pages go to.
    pub(super) fn block_owner(&self, tenant: u32) -> u32 {
        if self.is_unified() { 0 } else { tenant }
    }

    pub(super) fn tenant_of(&self, logical: u32) -> u32 {
        let holds = |tenant: &Tenant| logical.wrapping_sub(tenant.first_page) < tenant.pages;
        self.tenants.iter().position(holds).map_or(NO_TENANT, |index| index as u32)
    }

    pub(super) fn tenant(&self, id: TenantId) -> Result<&Tenant, DriveError> {
        self.tenants
            .get(id.0 as usize)
            .filter(|tenant| tenant.pages > 0)
            .ok_or_else(|| DriveError::bad_command(format!("this drive has no tenant {}", id.0)))
    }

    pub(super) fn add_tenant(&mut self, spec: TenantSpec) -> Result<TenantId, DriveError> {
        if self.tenants.len() == MAX_TENANTS {
            return Err(DriveError::no_space(format!("{MAX_TENANTS} tenants were added")));
        }
        let (dies, pages) = self.size(spec)?;
        let first_page = self.find_range(pages)?;
        let id = self.tenants.len() as u32;
        let dies = if self.is_unified() { Vec::new() } else { self.take_dies(id, dies)? };
        let set = WriteSet::new(&self.layout, dies);
        let planes_per_die = self.layout.geometry.planes_per_die;
        let first_planes = (0..planes_per_die)
            .flat_map(|plane| set.dies.iter().map(move |die| die * planes_per_die + plane));
        self.tenants.push(Tenant {
            first_page,
            pages,
            first_planes: first_planes.collect(),
            set,
            upi_exponent: 1.0,
            buffer: Buffer::new(self.layout.has_parity().then_some(self.layout.stripe_pages)),
            host_queue: VecDeque::new(),
            in_drive: 0,
            writes: VecDeque::new(),
            finished: Vec::new(),
            stalled: Stopwatch::default(),
            stats: TenantStats::default(),
        });
        // Closing a former owner's blocks may have left a plane without room to write.
        for plane in self.tenants[id as usize].first_planes.clone() {
            if !self.ftl.has_spare_block(plane) {
                self.collect_if_due(plane)?;
            }
        }
        self.divide_buffer()?;
        Ok(TenantId(id))
    }

    pub(super) fn set_upi_exponent(
        &mut self,
        id: TenantId,
        exponent: f64,
    ) -> Result<(), DriveError> {
        self.tenant(id)?;
        if !(0.01..=100.0).contains(&exponent) {
            return Err(DriveError::config(
                "upi_exponent",
                format!("must be 0.01 to 100, not {exponent}"),
            ));
        }
        self.tenants[id.0 as usize].upi_exponent = exponent;
        Ok(())
    }

    pub(super) fn remove_tenant(&mut self, id: TenantId) -> Result<(), DriveError> {
        let tenant = self.tenant(id)?;
        if tenant.in_drive > 0 {
            let reason = format!("tenant {} still has requests under way", id.0);
            return Err(DriveError::bad_command(reason));
        }
        self.trim_pages(id.0, tenant.first_page..tenant.first_page + tenant.pages);
        let tenant = &mut self.tenants[id.0 as usize];
        tenant.pages = 0;
        for die in std::mem::take(&mut tenant.set.dies) {
            self.dies[die as usize].owner = None;
        }
        if !self.is_unified() {
            (0..self.layout.planes)
                .for_each(|plane| self.ftl.close_blocks(plane, |owner| owner == id.0));
        }
        self.divide_buffer()
    }

    /// The dies and logical pages that a request comes to. Tenants never share a stripe.
    fn size(&self, spec: TenantSpec) -> Result<(u32, u32), DriveError> {
        let Layout { host_pages, stripe_pages, geometry, .. } = self.layout;
        let (host_pages, stripe_pages) = (u64::from(host_pages), u64::from(stripe_pages));
        let drive_dies = u64::from(geometry.dies());
        let dies = spec.dies.map_or(drive_dies, u64::from);
        if !(1..=drive_dies).contains(&dies) {
            return Err(DriveError::config(
                "dies",
                format!("must be 1 to {drive_dies}, not {dies}"),
            ));
        }
        let Some(bytes) = spec.capacity_bytes else {
            let stripes = (host_pages / stripe_pages * dies / drive_dies).max(1);
            return Ok((dies as u32, (stripes * stripe_pages) as u32));
        };
        let pages = bytes.div_ceil(self.layout.page_bytes()).next_multiple_of(stripe_pages);
        if !(1..=host_pages).contains(&pages) {
            let most = host_pages * self.layout.page_bytes();
            let reason = format!("a tenant can have 1 to {most} bytes, not {bytes}");
            return Err(DriveError::no_space(reason));
        }
        let needed = (pages * drive_dies).div_ceil(host_pages);
        Ok((needed.max(spec.dies.map_or(0, u64::from)) as u32, pages as u32))
    }

    fn find_range(&self, pages: u32) -> Result<u32, DriveError> {
        let present = self.tenants.iter().filter(|tenant| tenant.pages > 0);
        let mut taken: Vec<_> = present.map(|tenant| (tenant.first_page, tenant.pages)).collect();
        taken.sort_unstable();
        let (mut first, mut longest) = (0, 0);
        for (start, length) in taken.into_iter().chain([(self.layout.host_pages, 0)]) {
            if start - first >= pages {
                return Ok(first);
            }
            (first, longest) = (start + length, longest.max(start - first));
        }
        let [asked, left] = [pages, longest].map(|n| u64::from(n) * self.layout.page_bytes());
        let reason = format!("a tenant needs {asked} bytes of addresses, and {left} are left");
        Err(DriveError::no_space(reason))
    }

    /// Takes unowned dies a channel at a time, which isolates a partition as far as it can be.
    /// If those are too few, it takes back dies that UPI gave to others beyond their share.
    fn take_dies(&mut self, tenant: u32, count: u32) -> Result<Vec<u32>, DriveError> {
        let unowned = (0..).zip(&self.dies).filter(|(_, die)| die.owner.is_none());
        let planes_per_die = self.layout.geometry.planes_per_die as usize;
        let won = self.tenants.iter().flat_map(|other| {
            other.set.dies.iter().copied().skip(other.first_planes.len() / planes_per_die)
        });
        let dies: Vec<u32> = unowned.map(|(die, _)| die).chain(won).take(count as usize).collect();
        if dies.len() < count as usize {
            let reason = format!("a tenant needs {count} dies, and {} are left", dies.len());
            return Err(DriveError::no_space(reason));
        }
        dies.iter().for_each(|&die| self.change_owner(die, tenant));
        Ok(dies)
    }

    /// The caller adds the die to the set of `tenant`.
    pub(super) fn change_owner(&mut self, die: u32, tenant: u32) {
        if let Some(loser) = self.dies[die as usize].owner.replace(tenant) {
            self.close_foreign_blocks(die);
            self.tenants[loser as usize].set.dies.retain(|&kept| kept != die);
        }
    }

    fn divide_buffer(&mut self) -> Result<(), DriveError> {
        let pages = match self.options.buffer_mib {
            0.0 => 4 * self.layout.planes,
            mib => (mib * f64::from(1 << 20) / self.layout.page_bytes() as f64) as u32,
        };
        let tenants = self.tenants.iter().filter(|tenant| tenant.pages > 0).count().max(1);
        for tenant in &mut self.tenants {
            tenant.buffer.capacity = (pages / tenants as u32).max(2);
        }
        self.serve_writers()
    }
}

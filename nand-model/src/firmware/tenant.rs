//! Tenants and their ranges of logical pages.

use std::ops::Range;

use super::layout::Layout;
use super::{Request, RequestKind};
use crate::DriveError;

/// The owner of commands that serve no single tenant.
pub(super) const NO_TENANT: u32 = u32::MAX;
/// A block's owner is stored in 16 bits.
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

/// What a new tenant will get.
pub(super) struct Grant {
    pub(super) dies: u32,
    pub(super) lpns: Range<u32>,
}

/// A request's place among the addresses of the whole drive.
#[derive(Default)]
pub(super) struct Extent {
    pub(super) bytes: Range<u64>,
    /// The pages that it touches. For a trim, only those that it covers wholly.
    pub(super) lpns: Range<u32>,
}

/// The logical pages of each tenant.
pub(super) struct Tenants {
    layout: Layout,
    /// A removed tenant's range is empty. Its number is never reused.
    ranges: Vec<Range<u32>>,
}

impl Tenants {
    pub(super) fn new(layout: Layout) -> Self {
        Self { layout, ranges: Vec::new() }
    }

    /// The tenants that have not been removed, with their pages.
    pub(super) fn present(&self) -> impl Iterator<Item = (u32, Range<u32>)> {
        (0..).zip(self.ranges.iter().cloned()).filter(|(_, lpns)| !lpns.is_empty())
    }

    /// A tenant's pages, or an error if there is no such tenant.
    pub(super) fn lpns(&self, id: TenantId) -> Result<Range<u32>, DriveError> {
        let lpns = self.ranges.get(id.0 as usize).filter(|lpns| !lpns.is_empty()).cloned();
        lpns.ok_or_else(|| DriveError::bad_command(format!("this drive has no tenant {}", id.0)))
    }

    pub(super) fn first_lpn(&self, tenant: u32) -> u32 {
        self.ranges[tenant as usize].start
    }

    pub(super) fn capacity_bytes(&self, id: TenantId) -> Result<u64, DriveError> {
        Ok(self.lpns(id)?.len() as u64 * self.layout.page_bytes())
    }

    /// The tenant that a page belongs to. A parity page has [`NO_TENANT`].
    pub(super) fn owner(&self, lpn: u32) -> u32 {
        let tenant = self.ranges.iter().position(|lpns| lpns.contains(&lpn));
        tenant.map_or(NO_TENANT, |tenant| tenant as u32)
    }

    /// Checks a request, and translates it from its tenant's addresses to the drive's.
    pub(super) fn resolve(&self, id: TenantId, request: Request) -> Result<Extent, DriveError> {
        let Request { kind, offset, bytes, .. } = request;
        let (capacity, page_bytes) = (self.capacity_bytes(id)?, self.layout.page_bytes());
        if offset.checked_add(bytes).is_none_or(|end| end > capacity) {
            let reason = format!("{bytes} bytes at {offset} pass the tenant's {capacity} bytes");
            return Err(DriveError::bad_command(reason));
        }
        let start = u64::from(self.first_lpn(id.0)) * page_bytes + offset;
        let end = start + bytes;
        let (first_lpn, end_lpn) = match kind {
            _ if bytes == 0 => (0, 0),
            RequestKind::Trim => (start.div_ceil(page_bytes), end / page_bytes),
            _ => (start / page_bytes, end.div_ceil(page_bytes)),
        };
        Ok(Extent { bytes: start..end, lpns: first_lpn as u32..end_lpn.max(first_lpn) as u32 })
    }

    /// Finds room for a new tenant, and changes nothing.
    pub(super) fn find_room(&self, spec: TenantSpec) -> Result<Grant, DriveError> {
        if self.ranges.len() == MAX_TENANTS {
            return Err(DriveError::no_space(format!("{MAX_TENANTS} tenants were added")));
        }
        let (dies, pages) = self.dies_and_pages(spec)?;
        let first_lpn = self.first_fit(pages)?;
        Ok(Grant { dies, lpns: first_lpn..first_lpn + pages })
    }

    pub(super) fn add(&mut self, grant: Grant) -> TenantId {
        self.ranges.push(grant.lpns);
        TenantId(self.ranges.len() as u32 - 1)
    }

    pub(super) fn remove(&mut self, tenant: u32) {
        let lpns = &mut self.ranges[tenant as usize];
        lpns.end = lpns.start;
    }

    /// The pages are whole stripes, so that tenants never share one.
    fn dies_and_pages(&self, spec: TenantSpec) -> Result<(u32, u32), DriveError> {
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

    /// The start of the first gap that has `pages` logical pages.
    fn first_fit(&self, pages: u32) -> Result<u32, DriveError> {
        let mut taken: Vec<_> = self.present().map(|(_, lpns)| lpns).collect();
        taken.sort_unstable_by_key(|lpns| lpns.start);
        taken.push(self.layout.host_pages..self.layout.host_pages);
        let (mut gap_start, mut longest_gap) = (0, 0);
        for lpns in taken {
            let gap = lpns.start - gap_start;
            if gap >= pages {
                return Ok(gap_start);
            }
            (gap_start, longest_gap) = (lpns.end, longest_gap.max(gap));
        }
        let [asked, left] = [pages, longest_gap].map(|n| u64::from(n) * self.layout.page_bytes());
        let reason = format!("a tenant needs {asked} bytes of addresses, and {left} are left");
        Err(DriveError::no_space(reason))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::GcMode;
    use crate::firmware::testing::{PAGE_BYTES, layout};

    const PAGE: u64 = PAGE_BYTES as u64;

    fn add(tenants: &mut Tenants, pages: u64) -> TenantId {
        let grant = tenants.find_room(TenantSpec::new().capacity_bytes(pages * PAGE)).unwrap();
        tenants.add(grant)
    }

    #[test]
    fn a_new_tenant_gets_whole_stripes_in_the_first_gap_that_fits() {
        let mut tenants = Tenants::new(layout(GcMode::TtFlash));
        let (first, second) = (add(&mut tenants, 4), add(&mut tenants, 3));
        assert_eq!(tenants.lpns(second).unwrap(), 6..9);
        tenants.remove(first.0);
        assert!(tenants.lpns(first).is_err());
        let (large, small) = (add(&mut tenants, 7), add(&mut tenants, 1));
        assert_eq!([0, 3, 6, 9].map(|lpn| tenants.owner(lpn)), [small.0, NO_TENANT, 1, large.0]);
    }

    #[test]
    fn a_write_touches_partial_pages_and_a_trim_does_not() {
        let mut tenants = Tenants::new(layout(GcMode::Base));
        let (_, tenant) = (add(&mut tenants, 10), add(&mut tenants, 4));
        let lpns = |kind, bytes| tenants.resolve(tenant, Request::new(kind, 1, bytes));
        assert_eq!(lpns(RequestKind::Write, 2 * PAGE).unwrap().lpns, 10..13);
        assert_eq!(lpns(RequestKind::Trim, 2 * PAGE).unwrap().lpns, 11..12);
        assert!(lpns(RequestKind::Read, 4 * PAGE).is_err());
    }
}

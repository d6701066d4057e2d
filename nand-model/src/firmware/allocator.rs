//! Which dies each tenant writes to.

use super::Allocation;
use super::ftl::{Ftl, SHARED_OWNER, Stream};
use super::layout::Layout;
use crate::DriveError;

/// Dies that are written round robin.
pub(super) struct AllocationSet {
    dies: Vec<u32>,
    cursor: usize,
}

impl AllocationSet {
    fn new(layout: &Layout, mut dies: Vec<u32>) -> Self {
        layout.interleave(&mut dies);
        Self { dies, cursor: 0 }
    }

    pub(super) fn dies(&self) -> &[u32] {
        &self.dies
    }

    /// The first die from the cursor on that `choose` accepts: its index, and what `choose` gave.
    pub(super) fn find<T>(&self, mut choose: impl FnMut(u32) -> Option<T>) -> Option<(usize, T)> {
        let cursor = self.cursor.min(self.dies.len());
        let mut indexes = (cursor..self.dies.len()).chain(0..cursor);
        indexes.find_map(|index| Some((index, choose(self.dies[index])?)))
    }

    /// Moves the cursor past a die that [`find`](Self::find) returned.
    pub(super) fn advance_past(&mut self, index: usize) {
        self.cursor = index + 1;
    }
}

/// Both are empty under unified allocation.
struct TenantDies {
    set: AllocationSet,
    /// The planes of the dies that it started with.
    initial_planes: Vec<u32>,
}

pub(super) struct DieAllocator {
    layout: Layout,
    is_unified: bool,
    all_dies: AllocationSet,
    owners: Vec<Option<u32>>,
    tenants: Vec<TenantDies>,
}

impl DieAllocator {
    pub(super) fn new(layout: Layout, allocation: Allocation) -> Self {
        let dies = layout.geometry.dies();
        Self {
            layout,
            is_unified: allocation == Allocation::Unified,
            all_dies: AllocationSet::new(&layout, (0..dies).collect()),
            owners: vec![None; dies as usize],
            tenants: Vec::new(),
        }
    }

    pub(super) fn is_unified(&self) -> bool {
        self.is_unified
    }

    /// The tenant that writes to each die. Under unified allocation no die has one.
    pub(super) fn owners(&self) -> &[Option<u32>] {
        &self.owners
    }

    pub(super) fn owner(&self, die: u32) -> Option<u32> {
        self.owners[die as usize]
    }

    /// The stream that a tenant's flushed pages go to.
    pub(super) fn host_stream(&self, tenant: u32) -> Stream {
        Stream::host(if self.is_unified { SHARED_OWNER } else { tenant })
    }

    pub(super) fn set(&self, tenant: u32) -> &AllocationSet {
        if self.is_unified { &self.all_dies } else { &self.tenants[tenant as usize].set }
    }

    pub(super) fn set_mut(&mut self, tenant: u32) -> &mut AllocationSet {
        if self.is_unified { &mut self.all_dies } else { &mut self.tenants[tenant as usize].set }
    }

    pub(super) fn all_dies(&self) -> &AllocationSet {
        &self.all_dies
    }

    pub(super) fn all_dies_mut(&mut self) -> &mut AllocationSet {
        &mut self.all_dies
    }

    /// The planes over which ageing spreads a tenant's pages, unless allocation is unified.
    pub(super) fn initial_planes(&self, tenant: u32) -> &[u32] {
        &self.tenants[tenant as usize].initial_planes
    }

    /// Gives the next tenant `count` dies, unless allocation is unified. It returns those that it
    /// took from other tenants. On an error nothing has changed.
    pub(super) fn add_tenant(&mut self, count: u32) -> Result<Vec<u32>, DriveError> {
        let dies = if self.is_unified { Vec::new() } else { self.available_dies(count)? };
        let taken = dies.iter().copied().filter(|&die| self.owner(die).is_some()).collect();
        let tenant = self.tenants.len() as u32;
        dies.iter().for_each(|&die| self.change_owner(die, tenant));
        let set = AllocationSet::new(&self.layout, dies);
        let planes_per_die = self.layout.geometry.planes_per_die;
        let initial_planes = (0..planes_per_die)
            .flat_map(|plane| set.dies.iter().map(move |die| die * planes_per_die + plane))
            .collect();
        self.tenants.push(TenantDies { set, initial_planes });
        Ok(taken)
    }

    pub(super) fn remove_tenant(&mut self, tenant: u32) {
        for die in std::mem::take(&mut self.tenants[tenant as usize].set.dies) {
            self.owners[die as usize] = None;
        }
    }

    pub(super) fn transfer(&mut self, die: u32, gainer: u32) {
        self.change_owner(die, gainer);
        let set = &mut self.tenants[gainer as usize].set;
        *set = AllocationSet::new(&self.layout, [set.dies(), &[die]].concat());
    }

    /// Whether `die` is not the tenant's, and one that is has room for GC to write.
    pub(super) fn can_relocate(&self, die: u32, tenant: u32, ftl: &Ftl) -> bool {
        self.find_relocation_plane(die, tenant, ftl).is_some()
    }

    /// The plane for the next of the tenant's pages that GC relocates from `die`.
    pub(super) fn next_relocation_plane(
        &mut self,
        die: u32,
        tenant: u32,
        ftl: &Ftl,
    ) -> Option<u32> {
        let (index, plane) = self.find_relocation_plane(die, tenant, ftl)?;
        self.set_mut(tenant).advance_past(index);
        Some(plane)
    }

    fn find_relocation_plane(&self, die: u32, tenant: u32, ftl: &Ftl) -> Option<(usize, u32)> {
        if self.owner(die) == Some(tenant) {
            return None;
        }
        self.set(tenant).find(|own_die| {
            let planes = self.layout.planes_of_die(own_die).filter(|&plane| {
                ftl.has_spare_block(plane) && ftl.writable_page(plane, Stream::gc(tenant)).is_some()
            });
            planes.max_by_key(|&plane| ftl.blocks().usage(plane).free_pages)
        })
    }

    /// Unowned dies come first, a channel at a time, so that partitions share few channels. Then
    /// come the dies that tenants hold beyond the number that they started with.
    fn available_dies(&self, count: u32) -> Result<Vec<u32>, DriveError> {
        let unowned = (0..self.layout.geometry.dies()).filter(|&die| self.owner(die).is_none());
        let planes_per_die = self.layout.geometry.planes_per_die as usize;
        let surplus = self.tenants.iter().flat_map(|tenant| {
            tenant.set.dies.iter().copied().skip(tenant.initial_planes.len() / planes_per_die)
        });
        let dies: Vec<u32> = unowned.chain(surplus).take(count as usize).collect();
        if dies.len() < count as usize {
            let reason = format!("a tenant needs {count} dies, and {} are left", dies.len());
            return Err(DriveError::no_space(reason));
        }
        Ok(dies)
    }

    /// The caller adds the die to the set of `tenant`.
    fn change_owner(&mut self, die: u32, tenant: u32) {
        if let Some(loser) = self.owners[die as usize].replace(tenant) {
            self.tenants[loser as usize].set.dies.retain(|&kept| kept != die);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::GcMode;
    use crate::firmware::testing::layout;

    #[test]
    fn consecutive_writes_go_to_different_channels() {
        let mut allocator = DieAllocator::new(layout(GcMode::Base), Allocation::Partitioned);
        allocator.add_tenant(4).unwrap();
        let dies = [(); 5].map(|()| {
            let (index, die) = allocator.set(0).find(Some).unwrap();
            allocator.set_mut(0).advance_past(index);
            die
        });
        assert_eq!(dies, [0, 2, 1, 3, 0]);
    }

    #[test]
    fn a_new_tenant_takes_unowned_dies_and_then_only_surplus_ones() {
        let mut allocator = DieAllocator::new(layout(GcMode::Base), Allocation::Upi);
        allocator.add_tenant(2).unwrap();
        allocator.add_tenant(5).unwrap();
        allocator.transfer(3, 0);
        assert!(allocator.add_tenant(3).is_err());
        assert_eq!(allocator.add_tenant(2).unwrap(), [3]);
        assert_eq!(allocator.owners(), [0, 0, 1, 2, 1, 1, 1, 2].map(Some));
        assert_eq!(allocator.set(0).dies(), [0, 1]);
    }
}

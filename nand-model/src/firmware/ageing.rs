//! Ageing: the steady state of greedy GC, laid out directly and not reached by writing.
//!
//! Under uniform random writes a block's live pages decay exponentially with its age, from all of
//! them when it is closed to the victims' share `v` when it is collected. The mean over all closed
//! blocks is then `(1 - v) / ln(1 / v)`. Aged pages hold zeros, and so does their parity.

use std::ops::Range;

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::backend::Backend;
use super::buffer::WriteBuffer;
use super::ftl::SHARED_OWNER;
use super::gc::Thresholds;
use super::host::write_zero_page;
use super::{FirmwareOptions, Request, RequestKind, TenantId};
use crate::DriveError;

/// Planes that hold one range of logical pages. A *row* is one page on each of the planes.
struct Pool {
    owner: u32,
    planes: Vec<u32>,
    first_lpn: u32,
    pages: u32,
    rows: u32,
}

/// Puts a blank drive, and its write buffers, in the state of one that has long been in use.
pub(super) struct Ager {
    is_enabled: bool,
    seed: u64,
    victim_live_share: f64,
    thresholds: Thresholds,
}

impl Ager {
    pub(super) fn new(options: &FirmwareOptions, thresholds: Thresholds) -> Self {
        let FirmwareOptions { aged, seed, victim_live_share, .. } = *options;
        Self { is_enabled: aged, seed, victim_live_share, thresholds }
    }

    /// Ages the dies that have data to hold and are still blank.
    pub(super) fn age(
        &self,
        backend: &mut Backend,
        progress: &mut dyn FnMut(u64, u64),
    ) -> Result<(), DriveError> {
        if !self.is_enabled {
            return Ok(());
        }
        let pools = blank_pools(backend);
        let (mut done, total) = (0, pools.iter().map(|pool| pool.planes.len() as u64).sum::<u64>());
        let blocks = u64::from(backend.layout.geometry.blocks_per_plane);
        for pool in pools {
            backend.ftl.prepare_for_ageing();
            let planes = pool.planes.len() as u64;
            let mut report = |aged| progress(done + aged * planes, total * blocks);
            self.age_pool(&pool, backend, &mut report)?;
            done += planes * blocks;
            progress(done, total * blocks);
        }
        Ok(())
    }

    fn age_pool(
        &self,
        pool: &Pool,
        backend: &mut Backend,
        progress: &mut dyn FnMut(u64),
    ) -> Result<(), DriveError> {
        let layout = backend.layout;
        let (plane_pages, block_pages) = (layout.plane_pages, layout.geometry.pages_per_block);
        let seed = self.seed ^ (u64::from(pool.first_lpn) << 32);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);

        // The live pages and GC's threshold depend on each other, so iterate to a fixed point.
        let mean_live = mean_live_share(self.victim_live_share);
        let (mut live, mut free) = (0, 0);
        for _ in 0..64 {
            free = self.thresholds.start_free_pages(live).max(3 * block_pages);
            live = pool.rows.min((mean_live * f64::from(plane_pages - free)) as u32);
        }
        let used = plane_pages - free;
        let victim_share = victim_live_share(f64::from(live) / f64::from(used));

        // A collection frees `gain` pages. Each die starts up to that far short of its next one.
        let gain = ((1.0 - victim_share) * f64::from(block_pages)).ceil().max(1.0) as u32;
        let old_blocks = (used - gain) / block_pages;
        let newest_pages = used - old_blocks * block_pages;
        let dies = 0..layout.geometry.dies();
        let slack: Vec<u32> = dies.map(|_| random.random_range(0..gain)).collect();

        let mut rows = RowOrder::new(pool.rows, &mut random);
        let mut left = live.saturating_sub(newest_pages).min(old_blocks * block_pages);
        let weight = |block: u32| victim_share.powf(f64::from(block) / f64::from(old_blocks));
        let mut weight_left: f64 = (0..old_blocks).map(weight).sum();
        for block in 0..old_blocks {
            let share = (f64::from(left) * weight(block) / weight_left).round() as u32;
            let live = share.min(left).min(block_pages);
            (left, weight_left) = (left - live, weight_left - weight(block));
            pool.age_blocks(backend, &mut rows, |_| (block_pages, live))?;
            progress(block.into());
        }
        for start in (0..newest_pages).step_by(block_pages as usize) {
            let rows_left = rows.left;
            pool.age_blocks(backend, &mut rows, |plane| {
                let pages = newest_pages - slack[layout.die_of_plane(plane) as usize];
                let programmed = pages.saturating_sub(start).min(block_pages);
                (programmed, programmed.min(rows_left))
            })?;
        }
        Ok(())
    }

    /// Fills a tenant's buffer to its watermark, as if `writes` had just been made. If those run
    /// out, it goes on with random stripes.
    pub(super) fn warm_buffer(
        &self,
        tenant: TenantId,
        writes: &mut dyn Iterator<Item = (u64, u64)>,
        buffer: &mut WriteBuffer,
        backend: &mut Backend,
    ) -> Result<(), DriveError> {
        let (layout, pages) = (backend.layout, backend.tenants.lpns(tenant)?.len() as u32);
        let wanted = buffer.watermark().min(pages / 2);
        let stripes = u64::from(pages / layout.stripe_pages);
        let stripe_bytes = u64::from(layout.stripe_pages) * layout.page_bytes();
        let mut random = Xoshiro256PlusPlus::seed_from_u64(self.seed ^ u64::from(tenant.0));
        while buffer.dirty_pages() < wanted {
            let (offset, bytes) = writes
                .next()
                .unwrap_or_else(|| (random.random_range(0..stripes) * stripe_bytes, stripe_bytes));
            let request = Request::new(RequestKind::Write, offset, bytes);
            let lpns = backend.tenants.resolve(tenant, request)?.lpns;
            for lpn in lpns.take((wanted - buffer.dirty_pages()) as usize) {
                if !write_zero_page(lpn, buffer, backend)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

fn blank_pools(backend: &Backend) -> Vec<Pool> {
    let Backend { layout, ftl, rain, tenants, allocator, .. } = backend;
    let pool = |owner, planes: &[u32], lpns: Range<u32>| {
        let pages = lpns.len() as u32;
        let rows = layout.rows.min(pages.div_ceil(planes.len().max(1) as u32));
        Pool { owner, planes: planes.to_vec(), first_lpn: lpns.start, pages, rows }
    };
    let mut pools: Vec<Pool> = if allocator.is_unified() {
        vec![pool(SHARED_OWNER, rain.planes_by_group(), 0..layout.planes * layout.rows)]
    } else {
        tenants.present().map(|(id, lpns)| pool(id, allocator.initial_planes(id), lpns)).collect()
    };
    let is_blank = |&plane: &u32| ftl.blocks().usage(plane).free_pages == layout.plane_pages;
    pools.retain(|pool| pool.planes.iter().all(is_blank));
    pools
}

impl Pool {
    /// Fills one block of every plane. `sizes` gives a plane's programmed and live pages.
    fn age_blocks(
        &self,
        backend: &mut Backend,
        rows: &mut RowOrder,
        sizes: impl Fn(u32) -> (u32, u32),
    ) -> Result<(), DriveError> {
        let Backend { layout, ftl, rain, .. } = backend;
        let mut live_pages = Vec::with_capacity(self.planes.len());
        let mut first_ppns = vec![0; self.planes.len()];
        for (&plane, first_ppn) in self.planes.iter().zip(&mut first_ppns) {
            let (programmed, live) = sizes(plane);
            if programmed > 0 {
                *first_ppn = ftl.age_block(plane, self.owner, programmed, live)?;
            }
            live_pages.push(live);
        }
        let (width, planes) = (layout.stripe_width, self.planes.len() as u32);
        for (page, row) in (0..live_pages.iter().copied().max().unwrap_or(0)).zip(rows) {
            for (group, columns) in (0..).zip(live_pages.chunks(width as usize)) {
                let stripe = row * rain.groups() + group;
                let parity_column = rain.parity_column(row, group);
                for (column, _) in (0..).zip(columns).filter(|&(_, &live)| page < live) {
                    let index = group * width + column;
                    let ppn = first_ppns[index as usize] + page;
                    if layout.has_parity() {
                        let member = match column == parity_column {
                            true => rain.parity_member(),
                            false => column - u32::from(column > parity_column),
                        };
                        ftl.map_aged(rain.lpn(stripe, member), ppn);
                    } else if row * planes + index < self.pages {
                        ftl.map_aged(self.first_lpn + row * planes + index, ppn);
                    } else {
                        // The last row may reach past the pool's logical pages.
                        ftl.mark_dead(ppn);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Visits every row once, in scattered order.
struct RowOrder {
    rows: u32,
    stride: u32,
    row: u32,
    left: u32,
}

impl RowOrder {
    fn new(rows: u32, random: &mut impl Rng) -> Self {
        // A stride near the golden ratio spreads the rows evenly. It must be coprime with their
        // number to visit each once.
        let golden = (f64::from(rows) * 0.618_034) as u32;
        let stride = (golden..).find(|&stride| gcd(stride, rows) == 1).unwrap_or(1);
        Self { rows, stride, row: random.random_range(0..rows), left: rows }
    }
}

impl Iterator for RowOrder {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.left = self.left.checked_sub(1)?;
        self.row = (self.row + self.stride) % self.rows;
        Some(self.row)
    }
}

fn gcd(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { gcd(b, a % b) }
}

fn mean_live_share(victim_share: f64) -> f64 {
    if victim_share < 1.0 { (1.0 - victim_share) / -victim_share.ln() } else { 1.0 }
}

/// The inverse of [`mean_live_share`], by bisection.
fn victim_live_share(mean_share: f64) -> f64 {
    let (mut low, mut high) = (0.0, 1.0);
    for _ in 0..40 {
        let middle = (low + high) / 2.0;
        if mean_live_share(middle) < mean_share { low = middle } else { high = middle }
    }
    high
}

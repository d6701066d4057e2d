//! Ageing: the steady state of greedy GC, laid out directly and not reached by writing.
//!
//! Under uniform random writes a block's live pages decay exponentially with its age, from all of
//! them when it is closed to the victims' share `v` when it is collected. The mean over all closed
//! blocks is then `(1 - v) / ln(1 / v)`. Aged pages hold zeros, and so does their parity.

use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::controller::Controller;
use super::host::Piece;
use super::{Request, RequestKind, TenantId};
use crate::DriveError;

/// Planes that hold one range of logical pages, a *row* of them across all planes at a time.
struct Pool {
    owner: u32,
    planes: Vec<u32>,
    first_page: u32,
    pages: u32,
    rows: u32,
}

impl Controller {
    /// Ages the dies that have data to hold and are still blank.
    pub(super) fn age(&mut self, progress: &mut dyn FnMut(u64, u64)) -> Result<(), DriveError> {
        let pools = self.blank_pools();
        let (mut done, total) = (0, pools.iter().map(|pool| pool.planes.len() as u64).sum::<u64>());
        let blocks = u64::from(self.layout.geometry.blocks_per_plane);
        for pool in pools {
            self.ftl.prepare_for_ageing();
            let planes = pool.planes.len() as u64;
            self.age_pool(&pool, &mut |aged| progress(done + aged * planes, total * blocks))?;
            done += planes * blocks;
            progress(done, total * blocks);
        }
        Ok(())
    }

    fn blank_pools(&self) -> Vec<Pool> {
        let pool = |owner, planes: Vec<u32>, first_page, pages: u32| {
            let rows = self.layout.rows.min(pages.div_ceil(planes.len().max(1) as u32));
            Pool { owner, planes, first_page, pages, rows }
        };
        let mut pools: Vec<Pool> = if self.is_unified() {
            let planes =
                (0..self.stripes.groups).flat_map(|group| self.stripes.group_planes(group));
            vec![pool(0, planes.copied().collect(), 0, self.layout.planes * self.layout.rows)]
        } else {
            let tenants = (0..).zip(&self.tenants).filter(|(_, tenant)| tenant.pages > 0);
            tenants.map(|(id, t)| pool(id, t.first_planes.clone(), t.first_page, t.pages)).collect()
        };
        let is_blank =
            |&plane: &u32| self.ftl.planes[plane as usize].free_pages == self.layout.plane_pages;
        pools.retain(|pool| self.options.aged && pool.planes.iter().all(is_blank));
        pools
    }

    fn age_pool(&mut self, pool: &Pool, progress: &mut dyn FnMut(u64)) -> Result<(), DriveError> {
        let (plane_pages, block_pages) =
            (self.layout.plane_pages, self.layout.geometry.pages_per_block);
        let seed = self.options.seed ^ (u64::from(pool.first_page) << 32);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);

        // The live pages and the free pages at which GC starts each depend on the other.
        let mean_live = mean_live_share(self.options.victim_live_share);
        let (mut live, mut free) = (0, 0);
        for _ in 0..64 {
            free = self.layout.start_free_pages(live).max(3 * block_pages);
            live = pool.rows.min((mean_live * f64::from(plane_pages - free)) as u32);
        }
        let used = plane_pages - free;
        let victim_share = victim_live_share(f64::from(live) / f64::from(used));

        // Each die is at its own point between one collection and the next.
        let gain = ((1.0 - victim_share) * f64::from(block_pages)).ceil().max(1.0) as u32;
        let old_blocks = (used - gain) / block_pages;
        let newest_pages = used - old_blocks * block_pages;
        let slack: Vec<u32> = self.dies.iter().map(|_| random.random_range(0..gain)).collect();

        let mut rows = RowOrder::new(pool.rows, &mut random);
        let mut first_pages = vec![0; pool.planes.len()];
        let mut left = live.saturating_sub(newest_pages).min(old_blocks * block_pages);
        let weight = |block: u32| victim_share.powf(f64::from(block) / f64::from(old_blocks));
        let mut weight_left: f64 = (0..old_blocks).map(weight).sum();
        for block in 0..old_blocks {
            let share = (f64::from(left) * weight(block) / weight_left).round() as u32;
            let live = share.min(left).min(block_pages);
            (left, weight_left) = (left - live, weight_left - weight(block));
            let sizes = |_| (block_pages, live);
            self.age_blocks(pool, &mut rows, &mut first_pages, sizes)?;
            progress(block.into());
        }
        let layout = self.layout;
        for start in (0..newest_pages).step_by(block_pages as usize) {
            let rows_left = rows.left;
            self.age_blocks(pool, &mut rows, &mut first_pages, |plane| {
                let pages = newest_pages - slack[layout.die_of_plane(plane) as usize];
                let programmed = pages.saturating_sub(start).min(block_pages);
                (programmed, programmed.min(rows_left))
            })?;
        }
        Ok(())
    }

    /// Fills one block of every plane. `sizes` gives a plane's programmed and live pages.
    fn age_blocks(
        &mut self,
        pool: &Pool,
        rows: &mut RowOrder,
        first_pages: &mut [u32],
        sizes: impl Fn(u32) -> (u32, u32),
    ) -> Result<(), DriveError> {
        let mut lives = Vec::with_capacity(pool.planes.len());
        for (&plane, first_page) in pool.planes.iter().zip(&mut *first_pages) {
            let (programmed, live) = sizes(plane);
            if programmed > 0 {
                *first_page = self.ftl.age_block(plane, pool.owner, programmed, live)?;
            }
            lives.push(live);
        }
        let (width, planes) = (self.layout.stripe_width, pool.planes.len() as u32);
        let mut strays = Vec::new();
        for (page, row) in (0..lives.iter().copied().max().unwrap_or(0)).zip(rows) {
            for (group, columns) in (0..).zip(lives.chunks(width as usize)) {
                let stripe = row * self.stripes.groups + group;
                let parity_column = self.stripes.parity_column(row, group);
                for (column, _) in (0..).zip(columns).filter(|&(_, &live)| page < live) {
                    let index = group * width + column;
                    let physical = first_pages[index as usize] + page;
                    let logical = match width {
                        1 if row * planes + index >= pool.pages => {
                            strays.push(physical);
                            continue;
                        }
                        1 => pool.first_page + row * planes + index,
                        _ if column == parity_column => self.stripes.logical(stripe, width - 1),
                        _ => {
                            self.stripes.logical(stripe, column - u32::from(column > parity_column))
                        }
                    };
                    self.ftl.map_aged(logical, physical);
                }
            }
        }
        strays.into_iter().for_each(|page| self.ftl.count_as_dead(page));
        Ok(())
    }

    /// Fills a tenant's buffer to its watermark, as if `writes` had just been made. Random
    /// stripes make up for too few.
    pub(super) fn warm_buffer(
        &mut self,
        id: TenantId,
        writes: &mut dyn Iterator<Item = (u64, u64)>,
    ) -> Result<(), DriveError> {
        let (page_bytes, tenant) = (self.layout.page_bytes(), self.tenant(id)?);
        let wanted = tenant.buffer.watermark().min(tenant.pages / 2);
        let stripes = u64::from(tenant.pages / self.layout.stripe_pages);
        let stripe_bytes = u64::from(self.layout.stripe_pages) * page_bytes;
        let mut random = Xoshiro256PlusPlus::seed_from_u64(self.options.seed ^ u64::from(id.0));
        while self.tenants[id.0 as usize].buffer.dirty < wanted {
            let (offset, bytes) = writes
                .next()
                .unwrap_or_else(|| (random.random_range(0..stripes) * stripe_bytes, stripe_bytes));
            let (_, pages) = self.resolve(id, Request::new(RequestKind::Write, offset, bytes))?;
            let room = wanted - self.tenants[id.0 as usize].buffer.dirty;
            for logical in pages.take(room as usize) {
                let piece = Piece { logical, offset: 0, bytes: page_bytes as u32, at: 0 };
                if !self.write_piece(id.0, piece, &[])? {
                    return Ok(());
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
        // Steps of the golden ratio leave no cluster, and a coprime one repeats no row.
        let golden = (f64::from(rows) * 0.618_034) as u32;
        let stride = (golden..).find(|&stride| common_divisor(stride, rows) == 1).unwrap_or(1);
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

fn common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { common_divisor(b, a % b) }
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

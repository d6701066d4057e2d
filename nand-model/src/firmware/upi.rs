//! Utilitarian performance isolation: utilities, the transfer of dies, and relocation by GC.
//!
//! What the paper calls a chip is a die here.

use super::controller::Controller;
use super::ftl::{Location, Stream};
use super::layout::Layout;
use super::tenant::WriteSet;
use super::{Allocation, FirmwareOptions};
use crate::DriveError;

/// Equation 1 divides by a die's idle share, which an overloaded die would make zero.
const MAX_TRAFFIC: f64 = 0.99;

/// What one tenant did in a window.
#[derive(Clone, Debug)]
pub(super) struct Demand {
    /// The paper's `Nr`, for each die.
    pub(super) reads: Vec<f64>,
    /// The paper's `Nw` times `WAF`.
    pub(super) programs: f64,
    pub(super) exponent: f64,
}

/// The paper's model of the next window.
pub(super) struct Forecast {
    pub(super) demands: Vec<Demand>,
    /// The share of the window that one read, and one program, takes.
    pub(super) read_share: f64,
    pub(super) program_share: f64,
}

impl Forecast {
    /// Equations 2 and 3. `owners` has the tenant of each die.
    fn traffic(&self, owners: &[Option<u32>], die: usize) -> f64 {
        let programs = owners[die].map_or(0.0, |owner| {
            self.demands[owner as usize].programs / set_size(owners, owner) as f64
        });
        (self.reads_of(die) * self.read_share + programs * self.program_share).min(MAX_TRAFFIC)
    }

    /// Equation 1. A tenant that reads nothing is content.
    pub(super) fn utility(&self, owners: &[Option<u32>], tenant: u32) -> f64 {
        let Demand { reads, exponent, .. } = &self.demands[tenant as usize];
        let delayed = reads.iter().enumerate().filter(|&(_, &reads)| reads > 0.0);
        let delayed: f64 = delayed
            .map(|(die, reads)| reads / (1.0 - self.traffic(owners, die)).powf(*exponent))
            .sum();
        if delayed > 0.0 { reads.iter().sum::<f64>() / delayed } else { 1.0 }
    }

    /// The die to transfer and its new owner, unless that would only swap two tenants' places.
    pub(super) fn transfer(&self, owners: &[Option<u32>]) -> Option<(usize, u32)> {
        let present = (0..self.demands.len() as u32).filter(|&t| set_size(owners, t) > 0);
        let mut ranked: Vec<_> = present.map(|t| (self.utility(owners, t), t)).collect();
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
        let &(least_utility, gainer) = ranked.first()?;
        let &(most_utility, loser) = ranked.iter().rfind(|&&(_, t)| set_size(owners, t) > 1)?;
        let die = (0..owners.len())
            .filter(|&die| owners[die] == Some(loser))
            .min_by(|&a, &b| self.reads_of(a).total_cmp(&self.reads_of(b)))?;
        let mut after = owners.to_vec();
        after[die] = Some(gainer);
        (most_utility > least_utility && self.utility(&after, loser) >= least_utility)
            .then_some((die, gainer))
    }

    fn reads_of(&self, die: usize) -> f64 {
        self.demands.iter().map(|demand| demand.reads[die]).sum()
    }
}

fn set_size(owners: &[Option<u32>], tenant: u32) -> usize {
    owners.iter().filter(|&&owner| owner == Some(tenant)).count()
}

#[derive(Clone, Default)]
struct TenantWindow {
    reads: Vec<u32>,
    earlier_programs: u64,
    /// The live share of its recent victims.
    victim_live_share: Option<f64>,
}

pub(super) struct Observations {
    /// Never, unless allocation is UPI.
    pub(super) window_end_ns: u64,
    window_ns: u64,
    tenants: Vec<TenantWindow>,
    /// The reads of each block, halved every window.
    block_reads: Vec<f32>,
}

impl Observations {
    pub(super) fn new(layout: &Layout, options: &FirmwareOptions) -> Self {
        let window_ns = (options.upi_window_s * 1e9) as u64;
        let (window_end_ns, blocks) = match options.allocation {
            Allocation::Upi => (window_ns, layout.geometry.blocks() as usize),
            _ => (u64::MAX, 0),
        };
        Self { window_end_ns, window_ns, tenants: Vec::new(), block_reads: vec![0.0; blocks] }
    }

    fn tenant(&mut self, tenant: u32, dies: usize) -> &mut TenantWindow {
        if self.tenants.len() <= tenant as usize {
            let blank = TenantWindow { reads: vec![0; dies], ..TenantWindow::default() };
            self.tenants.resize(tenant as usize + 1, blank);
        }
        &mut self.tenants[tenant as usize]
    }
}

impl Controller {
    #[inline]
    pub(super) fn observe_read(&mut self, tenant: u32, die: u32, logical: u32) {
        if self.options.allocation != Allocation::Upi {
            return;
        }
        let reads = &mut self.observations.tenant(tenant, self.dies.len()).reads[die as usize];
        *reads = reads.saturating_add(1);
        if let Location::Flash(page) = self.ftl.locate(logical) {
            let block = page / self.layout.geometry.pages_per_block;
            self.observations.block_reads[block as usize] += 1.0;
        }
    }

    /// Returns whether the block was read lately. Cold data may stay on another tenant's die.
    pub(super) fn observe_victim(&mut self, block: u32) -> bool {
        let Some(reads) = self.observations.block_reads.get_mut(block as usize) else {
            return false;
        };
        let is_hot = std::mem::take(reads) >= 1.0 && self.options.upi_relocation_weight > 0.0;
        let pages = f64::from(self.layout.geometry.pages_per_block);
        // A block moved for its reads may be wholly live, and would make the estimate infinite.
        let live_share = f64::from(self.ftl.live_pages(block)).min(pages - 1.0) / pages;
        let recent =
            &mut self.observations.tenant(self.ftl.owner(block), self.dies.len()).victim_live_share;
        *recent = Some(recent.map_or(live_share, |recent| 0.75 * recent + 0.25 * live_share));
        is_hot
    }

    pub(super) fn end_window(&mut self) -> Result<(), DriveError> {
        let window_ns = self.observations.window_ns;
        self.observations.window_end_ns = (self.now_ns / window_ns + 1).saturating_mul(window_ns);
        self.observations.block_reads.iter_mut().for_each(|reads| *reads /= 2.0);
        let planes_per_die = f64::from(self.layout.geometry.planes_per_die);
        let demands = (0..).zip(&self.tenants).map(|(id, tenant)| {
            let window = self.observations.tenant(id, self.dies.len());
            let host_programs = tenant.stats.host_programs - window.earlier_programs;
            window.earlier_programs = tenant.stats.host_programs;
            // The host's programs go to all planes of a die at once, and GC's to one.
            let copies_each = window.victim_live_share.map_or(0.0, |live| live / (1.0 - live));
            Demand {
                reads: window.reads.iter_mut().map(|reads| std::mem::take(reads).into()).collect(),
                programs: host_programs as f64 * (1.0 / planes_per_die + copies_each),
                exponent: tenant.upi_exponent,
            }
        });
        let forecast = Forecast {
            demands: demands.collect(),
            read_share: self.times.read_ns as f64 / window_ns as f64,
            program_share: self.times.program_ns as f64 / window_ns as f64,
        };
        let owners: Vec<_> = self.dies.iter().map(|die| die.owner).collect();
        let Some((die, gainer)) = forecast.transfer(&owners) else { return Ok(()) };
        self.stats.die_transfers += 1;
        self.change_owner(die as u32, gainer);
        let set = &mut self.tenants[gainer as usize].set;
        *set = WriteSet::new(&self.layout, [&set.dies[..], &[die as u32]].concat());
        self.layout.planes_of_die(die as u32).try_for_each(|plane| self.collect_if_due(plane))
    }

    /// Weighs benefit against cost: a block's dead pages against its live ones. The recent reads
    /// of another tenant's block add to the benefit, if that tenant has room to take it back.
    pub(super) fn read_aware_victim(&self, plane: u32) -> Option<u32> {
        let die = self.layout.die_of_plane(plane);
        let can_leave: Vec<bool> =
            (0..self.tenants.len() as u32).map(|t| self.way_home(die, t).is_some()).collect();
        let pages = self.layout.geometry.pages_per_block;
        let scored = self.ftl.closed_blocks(plane).map(|(block, live)| {
            let reads = match can_leave[self.ftl.owner(block) as usize] {
                true => f64::from(self.observations.block_reads[block as usize]).floor(),
                false => 0.0,
            };
            let benefit = f64::from(pages - live) + self.options.upi_relocation_weight * reads;
            (benefit / f64::from(live + 1), block)
        });
        let (score, block) =
            scored.reduce(|best, next| if next.0 > best.0 { next } else { best })?;
        (score > 0.0).then_some(block)
    }

    /// The plane that a victim's next page goes to, if the victim is on another tenant's die.
    pub(super) fn relocation_target(&mut self, die: u32, victim: u32) -> Option<u32> {
        let owner = self.ftl.owner(victim);
        let (index, plane) = self.way_home(die, owner)?;
        self.tenants[owner as usize].set.next = index + 1;
        Some(plane)
    }

    /// A plane of the tenant's with room, if `die` is not one of its own.
    fn way_home(&self, die: u32, tenant: u32) -> Option<(usize, u32)> {
        if self.dies[die as usize].owner == Some(tenant) {
            return None;
        }
        self.tenants[tenant as usize].set.find(|home| {
            let planes = self.layout.planes_of_die(home).filter(|&plane| {
                self.ftl.has_spare_block(plane)
                    && self.writable_page(plane, Stream::gc(tenant)).is_some()
            });
            planes.max_by_key(|&plane| self.ftl.planes[plane as usize].free_pages)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A window of 1 s, reads of 100 µs and programs of 1 ms.
    fn forecast(demands: &[([f64; 4], f64)]) -> Forecast {
        let demand = |&(reads, programs): &([f64; 4], f64)| Demand {
            reads: reads.to_vec(),
            programs,
            exponent: 1.0,
        };
        Forecast {
            demands: demands.iter().map(demand).collect(),
            read_share: 1e-4,
            program_share: 1e-3,
        }
    }

    fn assert_close(found: f64, expected: f64) {
        assert!((found - expected).abs() < 1e-12, "{found} is not {expected}");
    }

    const EVEN: [Option<u32>; 4] = [Some(0), Some(0), Some(1), Some(1)];

    #[test]
    fn utility_is_as_computed_by_hand() {
        let mut forecast =
            forecast(&[([1000.0, 500.0, 500.0, 0.0], 200.0), ([0.0, 0.0, 1500.0, 1000.0], 600.0)]);
        // Each of tenant 0's dies expects 100 programs, and each of tenant 1's 300.
        for (die, traffic) in [0.1 + 0.1, 0.05 + 0.1, 0.2 + 0.3, 0.1 + 0.3].into_iter().enumerate()
        {
            assert_close(forecast.traffic(&EVEN, die), traffic);
        }
        // 2000 / (1000/0.8 + 500/0.85 + 500/0.5), and 2500 / (1500/0.5 + 1000/0.6).
        assert_close(forecast.utility(&EVEN, 0), 136.0 / 193.0);
        assert_close(forecast.utility(&EVEN, 1), 15.0 / 28.0);
        // With die 1 too, tenant 1 has 200 programs a die: 2500 / (1500/0.6 + 1000/0.7).
        assert_close(forecast.utility(&[Some(0), Some(1), Some(1), Some(1)], 1), 7.0 / 11.0);
        // Tenant 0 would fall to 2000 / (1000/0.7 + 500/0.75 + 500/0.6) = 0.683, above 15/28.
        assert_eq!(forecast.transfer(&EVEN), Some((1, 1)));

        // 2000 / (1000/0.64 + 500/0.7225 + 500/0.25) = 0.470, which makes it the needier.
        forecast.demands[0].exponent = 2.0;
        assert_close(forecast.utility(&EVEN, 0), 2000.0 / (1562.5 + 500.0 / 0.7225 + 2000.0));
        assert_eq!(forecast.transfer(&EVEN), None, "tenant 1 would fall to 0.385");
    }

    #[test]
    fn no_die_moves_if_its_loser_would_become_the_worse_off() {
        let demands =
            |programs| [([1000.0, 0.0, 0.0, 0.0], programs), ([0.0, 0.0, 1000.0, 1000.0], 600.0)];
        // Tenant 1 is at 0.6. On one die, tenant 0 would be at 0.61, or at 0.59.
        assert_eq!(forecast(&demands(290.0)).transfer(&EVEN), Some((1, 1)));
        assert_eq!(forecast(&demands(310.0)).transfer(&EVEN), None);
    }

    #[test]
    fn a_tenant_keeps_its_last_die_and_an_overloaded_one_has_a_utility() {
        let forecast = forecast(&[([0.0; 4], 0.0), ([0.0, 1e6, 1e6, 1e6], 1e6)]);
        let owners = [Some(0), Some(1), Some(1), Some(1)];
        assert_close(forecast.utility(&owners, 0), 1.0);
        assert_close(forecast.utility(&owners, 1), 0.01);
        assert_eq!(forecast.transfer(&owners), None);
    }
}

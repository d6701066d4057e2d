//! Utilitarian performance isolation (UPI): the transfer of dies, and relocation by GC.
//!
//! What the paper calls a chip is a die here.

use super::allocator::DieAllocator;
use super::ftl::{Ftl, Location};
use super::layout::{Layout, Times};
use super::{FirmwareOptions, TenantStats};
use crate::DriveError;

/// Equation 1 divides by a die's idle share, which an overloaded die would make zero.
const MAX_TRAFFIC: f64 = 0.99;

/// What one tenant did in a window.
#[derive(Clone, Debug)]
struct Demand {
    /// The paper's `Nr`, for each die.
    reads: Vec<f64>,
    /// The paper's `Nw` times `WAF`.
    programs: f64,
    exponent: f64,
}

/// The paper's model of the next window.
struct Forecast {
    demands: Vec<Demand>,
    /// The share of the window that one read, and one program, takes.
    read_share: f64,
    program_share: f64,
}

impl Forecast {
    /// Equations 2 and 3. `owners` has the tenant of each die.
    fn traffic(&self, owners: &[Option<u32>], die: usize) -> f64 {
        let programs = owners[die].map_or(0.0, |owner| {
            self.demands[owner as usize].programs / set_size(owners, owner) as f64
        });
        (self.reads_of(die) * self.read_share + programs * self.program_share).min(MAX_TRAFFIC)
    }

    /// Equation 1. A tenant that reads nothing has the highest utility, 1.
    fn utility(&self, owners: &[Option<u32>], tenant: u32) -> f64 {
        let Demand { reads, exponent, .. } = &self.demands[tenant as usize];
        let delayed = reads.iter().enumerate().filter(|&(_, &reads)| reads > 0.0);
        let delayed: f64 = delayed
            .map(|(die, reads)| reads / (1.0 - self.traffic(owners, die)).powf(*exponent))
            .sum();
        if delayed > 0.0 { reads.iter().sum::<f64>() / delayed } else { 1.0 }
    }

    /// The die to transfer and its new owner. There is none if the tenant that loses the die
    /// would end up worse off than the one that gains it is now.
    fn transfer(&self, owners: &[Option<u32>]) -> Option<(usize, u32)> {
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

/// What is known of one tenant.
struct Observed {
    exponent: f64,
    /// Its reads of each die in this window.
    reads: Vec<u32>,
    host_programs_before_window: u64,
    /// A moving average over its victims.
    victim_live_share: Option<f64>,
}

impl Observed {
    /// What the tenant did in the window that ends. The counts start again.
    fn take_demand(&mut self, stats: &TenantStats, planes_per_die: u32) -> Demand {
        let host_programs = stats.host_programs - self.host_programs_before_window;
        self.host_programs_before_window = stats.host_programs;
        // The host's programs go to all planes of a die at once, and GC's to one.
        let copies_each = self.victim_live_share.map_or(0.0, |live| live / (1.0 - live));
        Demand {
            reads: self.reads.iter_mut().map(|reads| std::mem::take(reads).into()).collect(),
            programs: host_programs as f64 * (1.0 / f64::from(planes_per_die) + copies_each),
            exponent: self.exponent,
        }
    }
}

/// A die that should pass to another tenant.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Transfer {
    pub(super) die: u32,
    pub(super) gainer: u32,
}

/// Watches the tenants' traffic, a window at a time. It only decides; its callers act.
pub(super) struct Upi {
    layout: Layout,
    times: Times,
    relocation_weight: f64,
    window_ns: u64,
    window_end_ns: u64,
    tenants: Vec<Observed>,
    /// The reads of each block, halved every window.
    block_reads: Vec<f32>,
}

pub(super) fn check_exponent(exponent: f64) -> Result<(), DriveError> {
    if (0.01..=100.0).contains(&exponent) {
        return Ok(());
    }
    Err(DriveError::config("upi_exponent", format!("must be 0.01 to 100, not {exponent}")))
}

impl Upi {
    pub(super) fn new(layout: Layout, times: Times, options: &FirmwareOptions) -> Self {
        let window_ns = (options.upi_window_s * 1e9) as u64;
        Self {
            layout,
            times,
            relocation_weight: options.upi_relocation_weight,
            window_ns,
            window_end_ns: window_ns,
            tenants: Vec::new(),
            block_reads: vec![0.0; layout.geometry.blocks() as usize],
        }
    }

    pub(super) fn add_tenant(&mut self) {
        self.tenants.push(Observed {
            exponent: 1.0,
            reads: vec![0; self.layout.geometry.dies() as usize],
            host_programs_before_window: 0,
            victim_live_share: None,
        });
    }

    pub(super) fn set_exponent(&mut self, tenant: u32, exponent: f64) {
        self.tenants[tenant as usize].exponent = exponent;
    }

    pub(super) fn observe_read(&mut self, tenant: u32, die: u32, location: Location) {
        let reads = &mut self.tenants[tenant as usize].reads[die as usize];
        *reads = reads.saturating_add(1);
        if let Location::Flash(ppn) = location {
            self.block_reads[self.layout.block_of_page(ppn) as usize] += 1.0;
        }
    }

    /// Notes that GC has chosen a block, and returns whether its pages should be relocated. They
    /// should if it was read lately; cold data may stay on another tenant's die.
    pub(super) fn observe_victim(&mut self, block: u32, ftl: &Ftl) -> bool {
        let reads = std::mem::take(&mut self.block_reads[block as usize]);
        let pages = f64::from(self.layout.geometry.pages_per_block);
        // A block chosen for its reads may be wholly live, which would make `WAF` infinite.
        let live_share = f64::from(ftl.blocks().live_pages(block)).min(pages - 1.0) / pages;
        let average = &mut self.tenants[ftl.blocks().owner(block) as usize].victim_live_share;
        *average = Some(average.map_or(live_share, |average| 0.75 * average + 0.25 * live_share));
        reads >= 1.0 && self.relocation_weight > 0.0
    }

    /// Ends the window if its time has come, and returns the transfer that it calls for.
    pub(super) fn end_window_if_due(
        &mut self,
        now_ns: u64,
        stats: &[TenantStats],
        die_owners: &[Option<u32>],
    ) -> Option<Transfer> {
        if now_ns < self.window_end_ns {
            return None;
        }
        self.window_end_ns = (now_ns / self.window_ns + 1).saturating_mul(self.window_ns);
        self.block_reads.iter_mut().for_each(|reads| *reads /= 2.0);
        let planes_per_die = self.layout.geometry.planes_per_die;
        let tenants = self.tenants.iter_mut().zip(stats);
        let demands = tenants.map(|(tenant, stats)| tenant.take_demand(stats, planes_per_die));
        let forecast = Forecast {
            demands: demands.collect(),
            read_share: self.times.read_ns as f64 / self.window_ns as f64,
            program_share: self.times.program_ns as f64 / self.window_ns as f64,
        };
        forecast.transfer(die_owners).map(|(die, gainer)| Transfer { die: die as u32, gainer })
    }

    /// The block with the best ratio of benefit to cost: of dead pages to live ones. Recent reads
    /// of another tenant's block add to the benefit, if that tenant has room to take it back.
    pub(super) fn choose_victim(
        &self,
        plane: u32,
        ftl: &Ftl,
        allocator: &DieAllocator,
    ) -> Option<u32> {
        let die = self.layout.die_of_plane(plane);
        let tenants = 0..self.tenants.len() as u32;
        let can_relocate: Vec<bool> =
            tenants.map(|tenant| allocator.can_relocate(die, tenant, ftl)).collect();
        let pages = self.layout.geometry.pages_per_block;
        let scored = ftl.blocks().closed_blocks(plane).map(|(block, live)| {
            let reads = match can_relocate[ftl.blocks().owner(block) as usize] {
                true => f64::from(self.block_reads[block as usize]).floor(),
                false => 0.0,
            };
            let benefit = f64::from(pages - live) + self.relocation_weight * reads;
            (benefit / f64::from(live + 1), block)
        });
        let (score, block) =
            scored.reduce(|best, next| if next.0 > best.0 { next } else { best })?;
        (score > 0.0).then_some(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::GcMode;
    use crate::firmware::testing::{config, layout, options};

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
    fn an_idle_tenant_loses_a_die_to_a_reader_when_the_window_ends() {
        let mode = GcMode::Preemptive;
        let mut upi = Upi::new(layout(mode), Times::new(&config()), &options(mode));
        (0..2).for_each(|_| upi.add_tenant());
        upi.observe_read(1, 2, Location::Untouched);
        let (stats, end_ns) = ([TenantStats::default(); 2], upi.window_ns);
        let mut end_window = |now_ns| upi.end_window_if_due(now_ns, &stats, &EVEN);
        assert_eq!(end_window(end_ns - 1), None);
        assert_eq!(end_window(end_ns), Some(Transfer { die: 0, gainer: 1 }));
        assert_eq!(end_window(2 * end_ns), None, "the read counts in one window only");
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

//! Checks an experiment's settings and turns them into the load on each drive.

use rand::seq::index::sample;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::simulation::{DAY_S, Load, RateChange};
use super::{EraseRate, Lifetime, Workload, erase_rates};
use crate::{Error, MB, Progress};

/// One die's share of 64 MB/s, the FlashBlox paper's lower figure for what a channel can erase.
const KILLER_MB_PER_S_A_DIE: f64 = 16.0;
/// The most channels, and the most dies, that take all of a changing load.
const MOST_BUSY_CHANNELS: usize = 4;
const MOST_BUSY_DIES: usize = 8;
const DEFAULT_TENANCY_DAYS: f64 = 365.0;
const DEFAULT_DRIVES: u32 = 200;
const MAX_DRIVES: u32 = 100_000;
/// Simulation time grows with the square of the channel and die counts.
const MAX_CHANNELS: u32 = 128;
const MAX_DIES: u32 = 1_024;
const MAX_TENANT_CHANGES: usize = 100_000;
const MAX_RATE_CHANGES: usize = 1_000_000;
const RATE_RANGE_MB_PER_S: std::ops::RangeInclusive<f64> = 1e-6..=1e6;

/// The tenants of an experiment, with every default filled in.
#[derive(Clone, Debug)]
pub(super) struct Tenants {
    pub settings: Lifetime,
    pub count: u32,
    pub drives: u32,
    /// 0 if tenants are never replaced.
    pub tenancy_days: f64,
    pub rates: Vec<EraseRate>,
}

impl Tenants {
    /// Also returns the part of `progress` that remains after measuring the erase rates.
    pub(super) fn new(settings: &Lifetime, progress: &Progress) -> Result<(Self, Progress), Error> {
        check(settings)?;
        let geometry = settings.drive.geometry;
        let is_mixed = settings.workload == Workload::Mixed;
        let given = settings.erase_mb_per_s.iter().map(|&rate| EraseRate::new("given", rate));
        let mut rates: Vec<_> = given.collect();
        let mut progress = progress.clone();
        if rates.is_empty() && is_mixed {
            rates = erase_rates::measure(&settings.drive, settings.seed, &progress.part(0.0, 0.5))?;
            progress = progress.part(0.5, 1.0);
        } else if rates.is_empty() {
            let dies = dies_per_tenant(settings) as f64;
            rates.push(EraseRate::new("killer", KILLER_MB_PER_S_A_DIE * dies));
        }
        let settings = settings.clone();
        let (count, drives, tenancy_days) = match settings.workload.is_random() {
            true => (
                settings.tenants.unwrap_or(geometry.channels),
                settings.drives.unwrap_or(DEFAULT_DRIVES),
                settings.tenancy_days.unwrap_or(DEFAULT_TENANCY_DAYS),
            ),
            false => (settings.killers.unwrap_or(1), 1, 0.0),
        };
        Ok((Self { settings, count, drives, tenancy_days, rates }, progress))
    }

    /// The load on the drive of this number.
    pub(super) fn load(&self, number: u32) -> Result<Load, Error> {
        let drive = &self.settings.drive;
        let geometry = drive.geometry;
        let die_blocks = u64::from(geometry.planes_per_die) * u64::from(geometry.blocks_per_plane);
        let live_blocks = (die_blocks as f64 * self.settings.live_share).round() as u64;
        let mut load = Load {
            dies_per_channel: geometry.dies_per_channel as usize,
            die_life_erases: die_blocks * u64::from(cycles_left(&self.settings)),
            live_blocks: vec![live_blocks; geometry.dies() as usize],
            changes: Vec::new(),
        };
        let seed = Xoshiro256PlusPlus::seed_from_u64(self.settings.seed).random::<u64>();
        let random = Xoshiro256PlusPlus::seed_from_u64(seed.wrapping_add(number.into()));
        match self.settings.workload {
            Workload::Mixed => {
                load.live_blocks[self.count as usize * load.dies_per_channel..].fill(0);
                self.draw_tenants(&mut load, random)?;
            }
            Workload::Changing => self.draw_phases(&mut load, random)?,
            _ => self.start_killers(&mut load),
        }
        Ok(load)
    }

    fn start_killers(&self, load: &mut Load) {
        let mut total_mb_per_s = 0.0;
        for (killer, rate) in (0..self.count as usize).zip(self.rates.iter().cycle()) {
            self.start_tenant(load, killer, 0.0, rate.erase_mb_per_s);
            total_mb_per_s += rate.erase_mb_per_s;
        }
        if let Some(days) = self.settings.even_after_days {
            let all: Vec<_> = (0..load.live_blocks.len()).collect();
            self.start_phase(load, &all, days * DAY_S, total_mb_per_s);
        }
    }

    /// From `at_s` on, the `busy` dies share this rate and the others are idle.
    fn start_phase(&self, load: &mut Load, busy: &[usize], at_s: f64, mb_per_s: f64) {
        let block_bytes = self.settings.drive.geometry.block_bytes() as f64;
        let mut rates = vec![0.0; load.live_blocks.len()];
        busy.iter().for_each(|&die| rates[die] = mb_per_s * MB / block_bytes / busy.len() as f64);
        let changes = rates.into_iter().enumerate();
        load.changes.extend(changes.map(|(logical_die, erases_per_s)| RateChange {
            at_s,
            logical_die,
            erases_per_s,
        }));
    }

    /// Adds loads of the three kinds, one after another, until even an ideal drive is dead.
    fn draw_phases(&self, load: &mut Load, mut random: Xoshiro256PlusPlus) -> Result<(), Error> {
        let (dies, mut left_mb, mut now_s) = (load.live_blocks.len(), self.life_mb(), 0.0);
        for _ in 0..MAX_RATE_CHANGES / dies {
            let kinds =
                [(dies, 1), (load.dies_per_channel, MOST_BUSY_CHANNELS), (1, MOST_BUSY_DIES)];
            let (width, most) = kinds[random.random_range(0..kinds.len())];
            let count = random.random_range(1..=most.min(dies / width));
            let units = sample(&mut random, dies / width, count).into_iter();
            let busy: Vec<_> = units.flat_map(|unit| unit * width..(unit + 1) * width).collect();
            let mb_per_s = self.rates[random.random_range(0..self.rates.len())].erase_mb_per_s;
            self.start_phase(load, &busy, now_s, mb_per_s);
            let length_s = exponential(&mut random, self.tenancy_days * DAY_S);
            (left_mb, now_s) = (left_mb - mb_per_s * length_s, now_s + length_s);
            if left_mb <= 0.0 || self.tenancy_days == 0.0 {
                return Ok(());
            }
        }
        Err(too_many_changes(MAX_RATE_CHANGES / dies))
    }

    /// What an ideal drive can erase in its life.
    fn life_mb(&self) -> f64 {
        let capacity_mb = self.settings.drive.geometry.capacity_bytes() as f64 / MB;
        capacity_mb * f64::from(cycles_left(&self.settings))
    }

    /// Placement is round-robin, so die killers share a channel only when they must.
    fn start_tenant(&self, load: &mut Load, tenant: usize, at_s: f64, mb_per_s: f64) {
        let geometry = self.settings.drive.geometry;
        let channels = geometry.channels as usize;
        let first_die = tenant % channels * load.dies_per_channel + tenant / channels;
        let dies = dies_per_tenant(&self.settings);
        let erases_per_s = mb_per_s * MB / geometry.block_bytes() as f64 / dies as f64;
        load.changes.extend((first_die..first_die + dies).map(|logical_die| RateChange {
            at_s,
            logical_die,
            erases_per_s,
        }));
    }

    /// Adds tenants that come and go until even an ideal drive is dead.
    fn draw_tenants(&self, load: &mut Load, mut random: Xoshiro256PlusPlus) -> Result<(), Error> {
        let draw = |random: &mut Xoshiro256PlusPlus| {
            self.rates[random.random_range(0..self.rates.len())].erase_mb_per_s
        };
        // A drive that nobody writes to has no life to compare.
        let mut rates = vec![0.0; self.count as usize];
        while rates.iter().all(|&rate| rate == 0.0) {
            rates.fill_with(|| draw(&mut random));
        }
        for (tenant, &rate) in rates.iter().enumerate() {
            self.start_tenant(load, tenant, 0.0, rate);
        }
        if self.tenancy_days == 0.0 {
            return Ok(());
        }
        let mut left_mb = self.life_mb();
        let mean_gap_s = self.tenancy_days * DAY_S / f64::from(self.count);
        let mut now_s = 0.0;
        for _ in 0..MAX_TENANT_CHANGES {
            let gap_s = exponential(&mut random, mean_gap_s);
            left_mb -= rates.iter().sum::<f64>() * gap_s;
            if left_mb <= 0.0 {
                return Ok(());
            }
            now_s += gap_s;
            let tenant = random.random_range(0..rates.len());
            rates[tenant] = draw(&mut random);
            self.start_tenant(load, tenant, now_s, rates[tenant]);
        }
        Err(too_many_changes(MAX_TENANT_CHANGES))
    }
}

fn exponential(random: &mut impl Rng, mean: f64) -> f64 {
    -(1.0 - random.random::<f64>()).ln() * mean
}

fn too_many_changes(most: usize) -> Error {
    Error::invalid(format!(
        "the tenants would change more than {most} times in a drive's life; give a longer tenancy \
         or higher erase rates"
    ))
}

fn dies_per_tenant(settings: &Lifetime) -> usize {
    match settings.workload {
        Workload::DieKiller => 1,
        _ => settings.drive.geometry.dies_per_channel as usize,
    }
}

fn cycles_left(settings: &Lifetime) -> u32 {
    let endurance = &settings.drive.endurance;
    endurance.rated_erase_cycles.saturating_sub(endurance.prior_erase_cycles)
}

fn check(settings: &Lifetime) -> Result<(), Error> {
    settings.drive.validate().map_err(Error::invalid)?;
    if cycles_left(settings) == 0 {
        return Err(Error::invalid("prior_erase_cycles must be less than rated_erase_cycles"));
    }
    if settings.policies.is_empty() {
        return Err(Error::invalid("there are no policies to compare"));
    }
    let (geometry, workload) = (settings.drive.geometry, settings.workload);
    let is_mixed = workload == Workload::Mixed;
    let for_killers = (!workload.is_random(), "channel-killer or die-killer");
    let for_random = (workload.is_random(), "mixed or changing");
    for (name, is_set, (suits, other)) in [
        ("killers", settings.killers.is_some(), for_killers),
        ("days until the load is even", settings.even_after_days.is_some(), for_killers),
        ("tenants", settings.tenants.is_some(), (is_mixed, "mixed")),
        ("tenancy days", settings.tenancy_days.is_some(), for_random),
        ("drives", settings.drives.is_some(), for_random),
    ] {
        if is_set && !suits {
            return Err(Error::invalid(format!(
                "the {workload} workload takes no number of {name}; that is for {other}"
            )));
        }
    }
    let places = geometry.dies() / dies_per_tenant(settings) as u32;
    for (name, count, most) in [
        ("channels", Some(geometry.channels), MAX_CHANNELS),
        ("dies", Some(geometry.dies()), MAX_DIES),
        ("killers on this drive", settings.killers, places),
        ("tenants on this drive", settings.tenants, places),
        ("drives", settings.drives, MAX_DRIVES),
    ] {
        if let Some(count) = count.filter(|count| !(1..=most).contains(count)) {
            return Err(Error::invalid(format!(
                "the number of {name} must be from 1 to {most}, not {count}"
            )));
        }
    }
    for (name, days) in [
        ("a tenancy", settings.tenancy_days),
        ("the time until the load is even", settings.even_after_days),
    ] {
        if let Some(days) = days.filter(|days| !(0.0..=1e6).contains(days)) {
            return Err(Error::invalid(format!(
                "{name} must be from 0 to 1000000 days, not {days}"
            )));
        }
    }
    let live_share = settings.live_share;
    if !(0.0..=1.0).contains(&live_share) {
        return Err(Error::invalid(format!(
            "the live share must be from 0 to 1, not {live_share}"
        )));
    }
    let rates = &settings.erase_mb_per_s;
    let may_idle = is_mixed && rates.iter().any(|&rate| rate != 0.0);
    let is_usable = |rate: &f64| RATE_RANGE_MB_PER_S.contains(rate) || (may_idle && *rate == 0.0);
    match rates.iter().find(|rate| !is_usable(rate)) {
        Some(rate) => Err(Error::invalid(format!(
            "an erase rate must be from 0.000001 to 1000000 MB/s, not {rate}; only some of the \
             mixed rates may be 0"
        ))),
        None => Ok(()),
    }
}

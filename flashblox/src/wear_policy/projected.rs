//! The default policy: swap as late as an even end of life allows.
//!
//! At the present rates an ideal drive lasts a time `T`, its life left over its total rate.
//! All dies can still end together if, for every `k`, the `k` most worn have enough left to
//! carry the `k` lowest rates for `T`. Wear may drift part of the way from even towards that
//! limit. A group that drifts further is handed idler data, if that gains more life than the
//! swap costs. The allowed drift shrinks with the life left, so swaps are rare on a young
//! drive and frequent near its end.
//!
//! Dies move only with their channel, so the test is made for channels as well as for dies.

use super::{ChannelSwap, DriveWear};

/// How far wear may drift from even (0) to the limit (1). The rest is kept for tenants that
/// change, and for the time that a swap takes.
const ALLOWED_DRIFT: f64 = 0.6;
/// A swap must promise this many times the erases it costs, as rates are only estimates.
const REQUIRED_RETURN: f64 = 2.0;

/// A die or a channel: the erases it has left, and its share of the drive's erase rate.
#[derive(Clone, Copy, Default)]
struct Unit {
    left: f64,
    rate: f64,
}

impl Unit {
    fn plus(self, other: &Self) -> Self {
        Self { left: self.left + other.left, rate: self.rate + other.rate }
    }

    /// The erases that the whole drive can do until this unit is worn out.
    fn lasts(self) -> f64 {
        if self.rate > 0.0 { self.left / self.rate } else { f64::INFINITY }
    }
}

/// Dies that have drifted too far and would end early.
struct Group {
    has_die: Vec<bool>,
    total: Unit,
}

pub(super) fn plan(wear: &DriveWear) -> Vec<ChannelSwap> {
    let mut swaps = Vec::new();
    let Some(mut dies) = measure(wear) else { return swaps };
    let mut free_channels: Vec<_> = (0..wear.channels()).collect();
    loop {
        let groups = [wear.dies_per_channel, 1].map(|width| endangered(&dies, width));
        let mut groups: Vec<_> = groups.into_iter().flatten().collect();
        groups.sort_by(|a, b| a.total.lasts().total_cmp(&b.total.lasts()));
        let swap = groups.iter().find_map(|group| relief(wear, &dies, group, &free_channels));
        let Some(swap) = swap else { return swaps };
        let before = dies.clone();
        for &(from, to) in &swap.moves {
            dies[to].rate = before[from].rate;
            dies[from].left -= wear.dies[from].live_blocks as f64;
        }
        free_channels.retain(|&channel| channel != swap.channels.0 && channel != swap.channels.1);
        swaps.push(swap);
    }
}

/// `None` while too little has been erased since the last round to tell the rates.
fn measure(wear: &DriveWear) -> Option<Vec<Unit>> {
    let left = |erases: u64| wear.die_life_erases.saturating_sub(erases);
    let parts = 2 * wear.channels() as u64;
    let is_telling = wear.dies.iter().any(|die| {
        let left = left(die.erases);
        left > 0 && die.recent_erases > left / parts
    });
    if !is_telling {
        return None;
    }
    let total: f64 = wear.dies.iter().map(|die| die.recent_erases as f64).sum();
    let units = wear
        .dies
        .iter()
        .map(|die| Unit { left: left(die.erases) as f64, rate: die.recent_erases as f64 / total });
    Some(units.collect())
}

/// The groups of most worn units, each `width` dies wide, that have drifted too far.
fn endangered(dies: &[Unit], width: usize) -> Vec<Group> {
    let units = dies.chunks(width).map(|dies| dies.iter().fold(Unit::default(), Unit::plus));
    let mut units: Vec<_> = units.enumerate().collect();
    units.sort_unstable_by(|(i, a), (j, b)| {
        a.left.total_cmp(&b.left).then(b.rate.total_cmp(&a.rate)).then(i.cmp(j))
    });
    let mut rates: Vec<_> = units.iter().map(|(_, unit)| unit.rate).collect();
    rates.sort_unstable_by(f64::total_cmp);
    let drive_left: f64 = dies.iter().map(|die| die.left).sum();

    let mut groups = Vec::new();
    let mut has_die = vec![false; dies.len()];
    let (mut total, mut lowest_rates) = (Unit::default(), 0.0);
    for (count, ((index, unit), rate)) in (1..units.len()).zip(units.iter().zip(rates)) {
        has_die[index * width..][..width].fill(true);
        total = total.plus(unit);
        lowest_rates += rate;
        let even_share = count as f64 / units.len() as f64;
        let least_share = even_share + ALLOWED_DRIFT * (lowest_rates - even_share);
        let can_be_relieved = total.rate > lowest_rates + 1e-9;
        if total.left < least_share * drive_left && total.lasts() < drive_left && can_be_relieved {
            groups.push(Group { has_die: has_die.clone(), total });
        }
    }
    groups
}

/// Among the swaps that pay for themselves by relieving `group`, the most levelling.
fn relief(
    wear: &DriveWear,
    dies: &[Unit],
    group: &Group,
    channels: &[usize],
) -> Option<ChannelSwap> {
    let drive_left: f64 = dies.iter().map(|die| die.left).sum();
    let mut best: Option<(f64, ChannelSwap)> = None;
    let is_loaded = |channel| wear.dies_of(channel).any(|d| group.has_die[d] && dies[d].rate > 0.0);
    for &first in channels.iter().filter(|&&channel| is_loaded(channel)) {
        for swap in channels.iter().filter_map(|&second| wear.swap(first, second)) {
            let (mut relieved, mut cost, mut levelling) = (group.total, 0.0, 0.0);
            let mut wears_out_a_die = false;
            for &(from, to) in &swap.moves {
                let added_rate = dies[from].rate - dies[to].rate;
                let erases = wear.dies[to].live_blocks as f64;
                if group.has_die[to] {
                    relieved = relieved.plus(&Unit { left: -erases, rate: added_rate });
                }
                cost += erases;
                levelling += added_rate * dies[to].left;
                wears_out_a_die |= dies[to].left > 0.0 && erases >= dies[to].left;
            }
            let gain = relieved.lasts().min(drive_left) - group.total.lasts();
            let to_beat = best.as_ref().map_or(0.0, |(levelling, _)| *levelling);
            if gain > REQUIRED_RETURN * cost && levelling > to_beat && !wears_out_a_die {
                best = Some((levelling, swap));
            }
        }
    }
    best.map(|(_, swap)| swap)
}

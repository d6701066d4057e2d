//! Decides when channels trade places, and where their dies' data goes.
//!
//! A policy is a pure function of erase counts, with no clock and no state of its own. The
//! live drive and the whole-life simulation therefore run the same code, and a reopen
//! changes no decision.
//!
//! ```
//! use flashblox::wear_policy::{DieWear, DriveWear, WearPolicy};
//!
//! // Two channels of one die. The first has used 90% of its life, and all of it lately.
//! let dies = [DieWear::new(9_000, 9_000, 10), DieWear::new(0, 0, 10)];
//! let wear = DriveWear::new(&dies, 1, 10_000).expect("whole channels");
//! assert_eq!(WearPolicy::Default.plan(&wear)[0].moves(), [(0, 1), (1, 0)]);
//! assert!(WearPolicy::None.plan(&wear).is_empty());
//! ```

mod paper;
mod projected;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

/// A rule for swapping channels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WearPolicy {
    /// Never swaps.
    None,
    /// The FlashBlox paper's rule: at fixed amounts of erasing, the most worn channel swaps
    /// with the one that wears slowest.
    Paper,
    /// Swaps only when waiting would put an even end of life at risk.
    #[default]
    Default,
}

impl WearPolicy {
    /// Every policy.
    pub const ALL: &[WearPolicy] = &[Self::None, Self::Paper, Self::Default];

    /// The round of swaps that is due now, which is usually none. No channel is in two.
    ///
    /// After a round, [`DieWear::recent_erases`] starts again from zero on every die.
    pub fn plan(self, wear: &DriveWear) -> Vec<ChannelSwap> {
        match self {
            Self::None => Vec::new(),
            Self::Paper => paper::plan(wear).into_iter().collect(),
            Self::Default => projected::plan(wear),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Paper => "paper",
            Self::Default => "default",
        }
    }
}

impl fmt::Display for WearPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for WearPolicy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = Self::ALL.iter().find(|policy| policy.name().eq_ignore_ascii_case(name.trim()));
        known
            .copied()
            .ok_or_else(|| format!("{name:?} is no wear policy; choose from none, paper, default"))
    }
}

/// The wear of one die, counted in its own blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DieWear {
    /// Every erase the die has had.
    pub erases: u64,
    /// Erases that tenants caused since the last round of swaps: the die's rate of wear.
    pub recent_erases: u64,
    /// Blocks that hold data. Moving the data costs an erase of each.
    pub live_blocks: u64,
}

impl DieWear {
    /// A die with these counts.
    pub fn new(erases: u64, recent_erases: u64, live_blocks: u64) -> Self {
        Self { erases, recent_erases, live_blocks }
    }
}

/// The wear of a whole drive.
#[derive(Clone, Copy, Debug)]
pub struct DriveWear<'a> {
    dies: &'a [DieWear],
    dies_per_channel: usize,
    die_life_erases: u64,
}

impl<'a> DriveWear<'a> {
    /// `dies` lists channel after channel. A die's life is its blocks times their rated
    /// erase cycles. Returns `None` unless the dies make up one or more whole channels.
    pub fn new(dies: &'a [DieWear], dies_per_channel: usize, die_life_erases: u64) -> Option<Self> {
        let is_whole = !dies.is_empty() && dies.len().is_multiple_of(dies_per_channel);
        is_whole.then_some(Self { dies, dies_per_channel, die_life_erases })
    }

    /// The most worn die's erases over the mean; 1 is perfectly even.
    pub fn imbalance(&self) -> f64 {
        let erases = self.dies.iter().map(|die| die.erases as f64);
        let mean = erases.clone().sum::<f64>() / self.dies.len() as f64;
        if mean > 0.0 { erases.fold(0.0, f64::max) / mean } else { 1.0 }
    }

    /// The swap of two channels that puts the busiest data on the least worn dies.
    /// Returns `None` unless they are two different channels of the drive.
    pub fn swap(&self, first: usize, second: usize) -> Option<ChannelSwap> {
        if first == second || first.max(second) >= self.channels() {
            return None;
        }
        let mut moves = Vec::with_capacity(2 * self.dies_per_channel);
        for (from, to) in [(first, second), (second, first)] {
            let mut sources: Vec<_> = self.dies_of(from).collect();
            let mut targets: Vec<_> = self.dies_of(to).collect();
            sources.sort_by_key(|&die| Reverse(self.dies[die].recent_erases));
            targets.sort_by_key(|&die| self.dies[die].erases);
            moves.extend(sources.into_iter().zip(targets));
        }
        Some(ChannelSwap { channels: (first, second), moves })
    }

    fn channels(&self) -> usize {
        self.dies.len() / self.dies_per_channel
    }

    fn dies_of(&self, channel: usize) -> Range<usize> {
        channel * self.dies_per_channel..(channel + 1) * self.dies_per_channel
    }
}

/// Two channels that trade their data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChannelSwap {
    channels: (usize, usize),
    moves: Vec<(usize, usize)>,
}

impl ChannelSwap {
    /// The two channels.
    pub fn channels(&self) -> (usize, usize) {
        self.channels
    }

    /// Pairs of source and target die, numbered across the drive. Each die of the two
    /// channels is a source once and a target once, and all data changes channel.
    pub fn moves(&self) -> &[(usize, usize)] {
        &self.moves
    }
}

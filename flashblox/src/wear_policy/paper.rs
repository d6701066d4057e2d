//! The rule of the FlashBlox paper, sections 3.1.3, 3.1.5 and 3.2.
//!
//! The paper does not say how ties are broken, and under its own worst case nearly every
//! choice is a tie. They are broken here in the rule's favour: among equally worn
//! candidates the busiest is relieved, and among equally idle ones the least worn steps in.

use super::{ChannelSwap, DieWear, DriveWear};

/// The paper's threshold of 24 TB, over the life of its channels: 64 GB times 10,000 cycles.
const THRESHOLD_SHARE_OF_LIFE: f64 = 24.0 / 640.0;

pub(super) fn plan(wear: &DriveWear) -> Option<ChannelSwap> {
    let sum = |channel, count: fn(&DieWear) -> u64| -> u128 {
        wear.dies[wear.dies_of(channel)].iter().map(|die| u128::from(count(die))).sum()
    };
    let erases = |channel| sum(channel, |die| die.erases);
    let rate = |channel| sum(channel, |die| die.recent_erases);

    let channel_life = wear.die_life_erases as f64 * wear.dies_per_channel as f64;
    let channels = 0..wear.channels();
    if (channels.clone().map(rate).max()? as f64) < THRESHOLD_SHARE_OF_LIFE * channel_life {
        return None;
    }
    let worn = channels.clone().max_by_key(|&channel| (erases(channel), rate(channel)))?;
    let others = channels.filter(|&channel| channel != worn);
    let idle = others.min_by_key(|&channel| (rate(channel), erases(channel)))?;
    let moves = [die_moves(wear, worn, idle)?, die_moves(wear, idle, worn)?].concat();
    Some(ChannelSwap { channels: (worn, idle), moves })
}

/// Dies keep their order, but for the idlest data, which takes the most worn die.
fn die_moves(wear: &DriveWear, from: usize, to: usize) -> Option<Vec<(usize, usize)>> {
    let mut moves: Vec<_> = wear.dies_of(from).zip(wear.dies_of(to)).collect();
    let rate = |at: usize| wear.dies[moves[at].0].recent_erases;
    let erases = |at: usize| wear.dies[moves[at].1].erases;
    let worn = (0..moves.len()).max_by_key(|&at| (erases(at), rate(at)))?;
    let idle = (0..moves.len()).min_by_key(|&at| (rate(at), erases(at)))?;
    (moves[worn].1, moves[idle].1) = (moves[idle].1, moves[worn].1);
    Some(moves)
}

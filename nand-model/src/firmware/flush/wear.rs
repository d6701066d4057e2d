//! ttFlash's wear levelling: hot stripes shift across channels, or migrate to another group.
//!
//! The paper describes the two moves but no policy, so the limits here are assumptions.

use crate::firmware::ftl::Ftl;
use crate::firmware::layout::Layout;
use crate::firmware::members::Members;
use crate::firmware::rain::{Placement, Rain};
use crate::firmware::slab::NumberMap;

/// A stripe is considered for a move each time it has been flushed this often.
const HOT_FLUSHES: u32 = 32;
/// All counts are reset when this many stripes have one.
const MAX_COUNTED_STRIPES: usize = 1 << 16;
/// How many stripes a migration looks at to find a cold one to trade places with.
const PARTNER_TRIES: u32 = 64;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Move {
    /// Within the stripe's group.
    Shift { to: Placement },
    /// To another group. A cold stripe moves the other way, so each group keeps its spare space.
    Migrate { to: Placement, partner: u32, partner_to: Placement },
}

/// Counts the flushes of each stripe, and decides which should move. A plane's wear is the number
/// of pages that it has programmed.
pub(super) struct WearShifter {
    layout: Layout,
    flushes: NumberMap<u32>,
    /// The row of stripes at which the search for a cold one last stopped.
    partner_row: u32,
}

impl WearShifter {
    pub(super) fn new(layout: Layout) -> Self {
        Self { layout, flushes: NumberMap::default(), partner_row: 0 }
    }

    /// Counts a flush of a stripe, and returns the move that should go with it.
    pub(super) fn review(
        &mut self,
        stripe: u32,
        dirty: Members,
        rain: &Rain,
        ftl: &Ftl,
    ) -> Option<Move> {
        if !self.count_flush(stripe).is_multiple_of(HOT_FLUSHES) {
            return None;
        }
        let (from, hot) = (rain.placement(stripe), dirty.with(rain.parity_member()));
        let wear = |plane| ftl.blocks().usage(plane).programs;
        let wear_at = |at| rain.planes_at(stripe, at).of(hot).map(wear).max().unwrap_or(0);
        let group_planes = |group| rain.group_planes(group).iter().copied();
        let width = self.layout.stripe_width;
        let group_wear = |group| group_planes(group).map(wear).sum::<u64>() / u64::from(width);

        let least_worn = (0..rain.groups()).min_by_key(|&group| group_wear(group))?;
        let migrates = self.is_clearly_worse(group_wear(from.group), group_wear(least_worn));
        let group = if migrates { least_worn } else { from.group };
        let to =
            (0..width).map(|shift| Placement { group, shift }).min_by_key(|&at| wear_at(at))?;
        if !ftl.has_room_for_stripe(group_planes(to.group).chain(group_planes(from.group))) {
            return None;
        }
        if !migrates {
            return self.is_clearly_worse(wear_at(from), wear_at(to)).then_some(Move::Shift { to });
        }
        let partner = self.find_cold_stripe(to.group, rain)?;
        Some(Move::Migrate { to, partner, partner_to: Placement { group: from.group, shift: 0 } })
    }

    fn count_flush(&mut self, stripe: u32) -> u32 {
        if self.flushes.len() == MAX_COUNTED_STRIPES {
            self.flushes.clear();
        }
        let flushes = self.flushes.entry(stripe).or_default();
        *flushes = flushes.wrapping_add(1);
        *flushes
    }

    /// Whether `wear` exceeds `other` by both a block's worth of programs and a sixteenth.
    fn is_clearly_worse(&self, wear: u64, other: u64) -> bool {
        wear > other + (other / 16).max(self.layout.geometry.pages_per_block.into())
    }

    fn find_cold_stripe(&mut self, group: u32, rain: &Rain) -> Option<u32> {
        (0..PARTNER_TRIES).find_map(|_| {
            self.partner_row = (self.partner_row + 1) % self.layout.rows;
            let stripe = self.partner_row * rain.groups() + group;
            let is_cold = self.flushes.get(&stripe).is_none_or(|&count| count < HOT_FLUSHES);
            (is_cold && rain.placement(stripe).group == group).then_some(stripe)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::GcMode;
    use crate::firmware::ftl::Stream;
    use crate::firmware::testing::{ftl, layout};

    /// The move of stripe 0 once it is hot, if its first page's plane has this much wear.
    fn move_after(programs: u32) -> Option<Move> {
        let layout = layout(GcMode::TtFlash);
        let (rain, mut ftl) = (Rain::new(&layout), ftl(GcMode::TtFlash));
        for _ in 0..programs {
            ftl.program(rain.home_plane(0), Stream::STRIPES, 0, &[]).unwrap();
        }
        let mut shifter = WearShifter::new(layout);
        let mut review = || shifter.review(0, Members::NONE.with(0), &rain, &ftl);
        assert!((1..HOT_FLUSHES).all(|_| review().is_none()));
        review()
    }

    #[test]
    fn a_hot_stripe_shifts_off_a_worn_plane_and_migrates_off_a_worn_group() {
        let at = |group, shift| Placement { group, shift };
        assert_eq!(move_after(4), None);
        assert_eq!(move_after(5), Some(Move::Shift { to: at(0, 2) }));
        let migration = Move::Migrate { to: at(1, 0), partner: 3, partner_to: at(0, 0) };
        assert_eq!(move_after(20), Some(migration));
    }
}

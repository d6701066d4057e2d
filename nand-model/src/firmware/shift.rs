//! ttFlash's wear levelling: hot stripes shift across channels, or migrate to another group.
//!
//! The paper describes the two moves but no policy, so the limits here are assumptions.

use super::controller::Controller;
use super::rain::Placement;
use super::slab::{NumberMap, bits};
use crate::DriveError;

/// A stripe is considered for a move each time it has been flushed this often.
const HOT_FLUSHES: u32 = 32;
/// The counts start again when this many stripes have one.
const MAX_COUNTED_STRIPES: usize = 1 << 16;
/// How many stripes a migration looks at to find a cold one to trade places with.
const PARTNER_TRIES: u32 = 64;

#[derive(Default)]
pub(super) struct Heat {
    flushes: NumberMap<u32>,
    /// Goes round the rows of stripes, in search of cold ones.
    next_row: u32,
}

impl Controller {
    /// Where a stripe that is about to be flushed should go.
    pub(super) fn shift_if_worn(
        &mut self,
        tenant: u32,
        stripe: u32,
        dirty: u32,
    ) -> Result<Placement, DriveError> {
        let now = self.stripes.placement(stripe);
        if self.heat.flushes.len() == MAX_COUNTED_STRIPES {
            self.heat.flushes.clear();
        }
        let flushes = self.heat.flushes.entry(stripe).or_default();
        *flushes = flushes.wrapping_add(1);
        if !flushes.is_multiple_of(HOT_FLUSHES) {
            return Ok(now);
        }
        let hot = dirty | 1 << self.stripes.parity_member();
        let wear_at = |at: Placement| {
            let planes = self.stripes.planes(stripe, at);
            bits(hot).map(|member| self.wear(planes[member as usize])).max().unwrap_or(0)
        };
        let group_wear = |group| {
            let planes = self.stripes.group_planes(group).iter();
            planes.map(|&plane| self.wear(plane)).sum::<u64>() / u64::from(self.layout.stripe_width)
        };
        let coolest = (0..self.stripes.groups).min_by_key(|&group| group_wear(group));
        let group =
            coolest.filter(|&group| self.is_worse(group_wear(now.group), group_wear(group)));
        let shifts = (0..self.layout.stripe_width)
            .map(|shift| Placement { group: group.unwrap_or(now.group), shift });
        let target = shifts.min_by_key(|&at| wear_at(at)).unwrap_or(now);
        let pays = target.group != now.group || self.is_worse(wear_at(now), wear_at(target));
        if !pays || !self.group_has_room(target.group) || !self.group_has_room(now.group) {
            return Ok(now);
        }
        if target.group == now.group {
            self.stats.stripe_shifts += 1;
            return Ok(target);
        }
        // A trade keeps every group's share of the stripes, and so its spare space.
        let Some(partner) = self.cold_stripe(target.group) else { return Ok(now) };
        self.write_stripe(tenant, partner, 0, Placement { group: now.group, shift: 0 })?;
        self.stats.stripe_migrations += 1;
        Ok(target)
    }

    fn wear(&self, plane: u32) -> u64 {
        self.ftl.planes[plane as usize].programs
    }

    /// Whether `wear` exceeds `other` by a block's worth of programs, and by a sixteenth.
    fn is_worse(&self, wear: u64, other: u64) -> bool {
        wear > other + (other / 16).max(self.layout.geometry.pages_per_block.into())
    }

    fn group_has_room(&self, group: u32) -> bool {
        self.has_room(self.stripes.group_planes(group), self.all_members())
    }

    fn cold_stripe(&mut self, group: u32) -> Option<u32> {
        (0..PARTNER_TRIES).find_map(|_| {
            self.heat.next_row = (self.heat.next_row + 1) % self.layout.rows;
            let stripe = self.heat.next_row * self.stripes.groups + group;
            let is_cold = self.heat.flushes.get(&stripe).is_none_or(|&count| count < HOT_FLUSHES);
            (is_cold && self.stripes.placement(stripe).group == group).then_some(stripe)
        })
    }
}

//! Where each page of an erase block lies.
//!
//! An erase block is one segment in each of its lanes. A lane lies on one die, and a segment is
//! one flash block in each of the die's planes. A row is the same page of all those planes, which
//! one command programs. Bytes fill a row of one lane, then the same row of the next lane.
//!
//! With parity, neighbouring lanes form groups. One row of a group is a stripe, and the lane that
//! holds its parity changes from row to row.

use std::ops::Range;

use nand_model::Geometry;

/// A page within an erase block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) lane: usize,
    /// Counts a segment's pages in the order they are programmed: `row * planes + plane`.
    pub(super) index: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) lanes: usize,
    /// Lanes in a parity group, or 1 for no parity.
    pub(super) stripe_width: usize,
    pub(super) planes: u32,
    pub(super) rows: u32,
    pub(super) page_bytes: usize,
}

impl Layout {
    /// `stripe_width` divides `lanes`.
    pub(super) fn new(geometry: &Geometry, lanes: usize, stripe_width: usize) -> Self {
        let (planes, rows) = (geometry.planes_per_die, geometry.pages_per_block);
        Self { lanes, stripe_width, planes, rows, page_bytes: geometry.page_bytes as usize }
    }

    pub(super) fn has_parity(&self) -> bool {
        self.stripe_width > 1
    }

    pub(super) fn groups(&self) -> usize {
        self.lanes / self.stripe_width
    }

    /// The lanes of the parity group that `lane` is in.
    pub(super) fn group_lanes(&self, lane: usize) -> Range<usize> {
        let first = lane - lane % self.stripe_width;
        first..first + self.stripe_width
    }

    /// The bytes in one row of one lane.
    pub(super) fn row_bytes(&self) -> usize {
        self.planes as usize * self.page_bytes
    }

    /// The tenant's bytes in one row of every lane.
    pub(super) fn full_row_bytes(&self) -> u64 {
        self.data_lanes() * self.row_bytes() as u64
    }

    pub(super) fn block_bytes(&self) -> u64 {
        self.full_row_bytes() * u64::from(self.rows)
    }

    pub(super) fn row_of(&self, place: Place) -> u32 {
        place.index / self.planes
    }

    /// Where the tenant's page number `page` lies.
    pub(super) fn place(&self, page: u64) -> Place {
        let (unit, plane) = (page / u64::from(self.planes), page % u64::from(self.planes));
        let (row, slot) = ((unit / self.data_lanes()) as u32, (unit % self.data_lanes()) as usize);
        let index = row * self.planes + plane as u32;
        if !self.has_parity() {
            return Place { lane: slot, index };
        }
        let width = self.stripe_width;
        let (group, member) = (slot / (width - 1), slot % (width - 1));
        let lane = group * width + (self.parity_member(row, group) + 1 + member) % width;
        Place { lane, index }
    }

    /// The tenant's page at `place`, or `None` if parity lies there.
    pub(super) fn page_at(&self, place: Place) -> Option<u64> {
        let (row, width) = (self.row_of(place), self.stripe_width);
        let mut slot = place.lane;
        if self.has_parity() {
            let group = place.lane / width;
            let steps = (place.lane + width - self.parity_member(row, group)) % width;
            slot = group * (width - 1) + steps.checked_sub(1)?;
        }
        let unit = u64::from(row) * self.data_lanes() + slot as u64;
        Some(unit * u64::from(self.planes) + u64::from(place.index % self.planes))
    }

    /// Where the parity goes if the tenant's first `pages` pages end a stripe.
    pub(super) fn parity_after(&self, pages: u64) -> Option<Place> {
        let stripe_pages = (self.stripe_width as u64 - 1) * u64::from(self.planes);
        if pages.checked_rem(stripe_pages)? != 0 {
            return None;
        }
        let last = self.place(pages.checked_sub(1)?);
        let (row, group) = (self.row_of(last), last.lane / self.stripe_width);
        let lane = group * self.stripe_width + self.parity_member(row, group);
        Some(Place { lane, index: row * self.planes })
    }

    fn data_lanes(&self) -> u64 {
        (if self.has_parity() { self.lanes - self.groups() } else { self.lanes }) as u64
    }

    fn parity_member(&self, row: u32, group: usize) -> usize {
        (row as usize + group) % self.stripe_width
    }
}

/// Adds `bytes` to the start of a parity.
pub(super) fn xor_into(parity: &mut [u8], bytes: &[u8]) {
    parity.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_and_parity_fill_every_lane_once_and_in_order() {
        for (lanes, stripe_width, planes) in [(1, 1, 1), (3, 1, 4), (2, 2, 1), (8, 4, 2), (9, 3, 3)]
        {
            let layout = Layout { lanes, stripe_width, planes, rows: 7, page_bytes: 512 };
            let mut filled = vec![0; lanes];
            for page in 0..layout.block_bytes() / 512 {
                let place = layout.place(page);
                assert_eq!((place.index, layout.page_at(place)), (filled[place.lane], Some(page)));
                filled[place.lane] += 1;
                if let Some(parity) = layout.parity_after(page + 1) {
                    assert_eq!((parity.index, layout.page_at(parity)), (filled[parity.lane], None));
                    assert!(layout.group_lanes(place.lane).contains(&parity.lane));
                    filled[parity.lane] += planes;
                }
            }
            assert_eq!(filled, vec![7 * planes; lanes]);
        }
    }
}

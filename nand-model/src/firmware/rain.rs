//! RAIN: where a stripe's pages lie, and how one is rebuilt from the others.
//!
//! A stripe's *members* are its host pages in order, then its parity. They lie in one *group* of
//! planes, which has the same position on each of its channels.

use super::controller::Controller;
use super::ftl::Location;
use super::layout::Layout;
use super::slab::NumberMap;
use crate::DriveError;

/// The paper's bound on the time to XOR a stripe of up to 8 pages.
pub(super) const PARITY_NS: u64 = 3_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Placement {
    pub(super) group: u32,
    /// How many channels the members are shifted by.
    pub(super) shift: u32,
}

pub(super) struct Stripes {
    width: u32,
    pub(super) groups: u32,
    first_parity: u32,
    /// The planes of each group in turn.
    planes: Vec<u32>,
    /// Stripes that wear shifting has moved.
    pub(super) moved: NumberMap<Placement>,
}

impl Stripes {
    pub(super) fn new(layout: &Layout) -> Self {
        let (geometry, width) = (layout.geometry, layout.stripe_width);
        let mut planes = Vec::with_capacity(layout.planes as usize);
        for plane in 0..geometry.planes_per_die {
            for position in 0..geometry.dies_per_channel {
                let dies = (0..geometry.channels).map(|c| c * geometry.dies_per_channel + position);
                planes.extend(dies.map(|die| die * geometry.planes_per_die + plane));
            }
        }
        let (groups, moved) = (layout.planes / width, NumberMap::default());
        Self { width, groups, first_parity: layout.host_pages, planes, moved }
    }

    pub(super) fn parity_member(&self) -> u32 {
        self.width - 1
    }

    pub(super) fn logical(&self, stripe: u32, member: u32) -> u32 {
        match member == self.parity_member() {
            true => self.first_parity + stripe,
            false => stripe * (self.width - 1) + member,
        }
    }

    pub(super) fn stripe_and_member(&self, logical: u32) -> (u32, u32) {
        match logical.checked_sub(self.first_parity) {
            Some(stripe) => (stripe, self.parity_member()),
            None => (logical / (self.width - 1), logical % (self.width - 1)),
        }
    }

    pub(super) fn placement(&self, stripe: u32) -> Placement {
        let usual = Placement { group: stripe % self.groups, shift: 0 };
        self.moved.get(&stripe).copied().unwrap_or(usual)
    }

    pub(super) fn group_planes(&self, group: u32) -> &[u32] {
        &self.planes[(group * self.width) as usize..][..self.width as usize]
    }

    /// Parity runs diagonally across the channels, as in RAID 5.
    pub(super) fn parity_column(&self, row: u32, group: u32) -> u32 {
        self.width - 1 - (row + group) % self.width
    }

    /// The plane of each member.
    pub(super) fn planes(&self, stripe: u32, at: Placement) -> StripePlanes {
        let parity = self.parity_column(stripe / self.groups, stripe % self.groups);
        let group = self.group_planes(at.group);
        let mut planes = [0; _];
        for (member, plane) in (0..self.width).zip(&mut planes) {
            let column = match member == self.parity_member() {
                true => parity,
                false => member + u32::from(member >= parity),
            } + at.shift;
            *plane =
                group[(if column < self.width { column } else { column - self.width }) as usize];
        }
        planes
    }

    pub(super) fn planes_now(&self, stripe: u32) -> StripePlanes {
        self.planes(stripe, self.placement(stripe))
    }

    /// The plane that a logical page belongs in. Without parity, where ageing would put it.
    pub(super) fn home_plane(&self, logical: u32) -> u32 {
        if self.width == 1 {
            return self.planes[(logical % self.groups) as usize];
        }
        let (stripe, member) = self.stripe_and_member(logical);
        self.planes_now(stripe)[member as usize]
    }
}

pub(super) type StripePlanes = [u32; super::layout::MAX_STRIPE_WIDTH];

impl Controller {
    /// Fills `buffer` with the XOR of the same bytes of the other members, as they are on flash.
    pub(super) fn rebuild(
        &mut self,
        logical: u32,
        offset: u32,
        buffer: &mut [u8],
    ) -> Result<(), DriveError> {
        if buffer.is_empty() && !self.ftl.is_faulty {
            return Ok(());
        }
        let (stripe, missing) = self.stripes.stripe_and_member(logical);
        let mut other = vec![0; buffer.len()];
        buffer.fill(0);
        for member in (0..self.layout.stripe_width).filter(|&member| member != missing) {
            self.ftl.read(self.stripes.logical(stripe, member), offset, &mut other)?;
            xor_into(buffer, &other);
        }
        Ok(())
    }

    /// Reads from flash, or rebuilds what cannot be read. It returns whether it had to.
    #[inline]
    pub(super) fn load(
        &mut self,
        logical: u32,
        offset: u32,
        buffer: &mut [u8],
    ) -> Result<bool, DriveError> {
        match self.ftl.read(logical, offset, buffer) {
            Ok(()) => Ok(false),
            Err(error @ DriveError::Unreadable { .. }) if self.layout.has_parity() => {
                self.rebuild(logical, offset, buffer).map(|()| true).map_err(|_| error)
            }
            Err(error) => Err(error),
        }
    }

    /// A whole page without its trailing zeros, which is empty if the medium stores no data.
    pub(super) fn load_page(&mut self, logical: u32) -> Result<Vec<u8>, DriveError> {
        let has_data =
            self.ftl.stores_data && matches!(self.ftl.locate(logical), Location::Flash(_));
        let mut page = vec![0; if has_data { self.layout.page_bytes() as usize } else { 0 }];
        self.load(logical, 0, &mut page)?;
        drop_trailing_zeros(&mut page);
        Ok(page)
    }
}

pub(super) fn xor_into(sum: &mut [u8], bytes: &[u8]) {
    sum.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
}

/// The medium pads with zeros that take no memory, so a tenant without data costs none.
pub(super) fn drop_trailing_zeros(page: &mut Vec<u8>) {
    const STEP: usize = 256;
    let zero_steps = page.rchunks(STEP).take_while(|bytes| **bytes == [0; STEP][..bytes.len()]);
    page.truncate(page.len().saturating_sub(zero_steps.count() * STEP));
}

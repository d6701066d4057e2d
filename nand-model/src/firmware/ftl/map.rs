//! The page map, in both directions.

use super::table::Table;
use crate::DriveError;

// Both tables hold a page number plus one, so that memory never written stands for "no page".
const NO_PAGE: u32 = 0;
const TRIMMED: u32 = u32::MAX - 1;
const LOST: u32 = u32::MAX;

/// Where a logical page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Location {
    /// In this physical page.
    Flash(u32),
    /// Never written. It reads as zeros, from flash if the drive is aged.
    Untouched,
    Trimmed,
    /// It could be neither read nor rebuilt when it had to move.
    Lost,
}

pub(super) struct PageMap {
    /// Logical to physical.
    l2p: Table,
    /// Physical to logical, for live pages only.
    p2l: Table,
}

impl PageMap {
    pub(super) fn new(logical_pages: u32, physical_pages: u32) -> Result<Self, DriveError> {
        Ok(Self { l2p: Table::zeroed(logical_pages)?, p2l: Table::zeroed(physical_pages)? })
    }

    #[inline]
    pub(super) fn locate(&self, lpn: u32) -> Location {
        match self.l2p.get(lpn) {
            NO_PAGE => Location::Untouched,
            TRIMMED => Location::Trimmed,
            LOST => Location::Lost,
            entry => Location::Flash(entry - 1),
        }
    }

    pub(super) fn live_lpn(&self, ppn: u32) -> Option<u32> {
        self.p2l.get(ppn).checked_sub(1)
    }

    /// The caller [marks](Self::mark_dead) the old physical page as dead.
    #[inline]
    pub(super) fn set(&mut self, lpn: u32, location: Location) {
        let entry = match location {
            Location::Flash(ppn) => {
                self.p2l.set(ppn, lpn + 1);
                ppn + 1
            }
            Location::Untouched => NO_PAGE,
            Location::Trimmed => TRIMMED,
            Location::Lost => LOST,
        };
        self.l2p.set(lpn, entry);
    }

    pub(super) fn mark_dead(&mut self, ppn: u32) {
        self.p2l.set(ppn, NO_PAGE);
    }

    #[inline]
    pub(super) fn prefetch_l2p(&self, lpn: u32) {
        self.l2p.prefetch(lpn);
    }

    #[inline]
    pub(super) fn prefetch_p2l(&self, ppn: u32) {
        self.p2l.prefetch(ppn);
    }

    pub(super) fn prefer_huge_pages(&self) {
        self.l2p.prefer_huge_pages();
        self.p2l.prefer_huge_pages();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn page_zero_is_told_from_no_page() {
        let mut map = PageMap::new(2, 2).unwrap();
        assert_eq!((map.locate(0), map.live_lpn(0)), (Location::Untouched, None));
        map.set(0, Location::Flash(0));
        assert_eq!((map.locate(0), map.live_lpn(0)), (Location::Flash(0), Some(0)));
        map.mark_dead(0);
        for location in [Location::Trimmed, Location::Lost] {
            map.set(0, location);
            assert_eq!((map.locate(0), map.live_lpn(0)), (location, None));
        }
    }
}

//! The drive as pools of segments, and the physical die on which each logical die now sits.

use std::sync::atomic::{AtomicU64, Ordering};

use nand_model::{
    BlockAddress, Drive, DriveError, Origin, PageAddress, PageRead, PageWrite, Ticket,
};
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use super::label::{LABEL_BYTES, Label};
use super::pool::{Choice, Offer, Pool, Segment};
use crate::Error;

/// Read retry: a worn page that fails one read may pass the next, so it gets this many in all.
const READ_RETRY_ATTEMPTS: u32 = 4;

/// Tenants leave this many segments on a die, so that a bad block or the catalog can move.
const KEPT_FROM_TENANTS: usize = 1;

/// When a program or erase may run.
pub(super) enum Turn {
    Any,
    /// After the one before it, so that at most one die of a parity group is busy.
    Rotating(Mutex<Option<Ticket>>),
}

impl Turn {
    fn submit(
        &self,
        submit: impl FnOnce(Option<&Ticket>) -> Result<Ticket, DriveError>,
    ) -> Result<Ticket, DriveError> {
        let Self::Rotating(last) = self else { return submit(None) };
        let mut last = last.lock();
        let ticket = submit(last.as_ref())?;
        *last = Some(ticket.clone());
        Ok(ticket)
    }
}

/// The map from logical to physical dies, which swaps change.
pub(super) struct DieMap {
    /// The physical die on which each logical die's segments belong.
    pub(super) physical: Vec<u32>,
    /// Physical dies that are trading data. A full one borrows from the others.
    pub(super) swapping: Vec<u32>,
}

pub(super) struct Flash {
    pub(super) drive: Drive,
    pub(super) die_map: Mutex<DieMap>,
    pools: Vec<Mutex<Pool>>,
    /// The next unused key in the drive's capacitor-backed RAM.
    pub(super) next_buffer_key: AtomicU64,
}

impl Flash {
    /// Every pool starts empty.
    pub(super) fn new(drive: Drive) -> Self {
        let dies = 0..drive.geometry().dies();
        Self {
            die_map: Mutex::new(DieMap { physical: dies.clone().collect(), swapping: Vec::new() }),
            pools: dies.map(|_| Mutex::default()).collect(),
            next_buffer_key: AtomicU64::new(0),
            drive,
        }
    }

    pub(super) fn check_power(&self) -> Result<(), Error> {
        if self.drive.is_powered() { Ok(()) } else { Err(Error::PowerCut) }
    }

    pub(super) fn pool(&self, die: u32) -> MutexGuard<'_, Pool> {
        self.pools[die as usize].lock()
    }

    pub(super) fn erases_by_die(&self) -> Vec<u64> {
        self.pools.iter().map(|pool| pool.lock().erases).collect()
    }

    pub(super) fn physical_die(&self, logical_die: u32) -> u32 {
        self.die_map.lock().physical[logical_die as usize]
    }

    pub(super) fn new_buffer_key(&self) -> u64 {
        self.next_buffer_key.fetch_add(1, Ordering::Relaxed)
    }

    /// An erased segment for a tenant's new block.
    pub(super) fn take(&self, logical_die: u32) -> Result<Segment, Error> {
        self.take_near(logical_die, KEPT_FROM_TENANTS)
    }

    /// An erased segment for the device's own needs, which may be the die's last.
    pub(super) fn take_spare(&self, logical_die: u32) -> Result<Segment, Error> {
        self.take_near(logical_die, 0)
    }

    /// Passes if `count` calls of [`take`](Self::take) would.
    pub(super) fn check_available(&self, logical_die: u32, count: u64) -> Result<(), Error> {
        let (physical, lenders) = self.physical_and_lenders(logical_die);
        let spare = |die: &u32| self.pool(*die).available().saturating_sub(KEPT_FROM_TENANTS);
        let available: usize = lenders.iter().chain([&physical]).map(spare).sum();
        if available as u64 >= count { Ok(()) } else { Err(self.worn_out(physical)) }
    }

    /// Waits for an erase if it must. `None` if taking a segment would leave fewer than `keep`.
    pub(super) fn take_on(
        &self,
        die: u32,
        choice: Choice,
        keep: usize,
    ) -> Result<Option<Segment>, Error> {
        loop {
            self.check_power()?;
            let offer = self.pool(die).take(choice, keep);
            match offer {
                Offer::Ready(segment) => return Ok(Some(segment)),
                Offer::After(erase) => await_erase(&erase)?,
                Offer::Nothing => return Ok(None),
            }
        }
    }

    pub(super) fn worn_out(&self, die: u32) -> Error {
        let retired = self.pool(die).retired;
        Error::no_space(format!("die {die} has no spare blocks left, after retiring {retired}"))
    }

    /// Records where the newest catalog is, and returns the one it replaces on the same die.
    pub(super) fn replace_catalog(&self, segment: Segment) -> Option<Segment> {
        self.pool(segment.die).catalog.replace(segment)
    }

    /// Starts the erase that returns a segment to its pool, or retires it.
    pub(super) fn erase(
        &self,
        segment: Segment,
        origin: Origin,
        turn: &Turn,
    ) -> Result<Ticket, Error> {
        let planes = self.drive.geometry().planes_per_die;
        let blocks: SmallVec<[_; 4]> =
            (0..planes).map(|plane| BlockAddress::new(segment.die, plane, segment.block)).collect();
        let erase = turn.submit(|after| self.drive.submit_erase_after(origin, &blocks, after))?;
        let erased = Segment { erase_count: segment.erase_count.wrapping_add(planes), ..segment };
        let mut pool = self.pool(segment.die);
        pool.erases += u64::from(planes);
        pool.add_erasing(erased, erase.clone());
        Ok(erase)
    }

    /// Once this returns, recovery treats the segment's pages as stale.
    pub(super) fn erase_and_wait(
        &self,
        segment: Segment,
        origin: Origin,
        turn: &Turn,
    ) -> Result<(), Error> {
        await_erase(&self.erase(segment, origin, turn)?)
    }

    pub(super) fn await_all_erases(&self) -> Result<(), Error> {
        let erases: Vec<_> = self.pools.iter().map(|pool| pool.lock().erases_under_way()).collect();
        erases.iter().flatten().try_for_each(await_erase)
    }

    /// Programs neighbouring pages of one row, from page `index` of the segment on.
    pub(super) fn program(
        &self,
        segment: Segment,
        index: u32,
        pages: &[&[u8]],
        labels: &[[u8; LABEL_BYTES]],
        origin: Origin,
        turn: &Turn,
    ) -> Result<Ticket, DriveError> {
        let writes: SmallVec<[_; 4]> = (index..)
            .zip(pages.iter().zip(labels))
            .map(|(index, (page, label))| {
                PageWrite::new(self.page(segment, index), page).oob(label)
            })
            .collect();
        turn.submit(|after| self.drive.submit_program_after(origin, &writes, after))
    }

    /// Reads part of one page, and its label, with read retry. If the page stays unreadable, fills
    /// `bytes` with zeros and returns false.
    pub(super) fn read_with_retry(
        &self,
        segment: Segment,
        index: u32,
        offset: u32,
        bytes: &mut [u8],
        label: &mut [u8; LABEL_BYTES],
        origin: Origin,
    ) -> Result<bool, Error> {
        for _ in 0..READ_RETRY_ATTEMPTS {
            let read = PageRead::new(self.page(segment, index), offset, bytes).oob(label);
            match self.drive.submit_read(origin, &mut [read]).and_then(|ticket| ticket.wait()) {
                Ok(_) if Label::says_lost(label) => break,
                Ok(_) => return Ok(true),
                Err(DriveError::Unreadable { .. } | DriveError::NotProgrammed { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        bytes.fill(0);
        Ok(false)
    }

    pub(super) fn page(&self, segment: Segment, index: u32) -> PageAddress {
        let planes = self.drive.geometry().planes_per_die;
        BlockAddress::new(segment.die, index % planes, segment.block).page(index / planes)
    }

    fn take_near(&self, logical_die: u32, keep: usize) -> Result<Segment, Error> {
        let (physical, lenders) = self.physical_and_lenders(logical_die);
        for die in [physical].into_iter().chain(lenders) {
            if let Some(segment) = self.take_on(die, Choice::LeastWorn, keep)? {
                return Ok(segment);
            }
        }
        Err(self.worn_out(physical))
    }

    fn physical_and_lenders(&self, logical_die: u32) -> (u32, Vec<u32>) {
        let die_map = self.die_map.lock();
        let physical = die_map.physical[logical_die as usize];
        let swapping =
            if die_map.swapping.contains(&physical) { &die_map.swapping[..] } else { &[] };
        (physical, swapping.iter().copied().filter(|die| *die != physical).collect())
    }
}

/// A failed erase is no error here, because the pool retires the segment.
pub(super) fn await_erase(erase: &Ticket) -> Result<(), Error> {
    match erase.wait() {
        Ok(_) | Err(DriveError::EraseFailed { .. }) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

//! Moves one lane of a block to another segment, for a swap or to leave a bad block.
//!
//! Reads and appends go on during the copy. Erasing the old segment commits the move: a boot that
//! finds both segments takes the one with fewer moves, and no page is added to the new one
//! between the start of that erase and its end.

use nand_model::{Class, DriveError, PageRead, Ticket};

use super::block::{FlashBlock, Lane};
use super::flash::await_erase;
use super::label::{Content, LABEL_BYTES, Label};
use super::layout::Place;
use super::pool::Segment;
use crate::Error;

/// Decides how fast a move goes.
pub(super) trait CopyRate {
    fn class(&self) -> Class;

    /// Accounts for bytes that are about to be copied, and returns at once.
    fn charge(&mut self, bytes: usize);

    /// Waits until the rate allows the bytes charged. False if the move is to be abandoned.
    fn wait(&mut self) -> bool;
}

/// As fast as it can: a writer is waiting.
struct Urgent;

impl CopyRate for Urgent {
    fn class(&self) -> Class {
        Class::Foreground
    }

    fn charge(&mut self, _bytes: usize) {}

    fn wait(&mut self) -> bool {
        true
    }
}

/// A copy that is under way.
struct LaneCopy {
    number: usize,
    target: Lane,
    last_program: Option<Ticket>,
}

/// Why a copy ended early.
enum Stop {
    /// The block was freed, the rate limit stopped it, or the target went bad.
    Abandoned,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<DriveError> for Stop {
    fn from(error: DriveError) -> Self {
        match error {
            DriveError::ProgramFailed { .. } => Self::Abandoned,
            error => Self::Failed(error.into()),
        }
    }
}

impl FlashBlock {
    /// Moves every lane in which a program has failed. A failure to do so is final.
    pub(super) fn repair(&self) -> Result<(), Error> {
        let _moving = self.moving.lock();
        loop {
            self.tenant.flash.check_power()?;
            let failed_lane = {
                let state = self.state.lock();
                if let Some(failure) = &state.failure {
                    return Err(failure.clone());
                }
                let has_failed = |program: &Ticket| program.is_done() && program.wait().is_err();
                let mut pending = state.pending.iter();
                pending
                    .find(|write| write.program.as_ref().is_some_and(has_failed))
                    .map(|p| p.place)
            };
            let Some(Place { lane, .. }) = failed_lane else { return Ok(()) };
            self.tenant
                .flash
                .take_spare(self.tenant.dies[lane])
                .and_then(|target| self.relocate(lane, target, &mut Urgent))
                .inspect_err(|error| self.state.lock().failure = Some(error.clone()))?;
        }
    }

    /// Tries to move a lane to `target`, and returns how many segments that had to erase.
    /// The caller holds `moving`, and looks afterwards at where the lane is.
    pub(super) fn relocate(
        &self,
        number: usize,
        target: Segment,
        rate: &mut dyn CopyRate,
    ) -> Result<u64, Error> {
        let mut copy = LaneCopy { number, target: Lane::empty(target), last_program: None };
        let erase = match self.copy_and_switch(&mut copy, rate) {
            Ok(erase) => erase,
            Err(Stop::Abandoned) => {
                let erase = self.tenant.release(number, &copy.target, rate.class())?;
                erase.iter().try_for_each(await_erase)?;
                erase
            }
            Err(Stop::Failed(error)) => return Err(error),
        };
        Ok(erase.is_some().into())
    }

    fn copy_and_switch(
        &self,
        copy: &mut LaneCopy,
        rate: &mut dyn CopyRate,
    ) -> Result<Option<Ticket>, Stop> {
        let (number, layout) = (copy.number, &self.tenant.layout);
        let source = || self.state.lock().lanes[number].ok_or(Stop::Abandoned);
        let Lane { moves, torn_from_row, .. } = source()?;
        copy.target = Lane { moves: moves.wrapping_add(1), torn_from_row, ..copy.target };
        while copy.target.pages < source()?.pages {
            if !rate.wait() {
                return Err(Stop::Abandoned);
            }
            rate.charge(self.copy_row(copy, rate.class())?);
        }
        copy.last_program.take().map(|program| program.wait()).transpose()?;

        // A writer may be held up from here, so an open block's last step is foreground work.
        let _submitting = self.submitting.lock();
        let is_open = {
            let state = self.state.lock();
            state.takes_writes && state.length < layout.block_bytes()
        };
        let class = if is_open { Class::Foreground } else { rate.class() };
        while copy.target.pages < source()?.pages {
            rate.charge(self.copy_row(copy, class)?);
        }
        copy.last_program.take().map(|program| program.wait()).transpose()?;

        let erase = {
            let mut state = self.state.lock();
            let lane = state.lanes[number].as_mut().ok_or(Stop::Abandoned)?;
            self.tenant.release(number, &std::mem::replace(lane, copy.target), class)?
        };
        erase.iter().try_for_each(await_erase)?;
        let mut state = self.state.lock();
        for write in state.pending.iter_mut().filter(|write| write.place.lane == number) {
            write.program = None;
        }
        Ok(erase)
    }

    /// Copies up to the end of a row, and returns the bytes copied. Its read overlaps the
    /// program of the row before.
    fn copy_row(&self, copy: &mut LaneCopy, class: Class) -> Result<usize, Stop> {
        let (tenant, layout) = (&self.tenant, &self.tenant.layout);
        let (origin, first) = (tenant.origin(class), copy.target.pages);
        let places = (first..).map(|index| Place { lane: copy.number, index });

        let state = self.state.lock();
        let (source, length) = (state.lanes[copy.number].ok_or(Stop::Abandoned)?, state.length);
        let count =
            (source.pages.min((first + 1).next_multiple_of(layout.planes)) - first) as usize;
        let mut bytes = vec![0; count * layout.page_bytes];
        let mut labels = vec![[0; LABEL_BYTES]; count];
        let mut reads = Vec::with_capacity(count);
        let pages = bytes.chunks_mut(layout.page_bytes).zip(&mut labels);
        for (place, (page, label)) in places.clone().zip(pages) {
            match self.buffered(&state, place) {
                Some(start) => page[..start.len()].copy_from_slice(start),
                None => {
                    let address = tenant.flash.page(source.segment, place.index);
                    reads.push(PageRead::new(address, 0, page).oob(label));
                }
            }
        }
        let read = (!reads.is_empty()).then(|| tenant.flash.drive.submit_read(origin, &mut reads));
        drop((reads, state));
        let is_intact = match read.transpose()?.map(|read| read.wait()) {
            None | Some(Ok(_)) => !labels.iter().any(Label::says_lost),
            Some(Err(DriveError::Unreadable { .. })) => false,
            Some(Err(error)) => return Err(error.into()),
        };

        let pages = bytes.chunks_mut(layout.page_bytes).zip(&mut labels);
        for (place, (page, label)) in places.zip(pages) {
            let is_known = is_intact || self.read_or_rebuild(place, 0, page, origin)?;
            let content = if is_known { Content::Data } else { Content::Lost };
            *label = self.label(content, place, &copy.target, length);
        }
        copy.last_program.take().map(|program| program.wait()).transpose()?;
        let pages: Vec<_> = bytes.chunks(layout.page_bytes).collect();
        let (segment, turn) = (copy.target.segment, tenant.turn(copy.number));
        let program = tenant.flash.program(segment, first, &pages, &labels, origin, turn)?;
        copy.last_program = Some(program);
        copy.target.pages += count as u32;
        tenant.stats.lock().moved_pages += count as u64;
        Ok(bytes.len())
    }
}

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
pub(super) trait Pace {
    fn class(&self) -> Class;

    /// Accounts for bytes that are about to be copied, and returns at once.
    fn spend(&mut self, bytes: usize);

    /// Waits until the bytes spent are due. False if the move is to be abandoned.
    fn rest(&mut self) -> bool;
}

/// As fast as it can: a writer is waiting.
struct Urgent;

impl Pace for Urgent {
    fn class(&self) -> Class {
        Class::Foreground
    }

    fn spend(&mut self, _bytes: usize) {}

    fn rest(&mut self) -> bool {
        true
    }
}

/// A copy in the making.
struct Transfer {
    number: usize,
    target: Lane,
    last_program: Option<Ticket>,
}

/// Why a copy ended early.
enum Stop {
    /// The block was freed, the pace said so, or the target went bad.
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
                let mut pieces = state.pieces.iter();
                pieces.find(|piece| piece.program.as_ref().is_some_and(has_failed)).map(|p| p.place)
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
        pace: &mut dyn Pace,
    ) -> Result<u64, Error> {
        let mut transfer = Transfer { number, target: Lane::empty(target), last_program: None };
        let erase = match self.copy_and_switch(&mut transfer, pace) {
            Ok(erase) => erase,
            Err(Stop::Abandoned) => {
                let erase = self.tenant.release(number, &transfer.target, pace.class())?;
                erase.iter().try_for_each(await_erase)?;
                erase
            }
            Err(Stop::Failed(error)) => return Err(error),
        };
        Ok(erase.is_some().into())
    }

    fn copy_and_switch(
        &self,
        transfer: &mut Transfer,
        pace: &mut dyn Pace,
    ) -> Result<Option<Ticket>, Stop> {
        let (number, layout) = (transfer.number, &self.tenant.layout);
        let source = || self.state.lock().lanes[number].ok_or(Stop::Abandoned);
        let Lane { moves, torn_from_row, .. } = source()?;
        transfer.target = Lane { moves: moves.wrapping_add(1), torn_from_row, ..transfer.target };
        while transfer.target.pages < source()?.pages {
            if !pace.rest() {
                return Err(Stop::Abandoned);
            }
            pace.spend(self.copy_row(transfer, pace.class())?);
        }
        transfer.last_program.take().map(|program| program.wait()).transpose()?;

        // A writer may be held up from here, so an open block's last step is foreground work.
        let _submitting = self.submitting.lock();
        let is_open = {
            let state = self.state.lock();
            state.takes_writes && state.length < layout.block_bytes()
        };
        let class = if is_open { Class::Foreground } else { pace.class() };
        while transfer.target.pages < source()?.pages {
            pace.spend(self.copy_row(transfer, class)?);
        }
        transfer.last_program.take().map(|program| program.wait()).transpose()?;

        let erase = {
            let mut state = self.state.lock();
            let lane = state.lanes[number].as_mut().ok_or(Stop::Abandoned)?;
            self.tenant.release(number, &std::mem::replace(lane, transfer.target), class)?
        };
        erase.iter().try_for_each(await_erase)?;
        let mut state = self.state.lock();
        for piece in state.pieces.iter_mut().filter(|piece| piece.place.lane == number) {
            piece.program = None;
        }
        Ok(erase)
    }

    /// Copies up to the end of a row, and returns the bytes copied. Its read overlaps the
    /// program of the row before.
    fn copy_row(&self, transfer: &mut Transfer, class: Class) -> Result<usize, Stop> {
        let (tenant, layout) = (&self.tenant, &self.tenant.layout);
        let (origin, first) = (tenant.origin(class), transfer.target.pages);
        let places = (first..).map(|index| Place { lane: transfer.number, index });

        let state = self.state.lock();
        let (source, length) = (state.lanes[transfer.number].ok_or(Stop::Abandoned)?, state.length);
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
            let is_known = is_intact || self.salvage(place, 0, page, origin)?;
            let content = if is_known { Content::Data } else { Content::Lost };
            *label = self.label(content, place, &transfer.target, length);
        }
        transfer.last_program.take().map(|program| program.wait()).transpose()?;
        let pages: Vec<_> = bytes.chunks(layout.page_bytes).collect();
        let (segment, turn) = (transfer.target.segment, tenant.turn(transfer.number));
        let program = tenant.flash.program(segment, first, &pages, &labels, origin, turn)?;
        transfer.last_program = Some(program);
        transfer.target.pages += count as u32;
        tenant.stats.lock().moved_pages += count as u64;
        Ok(bytes.len())
    }
}

//! Power cuts, and what the capacitor saves from them.
//!
//! A command changes the cells when it is submitted. Each die remembers how to undo those that it
//! has not finished, and a cut undoes them.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use super::{Die, Drive};
use crate::cells::{BlockCells, Health};
use crate::chip::Chip;
use crate::scheduler::{CommandId, Scheduler};
use crate::{BlockAddress, DriveError, Faults, Medium, PageAddress};

/// How to take back one plane's part of a program or erase.
pub(super) enum Undo {
    Program { page: PageAddress, health_before: Health },
    Erase { block: BlockAddress, before: BlockCells },
}

impl Undo {
    pub(super) fn of_program(chip: &Chip, page: PageAddress) -> Self {
        Undo::Program { page, health_before: chip.cells(page.block).health }
    }

    pub(super) fn of_erase(chip: &Chip, block: BlockAddress) -> Self {
        Undo::Erase { block, before: chip.cells(block).clone() }
    }

    pub(super) fn block(&self) -> BlockAddress {
        match self {
            Undo::Program { page, .. } => page.block,
            Undo::Erase { block, .. } => *block,
        }
    }

    fn apply(self, chip: &mut Chip) {
        let cells = chip.cells_mut(self.block());
        match self {
            Undo::Program { page, health_before } => {
                cells.programmed_pages = page.page;
                cells.pages.truncate(page.page as usize);
                cells.health = health_before;
            }
            Undo::Erase { before, .. } => *cells = before,
        }
    }
}

/// A die's writes that may not have finished, in the order that they were submitted.
#[derive(Default)]
pub(super) struct WritesInFlight(VecDeque<(Option<CommandId>, Undo)>);

impl WritesInFlight {
    /// Under the native clock only the write that a cut catches is in flight, and it has no id.
    pub(super) fn push(&mut self, id: Option<CommandId>, undo: Undo) {
        self.0.push_back((id, undo));
    }

    pub(super) fn forget_finished(&mut self, scheduler: &Scheduler) {
        while let Some((Some(id), _)) = self.0.front()
            && !scheduler.is_pending(*id)
        {
            self.0.pop_front();
        }
    }

    pub(super) fn last_to(&self, block: BlockAddress) -> Option<CommandId> {
        self.0.iter().rev().find(|(_, undo)| undo.block() == block)?.0
    }

    pub(super) fn forget_block(&mut self, block: BlockAddress) {
        self.0.retain(|(_, undo)| undo.block() != block);
    }
}

impl Die {
    /// The supply does not drop at once: the die gets through a seeded number of its unfinished
    /// writes, and is interrupted in the next. A capacitor then completes every program.
    fn lose_power(&mut self, scheduler: &Scheduler, has_capacitor: bool) {
        let mut writes = Vec::from(std::mem::take(&mut self.in_flight.0));
        writes.retain(|(id, _)| id.is_none_or(|id| scheduler.is_pending(id)));
        if writes.is_empty() {
            return;
        }
        let commands: Vec<usize> = writes.chunk_by(|a, b| a.0 == b.0).map(<[_]>::len).collect();
        // A command held for another die makes no progress, so a cut keeps the order of the two.
        let is_free = |(id, _): &(Option<_>, _)| id.is_none_or(|id| !scheduler.is_held(id));
        let reachable = writes.chunk_by(|a, b| a.0 == b.0).take_while(|w| is_free(&w[0])).count();
        // Even steps fall between commands, and odd ones within them.
        let step = self.chip.draw_below(2 * reachable + 1);
        let completed: usize = commands[..step / 2].iter().sum();
        let begun: usize = commands[..step.div_ceil(2)].iter().sum();

        let mut saved_blocks = Vec::new();
        for (index, (_, undo)) in writes.into_iter().enumerate().skip(completed).rev() {
            let block = undo.block();
            match undo {
                Undo::Program { .. } if has_capacitor => saved_blocks.push(block),
                Undo::Erase { .. } if saved_blocks.contains(&block) => {}
                _ if index >= begun => undo.apply(&mut self.chip),
                Undo::Program { page, .. } => self.chip.tear_page(page),
                Undo::Erase { .. } => {
                    undo.apply(&mut self.chip);
                    self.chip.half_erase(block);
                }
            }
        }
    }
}

impl Drive {
    /// How many operations the drive has been given since it was powered on. Each accepted
    /// command and each change to a buffer is one.
    pub fn operations(&self) -> u64 {
        self.shared.operations.load(SeqCst)
    }

    /// Cuts the power during the operation with this number, counted from 0, or during the next
    /// if that one is past. It fails with [`DriveError::PowerCut`], as everything does from then.
    pub fn cut_power_at(&self, operation: u64) {
        self.shared.cut_at.store(operation, SeqCst);
    }

    /// Cuts the power now. The seed of [`set_faults`](Self::set_faults) decides what becomes of
    /// unfinished programs and erases.
    pub fn cut_power(&self) {
        let dispatcher = self.timer_at_present();
        self.shared.is_powered.store(false, SeqCst);
        self.lose_power(&dispatcher.scheduler);
    }

    /// Whether the drive still takes commands.
    pub fn is_powered(&self) -> bool {
        self.shared.is_powered.load(SeqCst)
    }

    /// Switches the drive off and returns its medium, for a new [`Drive`] to boot from. Unless the
    /// power was cut, all submitted commands complete first. Chances of faults are not carried
    /// over. It works after the drive's simulation has ended.
    pub fn take_medium(&self) -> Medium {
        let shared = &*self.shared;
        let dispatcher = shared.dispatcher.lock();
        if shared.is_powered.swap(false, SeqCst) {
            for die in &shared.dies {
                die.lock().in_flight.0.clear();
            }
        }
        self.lose_power(&dispatcher.scheduler);
        let mut chips: Vec<Chip> = shared.dies.iter().map(|die| die.lock().chip.clone()).collect();
        for chip in &mut chips {
            chip.set_faults(&Faults::default());
        }
        Medium {
            config: shared.config.clone(),
            stores_data: shared.stores_data,
            chips,
            buffers: shared.buffers.lock().clone(),
        }
    }

    /// Appends to a buffer in the drive's RAM, made if absent. It takes no time. Buffers survive
    /// a loss of power if the drive has a capacitor, so a page can be filled piece by piece.
    ///
    /// # Errors
    /// [`DriveError::PowerCut`]. The buffer is then unchanged.
    pub fn append_to_buffer(&self, key: u64, bytes: &[u8]) -> Result<(), DriveError> {
        self.change_buffers(|buffers| buffers.entry(key).or_default().extend_from_slice(bytes))
    }

    /// Discards a buffer, if there is one.
    ///
    /// # Errors
    /// [`DriveError::PowerCut`]. The buffer is then unchanged.
    pub fn release_buffer(&self, key: u64) -> Result<(), DriveError> {
        self.change_buffers(|buffers| drop(buffers.remove(&key)))
    }

    /// A copy of every buffer, in the order of their keys.
    pub fn buffers(&self) -> Vec<(u64, Vec<u8>)> {
        self.shared.buffers.lock().iter().map(|(key, bytes)| (*key, bytes.clone())).collect()
    }

    /// Numbers an operation, and says whether the power fails during it.
    pub(super) fn is_cut_during_next_operation(&self) -> bool {
        self.shared.operations.fetch_add(1, SeqCst) >= self.shared.cut_at.load(SeqCst)
    }

    pub(super) fn check_power(&self) -> Result<(), DriveError> {
        if self.is_powered() { Ok(()) } else { Err(DriveError::PowerCut) }
    }

    /// Doing it again changes nothing, so threads that race to a cut may all call it.
    pub(super) fn lose_power(&self, scheduler: &Scheduler) {
        let has_capacitor = self.config().capacitor;
        for die in &self.shared.dies {
            die.lock().lose_power(scheduler, has_capacitor);
        }
        if !has_capacitor {
            self.shared.buffers.lock().clear();
        }
    }

    fn change_buffers(&self, change: impl FnOnce(&mut super::Buffers)) -> Result<(), DriveError> {
        let mut buffers = self.shared.buffers.lock();
        self.check_power()?;
        if self.is_cut_during_next_operation() {
            drop(buffers);
            self.cut_power();
            return Err(DriveError::PowerCut);
        }
        change(&mut buffers);
        Ok(())
    }
}

//! An erase block on the drive: appending to it, and making it durable.
//!
//! Bytes gather in the tail until they fill a row, which is then submitted. It stays in memory
//! as a pending write until its program has succeeded, so a failed program loses nothing.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;

use nand_model::{DriveError, Lock, Ticket};
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::label::{Content, LABEL_BYTES, Label, TailHeader};
use super::layout::{Place, xor_into};
use super::pool::Segment;
use super::tenant::Tenant;
use crate::Error;
use crate::backend::BlockBackend;

/// One lane's part of a block.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lane {
    pub(super) segment: Segment,
    pub(super) moves: u32,
    /// Pages submitted to the segment.
    pub(super) pages: u32,
    /// The first row that a power cut may have torn. From there on an unreadable page reads as
    /// zeros, and parity is not trusted.
    pub(super) torn_from_row: u32,
}

impl Lane {
    pub(super) fn empty(segment: Segment) -> Self {
        Self { segment, moves: 0, pages: 0, torn_from_row: u32::MAX }
    }
}

/// Pages of one row that were submitted together.
pub(super) struct PendingWrite {
    pub(super) place: Place,
    bytes: Vec<u8>,
    /// Where its bytes begin in the block. Parity counts with the last write of its stripe.
    offset: u64,
    /// With parity, the rest of a stripe stays in memory until it can be rebuilt from flash.
    ends_stripe: bool,
    /// `None` once it is known to be durable.
    pub(super) program: Option<Ticket>,
    /// Its start, saved in capacitor-backed RAM while it was the tail.
    saved: Option<Saved>,
}

#[derive(Clone, Copy)]
pub(super) struct Saved {
    pub(super) key: u64,
    pub(super) bytes: usize,
}

/// The bytes that have not been submitted. They never pass the end of a row.
#[derive(Default)]
pub(super) struct Tail {
    pub(super) first_page: u64,
    pub(super) bytes: Vec<u8>,
    pub(super) saved: Option<Saved>,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` where recovery found no segment, and everywhere once the block is free.
    pub(super) lanes: Vec<Option<Lane>>,
    pub(super) length: u64,
    pub(super) pending: VecDeque<PendingWrite>,
    pub(super) tail: Tail,
    /// The parity of the stripe being filled.
    parity: Vec<u8>,
    /// The length after the last padding.
    padded_length: u64,
    pub(super) takes_writes: bool,
    /// The catalog names it, or a boot found it.
    is_recorded: bool,
    /// Why some of its bytes will never be durable.
    pub(super) failure: Option<Error>,
}

/// Locks are taken in the order of the fields.
pub(super) struct FlashBlock {
    pub(super) tenant: Arc<Tenant>,
    pub(super) tag: u64,
    pub(super) generation: u64,
    /// Held throughout the move of a segment.
    pub(super) moving: Lock<()>,
    /// Held to submit a write. A move holds it for its last step only.
    pub(super) submitting: Lock<()>,
    pub(super) state: Mutex<State>,
}

impl FlashBlock {
    pub(super) fn empty(
        tenant: &Arc<Tenant>,
        tag: u64,
        generation: u64,
        lanes: Vec<Option<Lane>>,
    ) -> Arc<Self> {
        Self::new(tenant, tag, generation, State { lanes, takes_writes: true, ..State::default() })
    }

    pub(super) fn found(
        tenant: &Arc<Tenant>,
        (tag, generation): (u64, u64),
        lanes: Vec<Option<Lane>>,
        length: u64,
        tail: Tail,
    ) -> Arc<Self> {
        let state = State { lanes, length, tail, is_recorded: true, ..State::default() };
        Self::new(tenant, tag, generation, state)
    }

    fn new(tenant: &Arc<Tenant>, tag: u64, generation: u64, state: State) -> Arc<Self> {
        let (tenant, state) = (Arc::clone(tenant), Mutex::new(state));
        let (moving, submitting) = (Lock::new(()), Lock::new(()));
        Arc::new(Self { tenant, tag, generation, moving, submitting, state })
    }

    /// Whether a power cut could leave none of its pages readable, even after a sync.
    pub(super) fn needs_catalog_entry(&self) -> bool {
        let state = self.state.lock();
        let is_protected = if self.tenant.flash.drive.config().capacitor {
            state.length > 0
        } else {
            state.padded_length > 0 || state.length == self.tenant.layout.block_bytes()
        };
        !is_protected && !state.is_recorded
    }

    pub(super) fn note_catalog_entry(&self) {
        self.state.lock().is_recorded = true;
    }

    /// Waits for the programs of all bytes written so far. With a capacitor, saves the tail too.
    pub(super) fn sync(&self) -> Result<(), Error> {
        let length = self.state.lock().length;
        loop {
            let mut state = self.state.lock();
            self.drop_finished(&mut state)?;
            if let Some(failure) = &state.failure {
                return Err(failure.clone());
            }
            let mut earlier = state.pending.iter().take_while(|write| write.offset < length);
            let Some(program) = earlier.find_map(|write| write.program.clone()) else {
                // Saving the tail last means that no saved tail ever follows a gap.
                return self.save_tail(&mut state, length);
            };
            drop(state);
            match program.wait() {
                Ok(_) => {}
                Err(DriveError::ProgramFailed { .. }) => self.repair()?,
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Programs the tail as it is, which ends all writing. Only a close does this.
    pub(super) fn seal(self: &Arc<Self>) -> Result<(), Error> {
        let took_writes = mem::take(&mut self.state.lock().takes_writes);
        if took_writes {
            self.submit_tail()?;
        }
        self.sync()
    }

    /// Drops pending writes that are durable, after repairing the block if a program failed.
    pub(super) fn collect_finished(&self, has_failed: bool) {
        // The block keeps a failed repair for its own writer, and anyone can see a power cut.
        if !has_failed || self.repair().is_ok() {
            let _ = self.drop_finished(&mut self.state.lock());
        }
    }

    /// Empties the block, and returns its lanes.
    pub(super) fn take_lanes(&self) -> Result<Vec<Option<Lane>>, Error> {
        let mut state = self.state.lock();
        let lanes = vec![None; state.lanes.len()];
        let old = mem::replace(&mut *state, State { lanes, ..State::default() });
        for saved in old.pending.iter().filter_map(|write| write.saved).chain(old.tail.saved) {
            self.tenant.flash.drive.release_buffer(saved.key)?;
        }
        Ok(old.lanes)
    }

    /// The start of the page at `place` if it is in memory. The rest of the page is zeros.
    pub(super) fn buffered<'a>(&self, state: &'a State, place: Place) -> Option<&'a [u8]> {
        let page_bytes = self.tenant.layout.page_bytes;
        state.pending.iter().filter(|write| write.place.lane == place.lane).find_map(|write| {
            write.bytes.chunks(page_bytes).nth(place.index.checked_sub(write.place.index)? as usize)
        })
    }

    /// The label of the page at `place` of a block that is `length` bytes long.
    pub(super) fn label(
        &self,
        content: Content,
        place: Place,
        lane: &Lane,
        length: u64,
    ) -> [u8; LABEL_BYTES] {
        let page_bytes = self.tenant.layout.page_bytes as u64;
        let used = |page| length.saturating_sub(page * page_bytes).min(page_bytes);
        let label = Label {
            content,
            owner: self.tenant.owner,
            lane: place.lane as u32,
            generation: self.generation,
            tag: self.tag,
            moves: lane.moves,
            erase_count: lane.segment.erase_count,
            used_bytes: self.tenant.layout.page_at(place).map_or(page_bytes, used) as u32,
        };
        label.encode()
    }

    pub(super) fn drop_finished(&self, state: &mut State) -> Result<(), Error> {
        let mut droppable = 0;
        for (position, write) in state.pending.iter_mut().enumerate() {
            match &write.program {
                Some(program) if !program.is_done() || program.wait().is_err() => break,
                _ => write.program = None,
            }
            if let Some(saved) = write.saved.take() {
                self.tenant.flash.drive.release_buffer(saved.key)?;
            }
            if write.ends_stripe {
                droppable = position + 1;
            }
        }
        state.pending.drain(..droppable);
        self.tenant.flash.check_power()
    }

    fn append(self: &Arc<Self>, mut bytes: &[u8]) -> Result<(), Error> {
        let layout = &self.tenant.layout;
        self.tenant.flash.check_power()?;
        while !bytes.is_empty() {
            let mut state = self.state.lock();
            if let Some(failure) = &state.failure {
                return Err(failure.clone());
            }
            let room = layout.row_bytes() - (state.length % layout.row_bytes() as u64) as usize;
            let (part, rest) = bytes.split_at(room.min(bytes.len()));
            state.tail.bytes.reserve_exact(room);
            state.tail.bytes.extend_from_slice(part);
            state.length += part.len() as u64;
            drop(state);
            if part.len() == room {
                self.submit_tail()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Submits the tail, and its stripe's parity if it ends one, then waits for buffer space.
    fn submit_tail(self: &Arc<Self>) -> Result<(), Error> {
        let layout = &self.tenant.layout;
        let mut programs: SmallVec<[Ticket; 2]> = SmallVec::new();
        {
            let _submitting = self.submitting.lock();
            let state = &mut *self.state.lock();
            if state.tail.bytes.is_empty() {
                return Ok(());
            }
            let first_page = state.tail.first_page;
            let next_page = first_page + state.tail.bytes.len().div_ceil(layout.page_bytes) as u64;
            let next_tail = Tail { first_page: next_page, ..Tail::default() };
            let Tail { bytes, saved, .. } = mem::replace(&mut state.tail, next_tail);
            let (place, offset) = (layout.place(first_page), first_page * layout.page_bytes as u64);
            let ends_stripe = !layout.has_parity();
            if layout.has_parity() {
                state.parity.resize(layout.row_bytes(), 0);
                let start = (place.index % layout.planes) as usize * layout.page_bytes;
                xor_into(&mut state.parity[start..], &bytes);
            }
            self.tenant.stats.lock().data_pages += next_page - first_page;
            let write = PendingWrite { place, bytes, offset, ends_stripe, program: None, saved };
            programs.push(self.submit(state, write)?);

            if let Some(place) = layout.parity_after(next_page) {
                self.tenant.stats.lock().parity_pages += u64::from(layout.planes);
                let (bytes, ends_stripe) = (mem::take(&mut state.parity), true);
                let write =
                    PendingWrite { place, bytes, offset, ends_stripe, program: None, saved: None };
                programs.push(self.submit(state, write)?);
            }
        }
        programs.into_iter().try_for_each(|program| self.tenant.buffer(program, self))
    }

    fn submit(&self, state: &mut State, mut write: PendingWrite) -> Result<Ticket, Error> {
        let (tenant, place) = (&self.tenant, write.place);
        let Some(lane) = &mut state.lanes[place.lane] else {
            return Err(Error::NotFound { what: format!("the block with tag {}", self.tag) });
        };
        let pages: SmallVec<[_; 4]> = write.bytes.chunks(tenant.layout.page_bytes).collect();
        let end = place.index + pages.len() as u32;
        let label = |index| self.label(Content::Data, Place { index, ..place }, lane, state.length);
        let labels: SmallVec<[_; 4]> = (place.index..end).map(label).collect();
        let (origin, turn) = (tenant.program_origin(), tenant.turn(place.lane));
        let program =
            tenant.flash.program(lane.segment, place.index, &pages, &labels, origin, turn)?;
        drop(pages);
        lane.pages = end;
        write.program = Some(program.clone());
        state.pending.push_back(write);
        Ok(program)
    }

    fn save_tail(&self, state: &mut State, length: u64) -> Result<(), Error> {
        let (flash, tail) = (&self.tenant.flash, &mut state.tail);
        let saved_bytes = tail.saved.map_or(0, |saved| saved.bytes);
        let offset = tail.first_page * self.tenant.layout.page_bytes as u64;
        if !flash.drive.config().capacitor || offset >= length || saved_bytes == tail.bytes.len() {
            return Ok(());
        }
        let (key, mut addition) = match tail.saved {
            Some(saved) => (saved.key, Vec::new()),
            None => {
                let Self { tag, generation, .. } = *self;
                let (owner, first_page) = (self.tenant.owner, tail.first_page);
                (flash.new_buffer_key(), TailHeader { owner, generation, tag, first_page }.encode())
            }
        };
        addition.extend_from_slice(&tail.bytes[saved_bytes..]);
        flash.drive.append_to_buffer(key, &addition)?;
        tail.saved = Some(Saved { key, bytes: tail.bytes.len() });
        Ok(())
    }

    /// How far to pad, so that no later interrupted program can harm the first `length` bytes.
    fn safe_length(&self, length: u64) -> u64 {
        let (layout, config) = (&self.tenant.layout, self.tenant.flash.drive.config());
        if config.pair_distance == 0 {
            return length.next_multiple_of(layout.page_bytes as u64);
        }
        let rows = length.div_ceil(layout.full_row_bytes()) as u32;
        u64::from(config.pages_to_protect(rows)) * layout.full_row_bytes()
    }
}

impl BlockBackend for Arc<FlashBlock> {
    fn write(&self, _offset: u64, data: &[u8]) -> Result<(), Error> {
        self.append(data)?;
        self.tenant.stats.lock().written_bytes += data.len() as u64;
        Ok(())
    }

    fn pad(&self, written_bytes: u64) -> Result<u64, Error> {
        let is_padded = self.state.lock().padded_length == written_bytes;
        if is_padded || self.tenant.flash.drive.config().capacitor {
            return Ok(written_bytes);
        }
        let length = self.safe_length(written_bytes);
        let zeros = vec![0; self.tenant.layout.row_bytes()];
        for offset in (written_bytes..length).step_by(zeros.len()) {
            self.append(&zeros[..(length - offset).min(zeros.len() as u64) as usize])?;
        }
        self.submit_tail()?;
        self.state.lock().padded_length = length;
        self.tenant.stats.lock().padding_bytes += length - written_bytes;
        Ok(length)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.read_range(offset, buffer)
    }
}

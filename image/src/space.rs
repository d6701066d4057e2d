//! Taking disk space and giving it back.

use std::io;
use std::ops::Range;

use crate::format::{Label, RECORD_BYTES, new_record};
use crate::pool::{Caching, Slot, Space, StaleBytes};
use crate::{ImageError, Shared};

/// Disk space is taken and released in steps of at most this, so that no caller waits long.
const MAX_STEP_BYTES: u64 = 32 << 20;

impl Shared {
    pub(crate) fn max_step_slots(&self) -> u64 {
        (MAX_STEP_BYTES / self.storage.layout.slot_bytes()).max(1)
    }

    /// Fills holes and then grows the file, until `needed` free slots have disk space.
    pub(crate) fn make_available(&self, needed: u64) -> Result<(), ImageError> {
        let mut step = self.max_step_slots();
        loop {
            let _resizing = self.resizing.lock();
            let missing = needed.saturating_sub(self.pool.lock().available()).min(step);
            if missing == 0 {
                return Ok(());
            }
            let holes = self.pool.lock().take_holes(missing);
            match if holes.is_empty() { self.grow(missing as u32) } else { self.fill(holes) } {
                Err(ImageError::NoSpace { .. }) if missing > 1 => step = missing / 2,
                outcome => outcome?,
            }
        }
    }

    /// If a hole lies below every spare slot, fills up to `most` holes, unless the disk is full.
    pub(crate) fn fill_lower_holes(&self, most: u64) -> Result<(), ImageError> {
        let _resizing = self.resizing.lock();
        let holes = {
            let mut pool = self.pool.lock();
            if !pool.has_hole_below_spares() {
                return Ok(());
            }
            pool.take_holes(most)
        };
        match self.fill(holes) {
            Err(ImageError::NoSpace { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    fn span(&self, run: &[Slot]) -> Range<u64> {
        let slot = |slot: &Slot| self.storage.layout.slot(slot.index);
        run.first().zip(run.last()).map_or(0..0, |(first, last)| slot(first).start..slot(last).end)
    }

    /// Splits slots in order into runs with no directory or other slot between them.
    fn runs<'a>(&self, slots: &'a [Slot]) -> impl Iterator<Item = &'a [Slot]> {
        let layout = self.storage.layout;
        slots.chunk_by(move |one, next| layout.slot(one.index).end == layout.slot(next.index).start)
    }

    fn punch(&self, run: &[Slot]) -> Result<(), ImageError> {
        // Keeps `commit_growth` out, whose last page this could drop.
        let _superblock = self.superblock.lock();
        self.storage.file.punch(self.span(run)).map_err(self.storage.failed("shrink"))
    }

    fn fill(&self, holes: Vec<Slot>) -> Result<(), ImageError> {
        let storage = &self.storage;
        let allocated = self.runs(&holes).try_for_each(|run| storage.file.allocate(self.span(run)));
        let space = if allocated.is_ok() { Space::Whole } else { Space::None };
        let outcome = allocated.map_err(storage.failed("grow")).and_then(|()| {
            holes.iter().try_for_each(|slot| storage.write_label(slot.index, Label::Spare))
        });
        if space == Space::None {
            // The failed call may have allocated part of the space.
            self.runs(&holes).for_each(|run| drop(self.punch(run)));
        }
        holes.into_iter().for_each(|slot| self.return_to_pool(Slot { space, ..slot }));
        outcome
    }

    /// Adds up to `slots` slots. They are usable at once; the next sync makes them durable.
    fn grow(&self, slots: u32) -> Result<(), ImageError> {
        let (storage, layout) = (&self.storage, self.storage.layout);
        storage.check_writable()?;
        let first = self.pool.lock().slots;
        let end = first.checked_add(slots).ok_or_else(|| self.too_many_slots())?;
        let new = first..end.min(layout.group_end(first));
        let (old_bytes, new_bytes) = (layout.file_bytes(first), layout.file_bytes(new.end));
        storage.map_up_to(new_bytes);

        let mut labels = Vec::with_capacity(new.len() * RECORD_BYTES);
        for slot in new.clone() {
            labels.extend(new_record(layout.label(slot).start, &Label::Spare.encode()));
        }
        let extend = || {
            storage.file.allocate(old_bytes..new_bytes)?;
            storage.file.load(layout.directory(first));
            storage.file.write_at(layout.label(first).start, &labels)
        };
        if let Err(error) = extend() {
            // The failed call may have allocated part of the space.
            let _ = storage.file.truncate(old_bytes);
            return Err(storage.failed("grow")(error));
        }
        let free_since_ns = self.runtime.now_ns();
        let mut pool = self.pool.lock();
        pool.slots = new.end;
        for index in new {
            let fresh = Slot::new(index, StaleBytes::None, Space::Whole);
            pool.put(Slot { caching: Caching::Pages, free_since_ns, ..fresh });
        }
        Ok(())
    }

    pub(crate) fn too_many_slots(&self) -> ImageError {
        let reason = format!("an image holds at most {} slots", u32::MAX);
        self.storage.failed("grow")(io::Error::new(io::ErrorKind::FileTooLarge, reason))
    }

    /// Returns a slot to the pool.
    pub(crate) fn return_to_pool(&self, slot: Slot) {
        let free_since_ns = self.runtime.now_ns();
        self.pool.lock().put(Slot { free_since_ns, ..slot });
    }

    /// Punches holes in some of the unreserved slots that were free by `free_by_ns`, and returns
    /// whether there were any.
    pub(crate) fn punch_surplus(&self, free_by_ns: u64) -> Result<bool, ImageError> {
        let storage = &self.storage;
        storage.check_writable()?;
        let _resizing = self.resizing.lock();
        let surplus = self.pool.lock().take_surplus(free_by_ns, self.max_step_slots());
        let outcome = self.runs(&surplus).try_for_each(|run| {
            run.iter().try_for_each(|slot| storage.write_label(slot.index, Label::Hole))?;
            self.punch(run)
        });
        // `stale_bytes` is kept, because a crash may undo the hole.
        for &slot in &surplus {
            self.return_to_pool(Slot { space: Space::None, caching: Caching::Pages, ..slot });
        }
        outcome.map(|()| !surplus.is_empty())
    }

    pub(crate) fn trim(&self) -> Result<(), ImageError> {
        self.storage.check_writable()?;
        let preparing = {
            let mut pool = self.pool.lock();
            pool.demand.reset();
            pool.packing = true;
            pool.preparing
        };
        self.slot_returned.wait_until(|| {
            let pool = &mut *self.pool.lock();
            pool.spare.append(&mut pool.ready);
            (preparing.is_none() || pool.preparing != preparing).then_some(())
        });
        self.move_reservation_down()?;
        while self.punch_surplus(u64::MAX)? {}
        self.truncate_trailing_holes()
    }

    /// Fills the holes that lie before reserved slots, so that those later slots can be released.
    fn move_reservation_down(&self) -> Result<(), ImageError> {
        let needed = {
            let pool = self.pool.lock();
            let kept = pool.spare.keys().take(pool.total_reserved() as usize).rev();
            let lower = pool.holes.keys().zip(kept).take_while(|(hole, kept)| hole < kept);
            pool.available() + lower.count() as u64
        };
        match self.make_available(needed) {
            Err(ImageError::NoSpace { .. }) => Ok(()),
            outcome => outcome,
        }
    }

    /// Cuts the holes off the end of the file.
    fn truncate_trailing_holes(&self) -> Result<(), ImageError> {
        let storage = &self.storage;
        let _resizing = self.resizing.lock();
        let mut superblock = self.superblock.lock();
        let (kept, old) = {
            let pool = self.pool.lock();
            let is_hole = |slot: &u32| pool.holes.contains_key(slot);
            (pool.slots - (0..pool.slots).rev().take_while(is_hole).count() as u32, pool.slots)
        };
        if kept == old {
            return Ok(());
        }
        // The order matters. Labels first, so that no old one reappears when the file grows back.
        // Then the superblock, so that it never counts a slot that the file lacks. The truncation
        // is flushed last, so that slots added later are sure to read as zeros.
        self.flush_labels(kept..old)?;
        self.commit_superblock(&mut superblock, |superblock| {
            superblock.slots = superblock.slots.min(kept)
        })?;
        let file_bytes = storage.layout.file_bytes(kept);
        storage.file.truncate(file_bytes).map_err(storage.failed("shrink"))?;
        {
            let mut pool = self.pool.lock();
            pool.holes.split_off(&kept);
            pool.slots = kept;
        }
        storage.flush_all()
    }
}

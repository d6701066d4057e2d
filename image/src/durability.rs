//! What is flushed, and in which order.

use std::ops::Range;
use std::sync::atomic::Ordering;

use crate::format::{
    ExtentRecord, Label, PAGE_BYTES, RECORD_BYTES, REGION_BYTES, SUPERBLOCK_OFFSET, Superblock,
};
use crate::pool::{Caching, Slot, StaleBytes};
use crate::{Extent, ImageError, Shared};

/// Up to this many ranges are flushed one by one, so that a small sync writes nothing else.
const MAX_SEPARATE_FLUSHES: usize = 4;

impl Shared {
    pub(crate) fn sync(&self, extents: &[&Extent]) -> Result<(), ImageError> {
        self.storage.check_writable()?;
        let mut ranges = Vec::new();
        let mut lengths = Vec::with_capacity(extents.len());
        for extent in extents {
            let (length, unsynced) = extent.unsynced(self)?;
            extent.protect_unsynced(length);
            lengths.push(length);
            ranges.extend(unsynced);
        }
        for range in self.merge(ranges) {
            self.storage.flush(range)?;
        }
        self.commit_growth()?;

        let mut was_small = false;
        for (extent, length) in extents.iter().zip(lengths) {
            if extent.note_durable(length) {
                was_small = true;
                extent.adapt_to_small_sync()?;
            }
        }
        let demand = &mut self.pool.lock().demand;
        demand.small_syncs = demand.small_syncs.saturating_add(was_small.into());
        Ok(())
    }

    /// Joins ranges that touch. If many remain, also joins them across gaps, unless a gap holds
    /// another writer's dirty slot: flushing that early would be wasted work.
    fn merge(&self, mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
        ranges.sort_unstable_by_key(|range| range.start);
        join_where(&mut ranges, |gap| gap.end <= gap.start + PAGE_BYTES);
        if ranges.len() > MAX_SEPARATE_FLUSHES {
            let pool = self.pool.lock();
            let layout = self.storage.layout;
            join_where(&mut ranges, |gap| {
                // A range may end within its own slot, and that one does not count.
                let first = layout.slots_within(gap.start + layout.slot_bytes() - 1);
                !pool.has_dirty_slot(first..layout.slots_within(gap.end).max(first))
            });
        }
        ranges
    }

    /// Records new slots in the superblock. After that a missing label or a short file is damage.
    pub(crate) fn commit_growth(&self) -> Result<(), ImageError> {
        let counts = || {
            let pool = self.pool.lock();
            pool.durable_slots..pool.slots
        };
        if counts().is_empty() {
            return Ok(());
        }
        let mut superblock = self.superblock.lock();
        let new = counts();
        if !new.is_empty() {
            self.storage.flush_length(self.storage.layout.file_bytes(new.end))?;
            self.flush_labels(new.clone())?;
            self.commit_superblock(&mut superblock, |superblock| superblock.slots = new.end)?;
        }
        Ok(())
    }

    pub(crate) fn flush_labels(&self, mut slots: Range<u32>) -> Result<(), ImageError> {
        while !slots.is_empty() {
            self.storage.flush(self.storage.layout.directory(slots.start))?;
            slots.start = self.storage.layout.group_end(slots.start);
        }
        Ok(())
    }

    pub(crate) fn commit_superblock(
        &self,
        superblock: &mut Superblock,
        change: impl FnOnce(&mut Superblock),
    ) -> Result<(), ImageError> {
        let mut changed = *superblock;
        change(&mut changed);
        self.storage.write_record(SUPERBLOCK_OFFSET, &changed.encode())?;
        self.storage.flush(SUPERBLOCK_OFFSET..SUPERBLOCK_OFFSET + RECORD_BYTES as u64)?;
        *superblock = changed;
        self.pool.lock().durable_slots = changed.slots;
        Ok(())
    }

    /// A generation is an epoch and a count. The epoch is durable before its first use, so no
    /// crash makes a generation repeat.
    pub(crate) fn next_generation(&self) -> Result<u64, ImageError> {
        loop {
            if let Some(generation) = self.pool.lock().generations.next() {
                return Ok(generation);
            }
            self.begin_epoch()?;
        }
    }

    pub(crate) fn begin_epoch(&self) -> Result<(), ImageError> {
        let mut superblock = self.superblock.lock();
        let epoch = superblock.epoch.checked_add(1).ok_or_else(|| {
            ImageError::damaged(&self.storage.name, SUPERBLOCK_OFFSET, "its epochs are used up")
        })?;
        self.commit_superblock(&mut superblock, |superblock| superblock.epoch = epoch)?;
        let first = u64::from(epoch) << 32;
        self.pool.lock().generations = first..first + u64::from(u32::MAX);
        Ok(())
    }

    /// Durably clears a slot that another owner has used. After a crash, old bytes would otherwise
    /// be visible to the new owner, and an old label would show the new bytes to the old owner.
    pub(crate) fn sanitize_for(&self, slot: &mut Slot, owner: u32) -> Result<(), ImageError> {
        if slot.is_safe_for(owner) {
            return Ok(());
        }
        let storage = &self.storage;
        let range = storage.layout.slot(slot.index);
        storage.file.write_zeros(range.clone(), REGION_BYTES).map_err(storage.failed("write"))?;
        storage.write_label(slot.index, Label::Spare)?;
        storage.flush(range)?;
        storage.flush(storage.layout.label(slot.index))?;
        (slot.stale_bytes, slot.caching) = (StaleBytes::None, Caching::Unknown);
        Ok(())
    }

    /// Gives back unused space, records the length of each new extent, and syncs.
    pub(crate) fn close(&self) -> Result<(), ImageError> {
        self.storage.check_writable()?;
        let trimmed = self.trim();
        let written = std::mem::take(&mut self.pool.lock().written);
        for (slot, (record, progress)) in written {
            let length = progress.written_bytes.load(Ordering::Acquire) as u32;
            if length != record.length {
                self.storage.write_label(slot, Label::Used(ExtentRecord { length, ..record }))?;
            }
        }
        self.storage.flush_all()?;
        self.commit_growth().and(trimmed)
    }
}

/// Joins each of the sorted ranges to the one before, if the gap between them passes the test.
fn join_where(ranges: &mut Vec<Range<u64>>, may_cover: impl Fn(Range<u64>) -> bool) {
    ranges.dedup_by(|next, last| {
        let join = next.start <= last.end || may_cover(last.end..next.start);
        if join {
            last.end = last.end.max(next.end);
        }
        join
    });
}

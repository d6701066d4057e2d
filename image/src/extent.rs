//! A slot in use: its allocation, appends, reads and release.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use flashblox_runtime::prefetch_bytes;

use crate::file::mapping::Mapping;
use crate::format::{ExtentRecord, Label, PAGE_BYTES, REGION_BYTES};
use crate::owners::unknown;
use crate::pool::{Caching, Progress, Slot, StaleBytes, Taken, WritePattern};
use crate::storage::{Access, MAX_LOAD_BYTES};
use crate::{Appender, ImageError, LifeCycle, OwnerId, Refusal, Shared};

/// A sync that adds less than this is small.
const SMALL_SYNC_BYTES: u64 = REGION_BYTES / 2;

/// After this many small syncs, a slot cached in large folios is cached again in pages.
const SMALL_SYNCS_BEFORE_SPLIT: u32 = 3;

/// An append prefetches this far ahead, for the appends that follow.
const PREFETCH_AHEAD_BYTES: u64 = 1536;

/// The content of one slot of an [`Image`](crate::Image): appended to, read anywhere, freed whole.
///
/// Dropping an extent leaves it in the image.
// A read touches only the first fields, and in this order they share a cache line or two.
#[repr(C)]
pub struct Extent {
    life_cycle: LifeCycle,
    start: u64,
    shared: Arc<Shared>,
    mapping: Option<Mapping>,
    /// Set by `free`: the slot returns to the pool when the extent is dropped.
    is_removed: AtomicBool,
    label_is_durable: AtomicBool,
    small_syncs: AtomicU32,
    progress: Arc<Progress>,
    record: ExtentRecord,
    slot: Slot,
}

impl Extent {
    /// Whose it is.
    pub fn owner(&self) -> OwnerId {
        OwnerId(self.record.owner)
    }

    /// The number it was allocated with.
    pub fn tag(&self) -> u64 {
        self.record.tag
    }

    /// A number that no other extent of this image has had or will have. Later ones are larger.
    pub fn generation(&self) -> u64 {
        self.record.generation
    }

    /// How many bytes can be read. If the image was not closed cleanly after the extent was made,
    /// that is the whole slot; past what was synced lie zeros or any bytes its owner ever wrote.
    #[inline]
    pub fn written_bytes(&self) -> u64 {
        self.life_cycle.written_bytes()
    }

    /// Its length and state, for a caller that appends or frees in two steps.
    #[doc(hidden)]
    #[inline]
    pub fn life_cycle(&self) -> &LifeCycle {
        &self.life_cycle
    }

    /// Appends bytes, which can be read at once and survive the death of the process.
    ///
    /// # Errors
    ///
    /// The bytes must fit, and no other append may be under way. An extent takes no more once the
    /// host has failed an append, or after its image is opened again.
    #[inline]
    pub fn append(&self, bytes: &[u8]) -> Result<(), ImageError> {
        self.shared.storage.check_writable()?;
        let appender = self.life_cycle.begin_append(bytes.len() as u64);
        self.finish_append(appender.map_err(|why| self.refusal(&why))?, bytes)
    }

    /// The second half of [`append`](Self::append), after [`LifeCycle::begin_append`].
    ///
    /// # Errors
    ///
    /// As `append`. The appender must come from this extent's [`life_cycle`](Self::life_cycle).
    #[doc(hidden)]
    #[inline]
    pub fn finish_append(&self, appender: Appender<'_>, bytes: &[u8]) -> Result<(), ImageError> {
        if !appender.permits(&self.life_cycle, bytes.len() as u64) {
            appender.cancel();
            return Err(self.refusal(&"did not begin this append"));
        }
        let outcome = self.write_at(appender.offset(), bytes);
        appender.finish(outcome)
    }

    /// Returns the new length. The caller holds the appender, and the bytes fit.
    #[inline]
    fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<u64, ImageError> {
        let (storage, at) = (&self.shared.storage, self.start + offset);
        storage.check_writable()?;
        let is_written = self.mapping.as_ref().is_some_and(|mapping| {
            prefetch_bytes(mapping.address_of(at + PREFETCH_AHEAD_BYTES), bytes.len());
            mapping.write(at, bytes)
        });
        if !is_written {
            storage.file.write_at(at, bytes).map_err(storage.failed("write"))?;
        }
        let length = offset + bytes.len() as u64;
        self.progress.written_bytes.store(length, Ordering::Release);
        Ok(length)
    }

    /// Fills `buffer` from `offset` on, within the written bytes. Appends may go on meanwhile.
    #[inline]
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), ImageError> {
        let storage = &self.shared.storage;
        self.check_readable(offset, buffer.len())?;
        let at = self.start + offset;
        if self.mapping.as_ref().is_some_and(|mapping| mapping.read(at, buffer)) {
            return Ok(());
        }
        storage.file.read_at(at, buffer).map_err(|error| storage.failed_read(at, error))
    }

    /// As [`read`](Self::read), but appends the bytes to `out`. A failure leaves `out` as it was.
    #[inline]
    pub fn read_onto(
        &self,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), ImageError> {
        self.check_readable(offset, bytes)?;
        if self.mapping.as_ref().is_some_and(|it| it.read_onto(self.start + offset, bytes, out)) {
            return Ok(());
        }
        self.read_onto_zeros(offset, bytes, out)
    }

    #[inline(never)]
    fn read_onto_zeros(
        &self,
        offset: u64,
        bytes: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), ImageError> {
        let old_len = out.len();
        out.resize(old_len + bytes, 0);
        self.read(offset, &mut out[old_len..]).inspect_err(|_| out.truncate(old_len))
    }

    #[inline]
    fn check_readable(&self, offset: u64, bytes: usize) -> Result<(), ImageError> {
        self.shared.storage.check_open()?;
        if offset.saturating_add(bytes as u64) > self.written_bytes() {
            return Err(self.refusal(&"ends before the bytes asked for"));
        }
        Ok(())
    }

    /// Starts loading the written part of a range into the host's cache, and does not wait for it.
    pub fn read_ahead(&self, offset: u64, bytes: u64) {
        let storage = &self.shared.storage;
        let end = offset.saturating_add(bytes).min(self.written_bytes());
        if offset < end && storage.check_open().is_ok() {
            storage.file.load(self.start + offset..self.start + end);
        }
    }

    /// The number of its slot. Slots are numbered from 0, in their order in the file.
    #[doc(hidden)]
    pub fn slot_index(&self) -> u32 {
        self.slot.index
    }

    /// Where in memory it starts, if it is mapped. It is good only for prefetching.
    #[doc(hidden)]
    #[inline]
    pub fn mapped_address(&self) -> Option<usize> {
        self.mapping.as_ref().map(|mapping| mapping.address_of(self.start))
    }

    /// Removes the extent from the image. Its slot is reused once this value is dropped. It may
    /// have been [marked as freed](LifeCycle::mark_freed) beforehand.
    ///
    /// After a crash it may be found again, holding zeros or any bytes its owner ever wrote.
    ///
    /// # Errors
    ///
    /// [`ImageError::Locked`] while a follower has it [pinned](crate::Image::pin). It is then kept.
    pub fn free(&self) -> Result<(), ImageError> {
        self.shared.storage.check_writable()?;
        self.shared.unless_pinned((self.owner(), Some(self.slot.index)), || self.remove())
    }

    fn remove(&self) -> Result<(), ImageError> {
        if self.life_cycle.mark_freed() == Err(Refusal::Busy) {
            return Err(self.refusal(&Refusal::Busy));
        }
        if self.is_removed.swap(true, Ordering::AcqRel) {
            return Err(self.refusal(&Refusal::Freed));
        }
        self.shared.pool.lock().written.remove(&self.slot.index);
        self.shared.storage.write_label(self.slot.index, Label::Spare)
    }

    /// An extent that an open found, and made durable.
    pub(crate) fn found(shared: &Arc<Shared>, slot: Slot, record: ExtentRecord) -> Self {
        let extent = Self::new(shared, slot, record, LifeCycle::sealed(record.length.into()));
        extent.note_durable(record.length.into());
        extent
    }

    fn new(shared: &Arc<Shared>, slot: Slot, record: ExtentRecord, life_cycle: LifeCycle) -> Self {
        let start = shared.storage.layout.slot(slot.index).start;
        Self {
            life_cycle,
            start,
            shared: Arc::clone(shared),
            mapping: shared.storage.mapping_at(start).filter(|_| slot.access == Access::Mapped),
            is_removed: false.into(),
            label_is_durable: false.into(),
            small_syncs: 0.into(),
            progress: Arc::default(),
            record,
            slot: Slot { stale_bytes: StaleBytes::Of(record.owner), ..slot },
        }
    }

    pub(crate) fn alloc(
        shared: &Arc<Shared>,
        owner: OwnerId,
        tag: u64,
    ) -> Result<Self, ImageError> {
        let storage = &shared.storage;
        storage.check_writable()?;
        let generation = shared.next_generation()?;
        let (mut slot, unprepared) = take_slot(shared, owner)?;
        let length = storage.layout.slot_bytes() as u32;
        let record = ExtentRecord { owner: owner.0, length, tag, generation };
        let mut occupy = || {
            shared.sanitize_for(&mut slot, owner.0)?;
            match unprepared {
                // Preparing for syncs includes a flush, which the writer should not wait for.
                Some(WritePattern::Syncing) => shared.prepare(&mut slot, WritePattern::Quiet),
                Some(pattern) => shared.prepare(&mut slot, pattern),
                None => {}
            }
            slot.stale_bytes = StaleBytes::Of(owner.0);
            storage.write_label(slot.index, Label::Used(record))
        };
        if let Err(error) = occupy() {
            shared.return_to_pool(slot);
            return Err(error);
        }
        let extent = Self::new(shared, slot, record, LifeCycle::empty(length.into()));
        shared.pool.lock().written.insert(slot.index, (record, Arc::clone(&extent.progress)));
        Ok(extent)
    }

    /// What a sync has to flush: the label, and the data up to the length that is also returned.
    pub(crate) fn unsynced(
        &self,
        image: &Shared,
    ) -> Result<(u64, impl Iterator<Item = Range<u64>> + use<>), ImageError> {
        if !std::ptr::eq(image, &*self.shared) {
            return Err(self.refusal(&"belongs to another image"));
        }
        let synced_bytes = self.progress.synced_bytes.load(Ordering::Acquire);
        let written_bytes = self.written_bytes();
        let label = (!self.label_is_durable.load(Ordering::Acquire))
            .then(|| image.storage.layout.label(self.slot.index));
        let data = self.start + synced_bytes..self.start + written_bytes;
        Ok((written_bytes, label.into_iter().chain(Some(data).filter(|data| !data.is_empty()))))
    }

    /// Write-back makes each mapped page read-only, at the cost of one TLB shootdown a page.
    /// Mapping the whole range read-only beforehand costs a single shootdown.
    pub(crate) fn protect_unsynced(&self, written_bytes: u64) {
        let first = self.progress.synced_bytes.load(Ordering::Acquire) / PAGE_BYTES * PAGE_BYTES;
        let end = written_bytes / PAGE_BYTES * PAGE_BYTES;
        if let Some(mapping) = self.mapping.as_ref().filter(|_| end >= first + SMALL_SYNC_BYTES) {
            let range = self.start + first..self.start + end;
            mapping.unmap_pages(range.clone());
            mapping.populate(range, false);
        }
    }

    /// Records a sync up to `bytes`, and returns whether it added only a little.
    pub(crate) fn note_durable(&self, bytes: u64) -> bool {
        self.label_is_durable.store(true, Ordering::Release);
        let added =
            bytes.saturating_sub(self.progress.synced_bytes.fetch_max(bytes, Ordering::AcqRel));
        (1..SMALL_SYNC_BYTES).contains(&added)
    }

    /// The host writes a folio whole, so each small sync would rewrite all of a large one. If such
    /// syncs keep coming, this caches the slot as single pages instead.
    pub(crate) fn adapt_to_small_sync(&self) -> Result<(), ImageError> {
        let storage = &self.shared.storage;
        if self.small_syncs.fetch_add(1, Ordering::Relaxed) == SMALL_SYNCS_BEFORE_SPLIT
            && self.slot.caching != Caching::Pages
            && storage.layout.slot_bytes() <= MAX_LOAD_BYTES
        {
            let range = storage.layout.slot(self.slot.index);
            storage.flush(range.clone())?;
            storage.evict(self.slot.index);
            storage.file.load(range);
        }
        Ok(())
    }

    #[cold]
    fn refusal(&self, why: &dyn fmt::Display) -> ImageError {
        let (tag, bytes) = (self.tag(), self.written_bytes());
        ImageError::invalid(format!("the extent with tag {tag} and {bytes} written bytes {why}"))
    }
}

/// Takes a slot from the pool. If it is not yet prepared, also gives the pattern to prepare for.
fn take_slot(shared: &Shared, owner: OwnerId) -> Result<(Slot, Option<WritePattern>), ImageError> {
    let now_ns = shared.runtime.now_ns();
    if shared.pool.lock().packing {
        shared.fill_lower_holes(1)?;
    }
    loop {
        let mut pool = shared.pool.lock();
        if !pool.reserved.contains_key(&owner.0) {
            return Err(unknown(owner));
        }
        let (slot, ready) = match pool.take(owner.0) {
            Taken::Ready(slot) => (slot, true),
            Taken::Spare(slot) => (slot, false),
            Taken::Wait => {
                drop(pool);
                shared.slot_returned.wait_until(|| {
                    let pool = shared.pool.lock();
                    (pool.preparing.is_none() || !pool.ready.is_empty()).then_some(())
                });
                continue;
            }
            Taken::Short(needed) => {
                drop(pool);
                shared.make_available(needed)?;
                continue;
            }
        };
        pool.demand.note_alloc(owner.0, now_ns);
        let (pattern, slots_ahead) = pool.demand.forecast(shared.storage.layout.slot_bytes());
        // Waking a thread costs more than the rest of this call, so maintenance works in batches.
        if slots_ahead > 0 && pool.ready_for(owner.0) * 4 <= slots_ahead * 3 {
            shared.wake_maintenance(pool);
        }
        return Ok((slot, (!ready).then_some(pattern)));
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.shared.unpin(self.owner(), self.slot.index);
        if *self.is_removed.get_mut() && self.shared.storage.process.is_current() {
            if *self.small_syncs.get_mut() > SMALL_SYNCS_BEFORE_SPLIT {
                self.slot.caching = Caching::Pages;
            }
            self.shared.return_to_pool(self.slot);
        }
    }
}

impl fmt::Debug for Extent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Extent")
            .field("tag", &self.tag())
            .field("generation", &self.generation())
            .field("written_bytes", &self.written_bytes())
            .finish()
    }
}

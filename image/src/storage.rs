//! The open file: its mappings, its records, and whether a sync has failed.

use std::io;
use std::ops::Range;
use std::sync::OnceLock;

use parking_lot::RwLock;

use crate::ImageError;
use crate::file::HostFile;
use crate::file::mapping::Mapping;
use crate::format::{
    COMMIT_BYTES, Cell, Label, Layout, PAGE_BYTES, REGION_BYTES, RecordUpdate, SYNC_FAILED_OFFSET,
};

/// A slot up to this size is loaded whole before it is written, so the host's own read-ahead is
/// turned off: it would read megabytes for each miss. Larger slots still need it.
pub(crate) const MAX_LOAD_BYTES: u64 = 4 << 20;

/// How a slot's bytes are reached.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Access {
    Mapped,
    Plain,
}

pub(crate) struct Storage {
    pub(crate) file: Box<dyn HostFile>,
    pub(crate) name: String,
    pub(crate) layout: Layout,
    /// One for each region of the layout; none if the file is not mapped.
    mappings: RwLock<Vec<Mapping>>,
    /// Why no change is accepted: the image is read-only, or a sync has failed.
    refusal: OnceLock<ImageError>,
    closed: OnceLock<()>,
}

impl Storage {
    pub(crate) fn new(
        file: Box<dyn HostFile>,
        name: String,
        layout: Layout,
        writable: bool,
    ) -> Self {
        if layout.slot_bytes() <= MAX_LOAD_BYTES {
            file.advise_random();
        }
        let refusal = if writable { OnceLock::new() } else { ImageError::ReadOnly.into() };
        Self { file, name, layout, mappings: RwLock::default(), refusal, closed: OnceLock::new() }
    }

    pub(crate) fn failed(&self, action: &'static str) -> impl Fn(io::Error) -> ImageError {
        move |error| ImageError::from_io(&self.name, action, error)
    }

    #[inline]
    pub(crate) fn check_open(&self) -> Result<(), ImageError> {
        match self.closed.get() {
            None => Ok(()),
            Some(()) => Err(ImageError::invalid("the image is closed")),
        }
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<(), ImageError> {
        self.refusal.get().map_or_else(|| self.check_open(), |refusal| Err(refusal.clone()))
    }

    /// Maps every region that holds a byte before `end`. Calls do not overlap.
    pub(crate) fn map_up_to(&self, end: u64) -> Result<(), ImageError> {
        let mapped = self.mappings.read().len();
        for index in mapped..=self.layout.region_at(end - 1) {
            let mapping = self.file.map(self.layout.region(index)).map_err(self.failed("map"))?;
            if self.layout.slot_bytes() <= MAX_LOAD_BYTES {
                mapping.iter().for_each(Mapping::advise_random);
            }
            self.mappings.write().extend(mapping);
        }
        Ok(())
    }

    pub(crate) fn mapping_at(&self, offset: u64) -> Option<Mapping> {
        self.mappings.read().get(self.layout.region_at(offset)).cloned()
    }

    /// The caller is the record's only writer.
    pub(crate) fn write_record(&self, offset: u64, cell: &Cell) -> Result<(), ImageError> {
        let mut old_commit = [0; COMMIT_BYTES];
        let mut write = || {
            // If a mapped write would raise `SIGBUS`, write plainly. See `try_mapped_writes`.
            let mapping = self.mapping_at(offset);
            if let Some(mapping) = mapping.filter(|map| map.populate(offset..offset + 1, true)) {
                mapping.read(offset, &mut old_commit)?;
                let update = RecordUpdate::new(offset, old_commit, cell);
                mapping.write(update.cell_offset, cell)?;
                mapping.publish(offset, update.commit)
            } else {
                self.file.read_at(offset, &mut old_commit)?;
                let update = RecordUpdate::new(offset, old_commit, cell);
                self.file.write_at(update.cell_offset, cell)?;
                self.file.write_at(offset, &update.commit)
            }
        };
        write().map_err(self.failed("write"))
    }

    pub(crate) fn write_label(&self, slot: u32, label: Label) -> Result<(), ImageError> {
        self.write_record(self.layout.label(slot).start, &label.encode())
    }

    pub(crate) fn flush(&self, range: Range<u64>) -> Result<(), ImageError> {
        self.check_writable()?;
        self.file.flush(range).map_err(|error| self.remember_failed_sync(error))
    }

    pub(crate) fn flush_all(&self) -> Result<(), ImageError> {
        self.check_writable()?;
        self.file.flush_all().map_err(|error| self.remember_failed_sync(error))
    }

    /// The host now caches bytes that are not on the disk, and will not write them again. A mark in
    /// the header tells the next opener. It need not be durable: a power cut empties the cache too.
    fn remember_failed_sync(&self, error: io::Error) -> ImageError {
        let refusal = self.refusal.get_or_init(|| self.failed("sync")(error));
        let _ = self.file.write_at(SYNC_FAILED_OFFSET, &[1; 8]);
        refusal.clone()
    }

    /// Drops a slot's clean pages from the cache, so that it can be cached in another folio size.
    pub(crate) fn evict(&self, slot: u32) {
        let range = self.layout.slot(slot);
        if let Some(mapping) = self.mapping_at(range.start) {
            mapping.unmap_pages(range.clone());
        }
        self.file.evict(range);
    }

    /// Caches a slot as large, writable folios. That costs a fifth of what single pages do, and
    /// reads nothing from the disk. The zeros are overwritten before the host writes them back.
    pub(crate) fn prepare_for_bulk(&self, slot: u32) -> Access {
        let range = self.layout.slot(slot);
        let Some(mapping) = self.mapping_at(range.start) else { return Access::Plain };
        // One fault maps a whole folio, but unprotecting one takes a fault for each page.
        mapping.unmap_pages(range.clone());
        let _ = self.file.write_zeros(range.clone(), REGION_BYTES);
        if mapping.populate(range, true) { Access::Mapped } else { Access::Plain }
    }

    /// Caches a slot as single pages and writes them once, so that a later sync of a small append
    /// writes one page and none of the file system's own records.
    pub(crate) fn prepare_for_syncs(&self, slot: u32) -> Access {
        let range = self.layout.slot(slot);
        self.evict(slot);
        let _ = self.file.write_zeros(range.clone(), PAGE_BYTES);
        let access = self.try_mapped_writes(slot);
        if self.flush(range.clone()).is_ok()
            && let Some(mapping) = self.mapping_at(range.start)
        {
            mapping.populate(range, false);
        }
        access
    }

    /// Read-ahead may have cached either end of a slot in one folio with a hole beside it. Writing
    /// through the map then needs disk space for the hole as well, and a full disk would raise
    /// `SIGBUS`. Trying it now takes that space, or shows that the slot must be written plainly.
    pub(crate) fn try_mapped_writes(&self, slot: u32) -> Access {
        let Range { start, end } = self.layout.slot(slot);
        let works = |mapping: Mapping| {
            mapping.populate(start..start + 1, true) && mapping.populate(end - 1..end, true)
        };
        if self.mapping_at(start).is_some_and(works) { Access::Mapped } else { Access::Plain }
    }

    /// Ends all use of the file, though extents may keep it open and mapped.
    pub(crate) fn close(&self) {
        let _ = self.closed.set(());
        let mappings = std::mem::take(&mut *self.mappings.write());
        if matches!(self.refusal.get(), Some(ImageError::Io { .. })) {
            // The next opener cannot evict pages that are mapped.
            for (index, mapping) in mappings.iter().enumerate() {
                mapping.unmap_pages(self.layout.region(index));
            }
        }
        self.file.unlock();
    }
}

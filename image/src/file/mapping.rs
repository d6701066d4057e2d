//! Copies to and from a mapped file.
//!
//! No reference into a mapping is ever formed. The image keeps two rules, on which the copies
//! rest. It touches only bytes that lie within the file, and writes only where there is disk
//! space. And bytes have one writer and no reader until they are published: an extent admits one
//! appender and is read only below its length, its slot is reused only after it is dropped, and a
//! record belongs to whoever holds its slot or lock. The file lock keeps other openers out.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};

/// A mapped range of a file, which never moves. Offsets count from the start of the file.
#[derive(Clone)]
pub(crate) struct Mapping {
    /// Copied out of `map`, to save each access a cache miss.
    base: NonNull<u8>,
    range: Range<u64>,
    writable: bool,
    map: Arc<MmapRaw>,
}

// SAFETY: `base` points into `map`, which is `Send` and lives as long as this value.
unsafe impl Send for Mapping {}
// SAFETY: as above; shared use follows the rules at the top of this file.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub(super) fn new(file: &File, range: Range<u64>, writable: bool) -> io::Result<Self> {
        let len = usize::try_from(range.end - range.start).map_err(io::Error::other)?;
        let mut options = MmapOptions::new();
        options.offset(range.start).len(len);
        let map = if writable { options.map_raw(file) } else { options.map_raw_read_only(file) }?;
        let base = NonNull::new(map.as_mut_ptr()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { base, range, writable, map: Arc::new(map) })
    }

    /// The place of `len` bytes within the map.
    #[inline]
    fn locate(&self, offset: u64, len: usize) -> io::Result<usize> {
        if offset < self.range.start || offset.saturating_add(len as u64) > self.range.end {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        Ok((offset - self.range.start) as usize)
    }

    #[inline]
    fn locate_for_write(&self, offset: u64, len: usize) -> io::Result<usize> {
        if self.writable {
            self.locate(offset, len)
        } else {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    #[inline]
    pub(crate) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (at, len) = (self.locate(offset, buffer.len())?, buffer.len());
        // SAFETY: the source is within the map and nobody writes it; `buffer` is not in the map.
        unsafe { ptr::copy_nonoverlapping(self.base.add(at).as_ptr(), buffer.as_mut_ptr(), len) };
        Ok(())
    }

    /// Appends `len` bytes to `out`.
    #[inline]
    pub(crate) fn read_onto(&self, offset: u64, len: usize, out: &mut Vec<u8>) -> io::Result<()> {
        let at = self.locate(offset, len)?;
        out.reserve(len);
        // SAFETY: the source is as in `read`. `out` has room for `len` more bytes, and they are
        // initialised before its length covers them.
        unsafe {
            let end = out.as_mut_ptr().add(out.len());
            ptr::copy_nonoverlapping(self.base.add(at).as_ptr(), end, len);
            out.set_len(out.len() + len);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let at = self.locate_for_write(offset, bytes.len())?;
        // SAFETY: the target is within a writable map and nobody else uses it; `bytes` is not in
        // the map.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), self.base.add(at).as_ptr(), bytes.len())
        };
        Ok(())
    }

    /// Stores eight aligned bytes at once, after all earlier writes.
    pub(crate) fn publish(&self, offset: u64, word: [u8; 8]) -> io::Result<()> {
        let at = self.locate_for_write(offset, word.len())?;
        let place = self.base.as_ptr().wrapping_add(at).cast::<u64>();
        if !place.cast::<AtomicU64>().is_aligned() {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        // SAFETY: `place` is aligned and within a writable map, and nobody else uses it.
        unsafe { AtomicU64::from_ptr(place) }.store(u64::from_ne_bytes(word), Ordering::Release);
        Ok(())
    }

    /// Where in memory a byte is, for prefetching.
    #[inline]
    pub(crate) fn address_of(&self, offset: u64) -> usize {
        self.base.addr().get().wrapping_add(offset.wrapping_sub(self.range.start) as usize)
    }

    /// Takes the page faults of a range now, so that whoever uses it takes none. Returns false if
    /// one of them would have raised `SIGBUS`.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub(crate) fn populate(&self, range: Range<u64>, for_writing: bool) -> bool {
        #[cfg(target_os = "linux")]
        if let Ok((at, len)) = self.locate_range(range) {
            use memmap2::Advice::{PopulateRead, PopulateWrite};
            let advice = if for_writing { PopulateWrite } else { PopulateRead };
            // Linux before 5.14 refuses with another error, and the faults come later.
            let error = self.map.advise_range(advice, at, len).err();
            return error.and_then(|error| error.raw_os_error())
                != Some(rustix::io::Errno::FAULT.raw_os_error());
        }
        true
    }

    /// Makes a page fault read only its own page.
    pub(crate) fn advise_random(&self) {
        let _ = self.map.advise(memmap2::Advice::Random);
    }

    /// Drops the page table entries of a range. Its content stays.
    pub(crate) fn unmap_pages(&self, range: Range<u64>) {
        if let Ok((at, len)) = self.locate_range(range) {
            // SAFETY: the map is shared and backed by a file, so the next access finds the same
            // bytes in the page cache or the file.
            let _ = unsafe { self.map.unchecked_advise_range(UncheckedAdvice::DontNeed, at, len) };
        }
    }

    fn locate_range(&self, range: Range<u64>) -> io::Result<(usize, usize)> {
        let len = (range.end - range.start) as usize;
        Ok((self.locate(range.start, len)?, len))
    }
}

//! A large array of page numbers, which takes memory only where it is written.

use std::sync::Arc;

use memmap2::MmapMut;

use crate::DriveError;
use crate::prefetch::prefetch_line;

pub(super) struct Table(MmapMut);

impl Table {
    pub(super) fn zeroed(entries: u32) -> Result<Self, DriveError> {
        let map = MmapMut::map_anon(entries as usize * size_of::<u32>());
        map.map(Self).map_err(|error| DriveError::Io(Arc::new(error)))
    }

    /// For a table that is about to be filled. Lookups are scattered, so with small pages nearly
    /// every one would miss the TLB.
    pub(super) fn prefer_huge_pages(&self) {
        // Only a hint: a kernel without huge pages refuses it.
        #[cfg(target_os = "linux")]
        let _ = self.0.advise(memmap2::Advice::HugePage);
    }

    /// The index need not exist.
    #[inline]
    pub(super) fn prefetch(&self, index: u32) {
        prefetch_line(self.0.as_ptr().wrapping_add(index as usize * size_of::<u32>()));
    }

    #[inline]
    pub(super) fn get(&self, index: u32) -> u32 {
        u32::from_ne_bytes(self.0.as_chunks().0[index as usize])
    }

    #[inline]
    pub(super) fn set(&mut self, index: u32, value: u32) {
        self.0.as_chunks_mut().0[index as usize] = value.to_ne_bytes();
    }
}

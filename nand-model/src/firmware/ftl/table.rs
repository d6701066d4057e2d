//! A large array of page numbers, which takes memory only where it is written.

use std::ops::Range;
use std::sync::Arc;

use flashblox_runtime::prefer_huge_pages;
use memmap2::MmapMut;

use crate::DriveError;
use crate::prefetch::prefetch_line;

/// Writes are scattered, so with the host's own pages each would make the kernel clear 4 KiB.
const CHUNK_ENTRIES: usize = 64;

pub(super) struct Table {
    /// Where each chunk lies in `chunks`. The unwritten ones all share the first, which stays zero.
    directory: Vec<u32>,
    /// In the order in which they were first written.
    chunks: MmapMut,
    written_chunks: u32,
}

impl Table {
    pub(super) fn zeroed(entries: u32) -> Result<Self, DriveError> {
        let count = (entries as usize).div_ceil(CHUNK_ENTRIES);
        let chunks = MmapMut::map_anon((count + 1) * CHUNK_ENTRIES * size_of::<u32>());
        let chunks = chunks.map_err(|error| DriveError::Io(Arc::new(error)))?;
        // With small pages nearly every lookup of a long run would miss the TLB.
        prefer_huge_pages(&chunks[..]);
        Ok(Self { directory: vec![0; count], chunks, written_chunks: 0 })
    }

    /// The index need not exist.
    #[inline]
    pub(super) fn prefetch(&self, index: u32) {
        if (index as usize) < self.directory.len() * CHUNK_ENTRIES {
            let offset = self.position(index) * size_of::<u32>();
            prefetch_line(self.chunks.as_ptr().wrapping_add(offset));
        }
    }

    #[inline]
    pub(super) fn get(&self, index: u32) -> u32 {
        u32::from_ne_bytes(self.chunks.as_chunks().0[self.position(index)])
    }

    #[inline]
    pub(super) fn set(&mut self, index: u32, value: u32) {
        let chunk = &mut self.directory[index as usize / CHUNK_ENTRIES];
        if *chunk == 0 {
            self.written_chunks += 1;
            *chunk = self.written_chunks;
        }
        let position = self.position(index);
        self.chunks.as_chunks_mut().0[position] = value.to_ne_bytes();
    }

    /// Zeroes the chosen entries of `range`. It asks only about chunks that were written.
    pub(super) fn clear(&mut self, range: Range<u32>, is_chosen: impl Fn(u32) -> bool) {
        if self.written_chunks == 0 {
            return;
        }
        let size = CHUNK_ENTRIES as u32;
        for chunk in range.start / size..range.end.div_ceil(size) {
            if self.directory[chunk as usize] != 0 {
                let indices = range.start.max(chunk * size)..range.end.min((chunk + 1) * size);
                indices.filter(|&index| is_chosen(index)).for_each(|index| self.set(index, 0));
            }
        }
    }

    #[inline]
    fn position(&self, index: u32) -> usize {
        let index = index as usize;
        self.directory[index / CHUNK_ENTRIES] as usize * CHUNK_ENTRIES + index % CHUNK_ENTRIES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_written_chunks_take_room_and_clearing_keeps_to_its_choice() {
        let mut table = Table::zeroed(1_000_001).unwrap();
        let indices = [1_000_000, 63, 64, 65, 66, 0];
        indices.into_iter().for_each(|index| table.set(index, index + 1));
        assert_eq!((table.get(500_000), table.written_chunks), (0, 3));
        table.clear(63..66, |index| index != 64);
        assert_eq!(indices.map(|index| table.get(index)), [1_000_001, 0, 65, 0, 67, 1]);
    }
}

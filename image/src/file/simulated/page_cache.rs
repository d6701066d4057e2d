//! The content of a simulated file: what reads see, and what the disk might hold instead.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rand::Rng;
use rand::seq::IndexedRandom;

pub(super) const SECTOR_BYTES: u64 = 512;
const PAGE_BYTES: u64 = 4096;

/// `None` reads as zeros. Sharing makes a copy of the file, and a sector's history, cheap.
type Sector = Option<Arc<[u8; SECTOR_BYTES as usize]>>;

#[derive(Clone, Default)]
pub(super) struct PageCache {
    len: u64,
    /// The lengths that the file has had since its length was last made durable.
    earlier_lens: Vec<u64>,
    sectors: Vec<Sector>,
    /// For each dirty sector, its earlier contents, starting with the one on the disk.
    dirty: BTreeMap<usize, Vec<Sector>>,
    /// The pages that have been written since they were last flushed or punched.
    written_pages: BTreeSet<usize>,
    /// What the disk holds for sectors that a failed flush marked clean.
    dropped: BTreeMap<usize, Sector>,
    has_space: Vec<bool>,
    allocated_pages: u64,
    pub(super) space_limit_bytes: Option<u64>,
}

fn units(range: &Range<u64>, unit_bytes: u64) -> Range<usize> {
    (range.start / unit_bytes) as usize..range.end.div_ceil(unit_bytes) as usize
}

/// The sectors that a range of bytes touches, each with the part of it that is touched.
fn pieces(range: Range<u64>) -> impl Iterator<Item = (usize, Range<usize>)> {
    units(&range, SECTOR_BYTES).map(move |index| {
        let start = index as u64 * SECTOR_BYTES;
        let part = range.start.saturating_sub(start)..(range.end - start).min(SECTOR_BYTES);
        (index, part.start as usize..part.end as usize)
    })
}

impl PageCache {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn allocated_bytes(&self) -> u64 {
        self.allocated_pages * PAGE_BYTES
    }

    pub(super) fn read(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        if end > self.len {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (index, part) in pieces(offset..end) {
            let (target, rest) = buffer.split_at_mut(part.len());
            match &self.sectors[index] {
                Some(sector) => target.copy_from_slice(&sector[part]),
                None => target.fill(0),
            }
            buffer = rest;
        }
        Ok(())
    }

    pub(super) fn write(&mut self, offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        let range = offset..offset + bytes.len() as u64;
        self.dirty_pages(range.clone())?;
        for (index, part) in pieces(range) {
            let (source, rest) = bytes.split_at(part.len());
            let mut sector = self.sectors[index].as_deref().copied().unwrap_or([0; _]);
            sector[part].copy_from_slice(source);
            self.replace(index, Some(Arc::new(sector)));
            bytes = rest;
        }
        Ok(())
    }

    /// The range is of whole sectors.
    pub(super) fn write_zeros(&mut self, range: Range<u64>) -> io::Result<()> {
        self.dirty_pages(range.clone())?;
        units(&range, SECTOR_BYTES).for_each(|index| self.replace(index, None));
        Ok(())
    }

    /// Does all that a write does, but changes no byte.
    pub(super) fn dirty_pages(&mut self, range: Range<u64>) -> io::Result<()> {
        self.allocate(range.clone())?;
        self.written_pages.extend(units(&range, PAGE_BYTES));
        Ok(())
    }

    pub(super) fn allocate(&mut self, range: Range<u64>) -> io::Result<()> {
        for page in units(&range, PAGE_BYTES) {
            if self.has_space.get(page) != Some(&true) {
                let needed_bytes = self.allocated_bytes() + PAGE_BYTES;
                if self.space_limit_bytes.is_some_and(|limit| needed_bytes > limit) {
                    return Err(io::ErrorKind::StorageFull.into());
                }
                self.has_space.resize(self.has_space.len().max(page + 1), false);
                self.has_space[page] = true;
                self.allocated_pages += 1;
            }
        }
        self.set_len(self.len.max(range.end));
        Ok(())
    }

    pub(super) fn punch(&mut self, range: Range<u64>) {
        let end = range.end.min(self.sectors.len() as u64 * SECTOR_BYTES);
        for index in range.start.div_ceil(SECTOR_BYTES)..end / SECTOR_BYTES {
            self.replace(index as usize, None);
        }
        let whole_pages =
            range.start.div_ceil(PAGE_BYTES) as usize..(range.end / PAGE_BYTES) as usize;
        self.written_pages.retain(|page| !whole_pages.contains(page));
        let pages = self.has_space.iter_mut().take((range.end / PAGE_BYTES) as usize);
        for has_space in pages.skip(range.start.div_ceil(PAGE_BYTES) as usize) {
            self.allocated_pages -= u64::from(std::mem::take(has_space));
        }
    }

    pub(super) fn truncate(&mut self, len: u64) {
        self.punch(len..u64::MAX);
        self.set_len(len);
    }

    fn set_len(&mut self, len: u64) {
        if len != self.len {
            self.earlier_lens.push(std::mem::replace(&mut self.len, len));
            self.sectors.resize(self.sectors.len().max(len.div_ceil(SECTOR_BYTES) as usize), None);
        }
    }

    fn replace(&mut self, index: usize, content: Sector) {
        let old = std::mem::replace(&mut self.sectors[index], content);
        let on_disk = self.dropped.remove(&index);
        if old.is_some() || on_disk.is_some() || self.sectors[index].is_some() {
            self.dirty.entry(index).or_default().push(on_disk.unwrap_or(old));
        }
    }

    /// Makes the range and the length durable.
    pub(super) fn flush(&mut self, range: Range<u64>) {
        self.dirty.extract_if(units(&range, SECTOR_BYTES), |_, _| true).for_each(drop);
        self.written_pages.extract_if(units(&range, PAGE_BYTES), |_| true).for_each(drop);
        self.earlier_lens.clear();
    }

    /// Makes the written pages of the range durable, and only as much length as reading them takes.
    pub(super) fn msync(&mut self, range: Range<u64>) {
        let mut needed_len = 0;
        for page in self.written_pages.extract_if(units(&range, PAGE_BYTES), |_| true) {
            let bytes = page as u64 * PAGE_BYTES..(page as u64 + 1) * PAGE_BYTES;
            self.dirty.extract_if(units(&bytes, SECTOR_BYTES), |_, _| true).for_each(drop);
            needed_len = bytes.end.min(self.len);
        }
        self.earlier_lens.iter_mut().for_each(|len| *len = needed_len.max(*len));
        self.earlier_lens.dedup();
    }

    /// Marks the range clean as Linux does, though only some of it reached the disk.
    pub(super) fn fail_flush(&mut self, range: Range<u64>, random: &mut impl Rng) {
        for (index, earlier) in self.dirty.extract_if(units(&range, SECTOR_BYTES), |_, _| true) {
            if let Some(on_disk) = earlier.choose(random).filter(|_| random.random()) {
                self.dropped.insert(index, on_disk.clone());
            }
        }
    }

    pub(super) fn evict(&mut self, range: Range<u64>) {
        for (index, on_disk) in self.dropped.extract_if(units(&range, SECTOR_BYTES), |_, _| true) {
            self.sectors[index] = on_disk;
        }
    }

    pub(super) fn lose_power(&mut self, random: &mut impl Rng) {
        self.evict(0..u64::MAX);
        // The rate of loss varies, because very low and very high rates find different bugs.
        let loss = *[0.0, 0.02, 0.2, 0.5, 0.9, 1.0].choose(random).unwrap_or(&1.0);
        for (index, earlier) in std::mem::take(&mut self.dirty) {
            if random.random_bool(loss) {
                let kept = if random.random() { earlier.first() } else { earlier.choose(random) };
                self.sectors[index] = kept.cloned().flatten();
            }
        }
        let shorter = self.earlier_lens.choose(random).copied().filter(|_| random.random());
        self.truncate(shorter.unwrap_or(self.len));
        self.flush(0..u64::MAX);
    }
}

//! The page map and the state of every block. Nothing here takes modelled time.

use std::collections::VecDeque;

use super::layout::Layout;
use super::table::Table;
use crate::prefetch::prefetch_line;
use crate::{DriveError, Medium, PageRead, PageWrite};

// Both maps hold a number plus one, so that untouched memory stands for "nothing".
const UNTOUCHED: u32 = 0;
const TRIMMED: u32 = u32::MAX - 1;
const LOST: u32 = u32::MAX;
/// Added to the live count of a block that is free, open or retired.
const NO_VICTIM: u32 = 1 << 31;

/// Where a logical page is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Location {
    Flash(u32),
    /// Never written. It reads as zeros, from flash if the drive is aged.
    Untouched,
    Trimmed,
    /// GC could not read it.
    Lost,
}

/// A series of blocks that are filled in turn. Host and GC data never share one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stream {
    /// The tenant, where each has its own blocks. Else 0.
    pub(super) owner: u32,
    pub(super) is_gc: bool,
}

impl Stream {
    pub(super) fn host(owner: u32) -> Self {
        Self { owner, is_gc: false }
    }

    pub(super) fn gc(owner: u32) -> Self {
        Self { owner, is_gc: true }
    }
}

struct OpenBlock {
    stream: Stream,
    block: u32,
    next_page: u32,
}

pub(super) struct Plane {
    /// Oldest first, which spreads wear over the plane.
    free_blocks: VecDeque<u32>,
    open: Vec<OpenBlock>,
    /// In free and open blocks.
    pub(super) free_pages: u32,
    pub(super) live_pages: u32,
    pub(super) programs: u64,
    pub(super) erases: u64,
}

pub(super) struct Ftl {
    layout: Layout,
    pub(super) medium: Medium,
    pub(super) planes: Vec<Plane>,
    locations: Table,
    contents: Table,
    live_counts: Vec<u32>,
    block_owners: Vec<u16>,
    pub(super) stores_data: bool,
    /// Whether a page may turn out unreadable, and a program or erase fail.
    pub(super) is_faulty: bool,
}

impl Ftl {
    pub(super) fn new(layout: Layout, medium: Medium) -> Result<Self, DriveError> {
        let blocks_per_plane = layout.geometry.blocks_per_plane;
        let planes = (0..layout.planes).map(|plane| Plane {
            free_blocks: (plane * blocks_per_plane..(plane + 1) * blocks_per_plane).collect(),
            open: Vec::new(),
            free_pages: layout.plane_pages,
            live_pages: 0,
            programs: 0,
            erases: 0,
        });
        let blocks = (layout.planes * blocks_per_plane) as usize;
        Ok(Self {
            planes: planes.collect(),
            locations: Table::zeroed(layout.planes * layout.rows)?,
            contents: Table::zeroed(layout.planes * layout.plane_pages)?,
            live_counts: vec![NO_VICTIM; blocks],
            block_owners: vec![0; blocks],
            stores_data: medium.stores_data,
            is_faulty: false,
            layout,
            medium,
        })
    }

    pub(super) fn prepare_for_ageing(&self) {
        self.locations.prefer_huge_pages();
        self.contents.prefer_huge_pages();
    }

    pub(super) fn locate(&self, logical: u32) -> Location {
        match self.locations.get(logical) {
            UNTOUCHED => Location::Untouched,
            TRIMMED => Location::Trimmed,
            LOST => Location::Lost,
            stored => Location::Flash(stored - 1),
        }
    }

    #[inline]
    pub(super) fn prefetch_location(&self, logical: u32) {
        self.locations.prefetch(logical);
    }

    /// Prefetches what a rewrite of the page will mark as dead.
    #[inline]
    pub(super) fn prefetch_old_page(&self, logical: u32) {
        if let Location::Flash(old) = self.locate(logical) {
            self.contents.prefetch(old);
            let block = old / self.layout.geometry.pages_per_block;
            prefetch_line((&raw const self.live_counts[block as usize]).cast());
        }
    }

    /// The logical page that is live in a physical one.
    pub(super) fn content(&self, page: u32) -> Option<u32> {
        self.contents.get(page).checked_sub(1)
    }

    pub(super) fn live_pages(&self, block: u32) -> u32 {
        self.live_counts[block as usize] & !NO_VICTIM
    }

    pub(super) fn owner(&self, block: u32) -> u32 {
        self.block_owners[block as usize].into()
    }

    pub(super) fn trim(&mut self, logical: u32) {
        self.point(logical, self.locate(logical), TRIMMED);
    }

    pub(super) fn lose(&mut self, logical: u32) {
        self.is_faulty = true;
        self.point(logical, self.locate(logical), LOST);
    }

    /// Whether the plane has more free blocks than GC may need to finish a victim.
    pub(super) fn has_spare_block(&self, plane: u32) -> bool {
        self.planes[plane as usize].free_blocks.len() > 1 + usize::from(self.is_faulty)
    }

    /// The page of its block that the stream would write next, if it may without GC's reserve.
    pub(super) fn next_page(&self, plane: u32, stream: Stream) -> Option<u32> {
        let open = self.planes[plane as usize].open.iter().find(|open| open.stream == stream);
        open.map(|open| open.next_page).or_else(|| self.has_spare_block(plane).then_some(0))
    }

    /// Writes a logical page, and returns the physical one. Short data is padded with zeros.
    pub(super) fn program(
        &mut self,
        plane: u32,
        stream: Stream,
        logical: u32,
        data: &[u8],
    ) -> Result<u32, DriveError> {
        let old = self.locate(logical);
        self.place(plane, stream, logical, old, |ftl, page| {
            let address = ftl.layout.page_address(page);
            ftl.medium.chips[address.block.die as usize].program(&PageWrite::new(address, data))
        })
    }

    /// Moves a live page within its plane.
    pub(super) fn copy_back(
        &mut self,
        from: u32,
        stream: Stream,
        logical: u32,
    ) -> Result<u32, DriveError> {
        let source = self.layout.page_address(from);
        let (plane, old) = (from / self.layout.plane_pages, Location::Flash(from));
        self.place(plane, stream, logical, old, |ftl, page| {
            let target = ftl.layout.page_address(page);
            ftl.medium.chips[source.block.die as usize].copyback(source, target, None)
        })
    }

    /// Reads part of a logical page. An empty buffer only finds out whether it can be read.
    #[inline]
    pub(super) fn read(
        &mut self,
        logical: u32,
        offset: u32,
        buffer: &mut [u8],
    ) -> Result<(), DriveError> {
        if buffer.is_empty() && !self.is_faulty {
            return Ok(());
        }
        match self.locate(logical) {
            Location::Flash(page) => {
                let address = self.layout.page_address(page);
                let mut read = match buffer.is_empty() {
                    true => PageRead::discard(address, 0, self.layout.geometry.page_bytes),
                    false => PageRead::new(address, offset, buffer),
                };
                self.medium.chips[address.block.die as usize].read(&mut read)
            }
            Location::Lost => Err(DriveError::Lost { logical_page: logical.into() }),
            _ => {
                buffer.fill(0);
                Ok(())
            }
        }
    }

    /// The closed blocks of a plane, with their live pages.
    pub(super) fn closed_blocks(&self, plane: u32) -> impl Iterator<Item = (u32, u32)> {
        let (first, counts) = self.live_counts_of(plane);
        (first..).zip(counts.iter().copied()).filter(|&(_, live)| live < NO_VICTIM)
    }

    /// The least live closed block, if any has a dead page.
    pub(super) fn greedy_victim(&self, plane: u32) -> Option<u32> {
        let (first, counts) = self.live_counts_of(plane);
        let least = counts.iter().copied().min()?;
        let index = counts.iter().position(|&live| live == least)?;
        (least < self.layout.geometry.pages_per_block).then_some(first + index as u32)
    }

    pub(super) fn erase_count(&self, block: u32) -> Result<u32, DriveError> {
        let address = self.layout.block_address(block);
        Ok(self.medium.chips[address.die as usize].block_info(address)?.erase_count)
    }

    /// Erases a block that has no live page, or retires it if the erase fails.
    pub(super) fn erase(&mut self, block: u32) -> Result<(), DriveError> {
        debug_assert_eq!(self.live_pages(block), 0);
        self.live_counts[block as usize] = NO_VICTIM;
        let address = self.layout.block_address(block);
        let plane = &mut self.planes[(block / self.layout.geometry.blocks_per_plane) as usize];
        plane.erases += 1;
        match self.medium.chips[address.die as usize].erase(address) {
            Ok(()) => {
                plane.free_blocks.push_back(block);
                plane.free_pages += self.layout.geometry.pages_per_block;
                Ok(())
            }
            Err(DriveError::EraseFailed { .. }) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Gives up what is left of some owners' open blocks, so that GC can take them.
    pub(super) fn close_blocks(&mut self, plane: u32, is_chosen: impl Fn(u32) -> bool) {
        while let Some(open) =
            self.planes[plane as usize].open.iter().find(|open| is_chosen(open.stream.owner))
        {
            self.close(plane, open.stream);
        }
    }

    /// Fills the plane's next free block with `programmed` pages, of which the first are `live`.
    /// It returns the first of them, and the caller [maps](Self::map_aged) the live ones.
    pub(super) fn age_block(
        &mut self,
        plane: u32,
        owner: u32,
        programmed: u32,
        live: u32,
    ) -> Result<u32, DriveError> {
        let stream = Stream::host(owner);
        let index = self.open_block(plane, stream)?;
        let state = &mut self.planes[plane as usize];
        state.open[index].next_page = programmed;
        state.free_pages -= programmed;
        state.live_pages += live;
        let block = state.open[index].block;
        self.live_counts[block as usize] += live;
        if programmed == self.layout.geometry.pages_per_block {
            self.close(plane, stream);
        }
        let address = self.layout.block_address(block);
        self.medium.chips[address.die as usize].age_block(address, programmed, 0)?;
        Ok(block * self.layout.geometry.pages_per_block)
    }

    pub(super) fn map_aged(&mut self, logical: u32, page: u32) {
        self.locations.set(logical, page + 1);
        self.contents.set(page, logical + 1);
    }

    pub(super) fn count_as_dead(&mut self, page: u32) {
        self.contents.set(page, UNTOUCHED);
        self.live_counts[(page / self.layout.geometry.pages_per_block) as usize] -= 1;
        self.planes[(page / self.layout.plane_pages) as usize].live_pages -= 1;
    }

    /// Takes the stream's next page for `write`, and the next block's if the flash fails.
    fn place(
        &mut self,
        plane: u32,
        stream: Stream,
        logical: u32,
        old: Location,
        write: impl Fn(&mut Self, u32) -> Result<(), DriveError>,
    ) -> Result<u32, DriveError> {
        let pages_per_block = self.layout.geometry.pages_per_block;
        loop {
            let index = self.open_block(plane, stream)?;
            let state = &mut self.planes[plane as usize];
            let open = &mut state.open[index];
            let (block, page) = (open.block, open.block * pages_per_block + open.next_page);
            open.next_page += 1;
            let is_full = open.next_page == pages_per_block;
            state.free_pages -= 1;
            state.programs += 1;
            let outcome = write(self, page);
            if is_full || outcome.is_err() {
                self.close(plane, stream);
            }
            match outcome {
                Ok(()) => {
                    self.point(logical, old, page + 1);
                    self.contents.set(page, logical + 1);
                    self.contents.prefetch(page + 1);
                    self.live_counts[block as usize] += 1;
                    self.planes[plane as usize].live_pages += 1;
                    return Ok(page);
                }
                Err(DriveError::ProgramFailed { .. }) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn open_block(&mut self, plane: u32, stream: Stream) -> Result<usize, DriveError> {
        let state = &mut self.planes[plane as usize];
        if let Some(index) = state.open.iter().position(|open| open.stream == stream) {
            return Ok(index);
        }
        let block = state.free_blocks.pop_front().ok_or_else(|| {
            DriveError::no_space(format!(
                "plane {plane} has lost its spare blocks; raise over_provisioning"
            ))
        })?;
        self.block_owners[block as usize] = stream.owner as u16;
        state.open.push(OpenBlock { stream, block, next_page: 0 });
        Ok(state.open.len() - 1)
    }

    fn close(&mut self, plane: u32, stream: Stream) {
        let state = &mut self.planes[plane as usize];
        if let Some(index) = state.open.iter().position(|open| open.stream == stream) {
            let open = state.open.swap_remove(index);
            state.free_pages -= self.layout.geometry.pages_per_block - open.next_page;
            self.live_counts[open.block as usize] &= !NO_VICTIM;
        }
    }

    /// Changes a logical page's entry, and counts its old physical page as dead.
    fn point(&mut self, logical: u32, old: Location, entry: u32) {
        if let Location::Flash(old) = old {
            self.count_as_dead(old);
        }
        self.locations.set(logical, entry);
    }

    fn live_counts_of(&self, plane: u32) -> (u32, &[u32]) {
        let blocks = self.layout.geometry.blocks_per_plane;
        (plane * blocks, &self.live_counts[(plane * blocks) as usize..][..blocks as usize])
    }
}

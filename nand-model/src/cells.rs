//! What the blocks of one die hold. Memory is taken only for what has been touched.

use std::sync::Arc;

use crate::medium::DataInFile;
use crate::{DriveError, PageAddress};

/// Blocks are allocated this many at a time.
const CHUNK_BLOCKS: usize = 64;

/// The bytes given for a page. They are shared, so copying a page or a whole medium is cheap.
pub(crate) type Stored = Option<Arc<[u8]>>;

pub(crate) fn store(bytes: &[u8]) -> Stored {
    (!bytes.is_empty()).then(|| bytes.into())
}

/// Fills `out` from `offset` into the stored bytes, and with zeros beyond their end.
pub(crate) fn load(stored: &Stored, offset: usize, out: &mut [u8]) {
    let stored = stored.as_deref().and_then(|bytes| bytes.get(offset..)).unwrap_or_default();
    let (present, absent) = out.split_at_mut(stored.len().min(out.len()));
    present.copy_from_slice(&stored[..present.len()]);
    absent.fill(0);
}

#[derive(Clone, Default)]
pub(crate) struct PageCells {
    pub(crate) data: Stored,
    /// Takes the place of `data` on a medium in a file.
    pub(crate) filed: Option<Box<DataInFile>>,
    pub(crate) oob: Stored,
    pub(crate) is_unreadable: bool,
}

impl PageCells {
    pub(crate) const BLANK: Self =
        Self { data: None, filed: None, oob: None, is_unreadable: false };
    pub(crate) const UNREADABLE: Self =
        Self { data: None, filed: None, oob: None, is_unreadable: true };

    pub(crate) fn is_blank(&self) -> bool {
        self.data.is_none() && self.filed.is_none() && self.oob.is_none() && !self.is_unreadable
    }

    /// A copy that has its data in memory. `page` is its address.
    pub(crate) fn in_memory(&self, page: PageAddress) -> Result<Self, DriveError> {
        let Some(filed) = &self.filed else { return Ok(self.clone()) };
        let data = filed.load()?.ok_or(DriveError::Unreadable { page })?;
        Ok(Self { data: store(&data), filed: None, oob: self.oob.clone(), is_unreadable: false })
    }

    /// The data must be in memory.
    pub(crate) fn flip_bit(&mut self, bit: usize) {
        let mut data = self.data.as_deref().unwrap_or_default().to_vec();
        data.resize(data.len().max(bit / 8 + 1), 0);
        data[bit / 8] ^= 1 << (bit % 8);
        self.data = store(&data);
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Health {
    #[default]
    Good,
    /// Its next program or erase will fail, which nobody can tell yet.
    Doomed,
    Bad,
}

#[derive(Clone, Default)]
pub(crate) struct BlockCells {
    pub(crate) programmed_pages: u32,
    pub(crate) erase_count: u32,
    pub(crate) health: Health,
    /// Ends at the last page that is not blank.
    pub(crate) pages: Vec<PageCells>,
}

impl BlockCells {
    pub(crate) fn page(&self, page: u32) -> &PageCells {
        static BLANK: PageCells = PageCells::BLANK;
        self.pages.get(page as usize).unwrap_or(&BLANK)
    }

    pub(crate) fn page_mut(&mut self, page: u32) -> &mut PageCells {
        let page = page as usize;
        if self.pages.len() <= page {
            self.pages.resize(page + 1, PageCells::BLANK);
        }
        &mut self.pages[page]
    }
}

/// A sparse array of blocks, all new and erased to begin with.
#[derive(Clone, Default)]
pub(crate) struct BlockTable {
    chunks: Vec<Vec<BlockCells>>,
}

impl BlockTable {
    /// The blocks that are no longer new, with their indices.
    pub(crate) fn used(&self) -> impl Iterator<Item = (usize, &BlockCells)> {
        let starts = (0..).step_by(CHUNK_BLOCKS);
        let blocks = starts.zip(&self.chunks).flat_map(|(start, chunk)| (start..).zip(chunk));
        blocks
            .filter(|(_, b)| (b.programmed_pages, b.erase_count, b.health) != (0, 0, Health::Good))
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> &BlockCells {
        static NEW: BlockCells = BlockCells {
            programmed_pages: 0,
            erase_count: 0,
            health: Health::Good,
            pages: Vec::new(),
        };
        let chunk = self.chunks.get(index / CHUNK_BLOCKS);
        chunk.and_then(|chunk| chunk.get(index % CHUNK_BLOCKS)).unwrap_or(&NEW)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, index: usize) -> &mut BlockCells {
        if self.chunks.len() <= index / CHUNK_BLOCKS {
            self.chunks.resize_with(index / CHUNK_BLOCKS + 1, Vec::new);
        }
        let chunk = &mut self.chunks[index / CHUNK_BLOCKS];
        if chunk.is_empty() {
            chunk.resize_with(CHUNK_BLOCKS, BlockCells::default);
        }
        &mut chunk[index % CHUNK_BLOCKS]
    }
}

//! Walks one table in one direction.

use std::sync::Arc;

use super::cache::Cached;
use super::sorted_block::SortedBlock;
use super::{Caching, Index, Table, TableReader, decode_entry};
use crate::error::Result;
use crate::key::{self, Direction, Key};
use crate::value::Entry;

/// How much a cursor that bypasses the cache reads at once, so that dies work in parallel.
const READ_AHEAD_BYTES: u64 = 256 << 10;

pub(crate) struct TableCursor {
    table: Arc<Table>,
    index: Arc<Cached<Index>>,
    direction: Direction,
    caching: Caching,
    /// `None` once the walk has left the table.
    block: Option<Arc<Cached<SortedBlock>>>,
    block_number: usize,
    position: usize,
    key: Key,
    ahead: Vec<u8>,
    ahead_offset: u64,
}

impl TableCursor {
    /// A cursor that must seek before it is read.
    pub(crate) fn new(
        tables: &TableReader,
        table: &Arc<Table>,
        direction: Direction,
        caching: Caching,
    ) -> Result<Self> {
        Ok(TableCursor {
            table: table.clone(),
            index: table.index(tables, caching)?,
            direction,
            caching,
            block: None,
            block_number: usize::MAX,
            position: 0,
            key: Key::new(),
            ahead: Vec::new(),
            ahead_offset: 0,
        })
    }

    pub(crate) fn seek(&mut self, tables: &TableReader, boundary: &[u8]) -> Result<()> {
        let number = self.index.count_below(boundary).min(self.index.blocks.len() - 1);
        if self.block.is_none() || number != self.block_number {
            self.load(tables, number)?;
        }
        let block = self.block.as_ref().inspect(|block| block.warm());
        let below = block.map_or(0, |block| block.count_below(boundary));
        self.position = self.direction.land(below);
        self.arrive(tables)
    }

    #[inline]
    pub(crate) fn advance(&mut self, tables: &TableReader) -> Result<()> {
        self.position = self.direction.step(self.position);
        self.arrive(tables)
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        self.block.as_ref().map(|_| &self.key[..])
    }

    /// `None` at the end, and also where the entry is malformed.
    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<Entry<'_>> {
        decode_entry(&self.key, self.block.as_ref()?.entry(self.position)?.1)
    }

    /// Whether a point read of the current key would get past the filter and the index to here.
    pub(crate) fn is_findable(&self) -> bool {
        self.index.filter.may_contain(key::hash(&self.key))
            && self.index.count_below(&self.key) == self.block_number
            && self.block.as_ref().is_some_and(|block| block.search(&self.key) == Ok(self.position))
    }

    /// Moves on to the next block if `position` has left this one, and reads the key.
    #[inline]
    fn arrive(&mut self, tables: &TableReader) -> Result<()> {
        if self.block.as_ref().is_some_and(|block| self.position >= block.len()) {
            self.load(tables, self.direction.step(self.block_number))?;
        }
        let Some(block) = &self.block else { return Ok(()) };
        let (suffix, _) =
            block.entry(self.position).ok_or_else(|| self.table.malformed(&tables.space))?;
        self.key.truncate(block.prefix().len());
        self.key.extend_from_slice(suffix);
        Ok(())
    }

    fn load(&mut self, tables: &TableReader, number: usize) -> Result<()> {
        (self.block, self.block_number) = (None, number);
        if number >= self.index.blocks.len() {
            return Ok(());
        }
        let block = match self.caching {
            Caching::Use => self.table.data_block(tables, &self.index, number)?,
            Caching::Bypass => Cached::uncharged(self.read_ahead(tables, number)?),
        };
        self.position = if self.direction == Direction::Forward { 0 } else { block.len() - 1 };
        self.key.clear();
        self.key.extend_from_slice(block.prefix());
        self.block = Some(block);
        Ok(())
    }

    fn read_ahead(&mut self, tables: &TableReader, number: usize) -> Result<SortedBlock> {
        let (table, space) = (&self.table, &tables.space);
        let (start, end) = self.index.blocks[number].bounds();
        if start < self.ahead_offset || end > self.ahead_offset + self.ahead.len() as u64 {
            let ahead_end = (start + READ_AHEAD_BYTES).min(table.facts.index_offset).max(end);
            (self.ahead, self.ahead_offset) = (table.read(space, start, ahead_end)?, start);
        }
        let section = &self.ahead[(start - self.ahead_offset) as usize..][..(end - start) as usize];
        let bytes = table.unseal(space, start, section.to_vec())?;
        SortedBlock::decode(bytes).ok_or_else(|| table.malformed(space))
    }
}

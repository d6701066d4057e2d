//! Sorted, immutable tables, with one version of each key.
//!
//! A table is its data blocks, then an index with the last key of each, then a filter. Each of
//! these sections ends in a byte that names its compression and a salted checksum.

mod builder;
mod cache;
mod cursor;
mod filter;
mod index;
mod sorted_block;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use self::builder::TableBuilder;
pub(crate) use self::cache::Cache;
use self::cache::{Cached, Owner, Slot};
pub(crate) use self::cursor::TableCursor;
use self::filter::Filter;
use self::index::Index;
use self::sorted_block::SortedBlock;
use crate::codec::{self, Decoder};
use crate::error::{Error, Result};
use crate::key::Key;
use crate::storage::{BlockName, Extent, Held, Space};
use crate::value::{Entry, Value};

const TRAILER_BYTES: usize = 5;
const PLAIN: u8 = 0;
const LZ4: u8 = 1;

/// No data block is larger: it is cut after the entry that fills it.
const MAX_DATA_BLOCK_BYTES: usize = 1 << 20;

/// What tables are read through.
pub(crate) struct TableReader {
    pub(crate) space: Space,
    pub(crate) cache: Cache,
}

/// What the entries of a table add up to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Summary {
    pub(crate) entries: u64,
    pub(crate) removals: u64,
    /// The sum of `Entry::weight`.
    pub(crate) weight: u64,
    /// The large values that the table points to.
    pub(crate) pointed_bytes: u64,
    pub(crate) min_sequence: u64,
    pub(crate) max_sequence: u64,
    /// The entries that expire, with their large values.
    pub(crate) expiring_bytes: u64,
    pub(crate) first_expiry_ms: u64,
    pub(crate) last_expiry_ms: u64,
}

/// What the manifest records of a table.
#[derive(Clone, Debug)]
pub(crate) struct TableFacts {
    pub(crate) id: u64,
    pub(crate) extent: Extent,
    pub(crate) index_offset: u64,
    pub(crate) filter_offset: u64,
    pub(crate) largest: Key,
    /// Range removals up to this sequence number hide nothing in the table.
    pub(crate) purged_sequence: u64,
    pub(crate) summary: Summary,
}

pub(crate) struct Table {
    pub(crate) facts: TableFacts,
    /// The blocks of the extent, in order. There is at least one.
    pub(crate) blocks: Vec<Arc<Held>>,
    index: Slot<Index>,
}

impl Owner for Table {
    fn holds_index(&self) -> bool {
        true
    }

    fn age(&self, _: usize) -> bool {
        self.index.age()
    }
}

impl Owner for Cached<Index> {
    fn age(&self, slot: usize) -> bool {
        self.blocks[slot].slot.age()
    }
}

/// Whether a read goes through the cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caching {
    Use,
    /// For background work and `verify`: read the medium, many blocks at a time.
    Bypass,
}

impl Table {
    pub(crate) fn new(facts: TableFacts, blocks: Vec<Arc<Held>>) -> Table {
        Table { facts, blocks, index: Slot::default() }
    }

    /// Readies the filter for a `get`, if it is cached.
    #[inline]
    pub(crate) fn prefetch_filter(&self, hash: u64) {
        if let Some(index) = &*self.index.peek() {
            index.filter.prefetch(hash);
        }
    }

    /// Calls `found` with the table's entry for `key`, if it has one.
    #[inline]
    pub(crate) fn get<T>(
        self: &Arc<Self>,
        tables: &TableReader,
        (key, hash): (&[u8], u64),
        found: impl FnOnce(Entry<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let (peeked, loaded);
        peeked = self.index.peek();
        let index = match &*peeked {
            Some(index) => index,
            None => {
                loaded = self.index(tables, Caching::Use)?;
                &loaded
            }
        };
        if !index.filter.may_contain(hash) {
            return Ok(None);
        }
        let number = index.count_below(key);
        let Some(data) = index.blocks.get(number) else { return Ok(None) };
        let (peeked, loaded);
        peeked = data.slot.peek();
        let block = match &*peeked {
            Some(block) => {
                data.prefetch();
                tables.cache.hits.add(1);
                block
            }
            None => {
                loaded = self.data_block(tables, index, number)?;
                &loaded
            }
        };
        block.warm();
        let Ok(position) = block.search(key) else { return Ok(None) };
        let entry = block.entry(position).and_then(|(_, payload)| decode_entry(key, payload));
        found(entry.ok_or_else(|| self.malformed(&tables.space))?).map(Some)
    }

    fn index(
        self: &Arc<Self>,
        tables: &TableReader,
        caching: Caching,
    ) -> Result<Arc<Cached<Index>>> {
        if caching == Caching::Bypass {
            return Ok(Cached::uncharged(self.load_index(&tables.space)?.0));
        }
        match &*self.index.peek() {
            Some(index) => Ok(index.clone()),
            None => tables.cache.fill((self, 0, &self.index), || self.load_index(&tables.space)),
        }
    }

    fn load_index(&self, space: &Space) -> Result<(Index, usize)> {
        let TableFacts { index_offset, filter_offset, extent, .. } = self.facts;
        let last_keys = SortedBlock::decode(self.section(space, index_offset, filter_offset)?);
        let filter = Filter::decode(self.section(space, filter_offset, extent.bytes)?);
        let index =
            last_keys.zip(filter).and_then(|(keys, filter)| Index::new(keys, filter, index_offset));
        let index = index.ok_or_else(|| self.malformed(space))?;
        let heap_bytes = index.heap_bytes();
        Ok((index, heap_bytes))
    }

    fn data_block(
        &self,
        tables: &TableReader,
        index: &Arc<Cached<Index>>,
        number: usize,
    ) -> Result<Arc<Cached<SortedBlock>>> {
        let data = &index.blocks[number];
        if let Some(block) = &*data.slot.peek() {
            data.prefetch();
            tables.cache.hits.add(1);
            return Ok(block.clone());
        }
        tables.cache.fill((index, number, &data.slot), || {
            let (start, end) = data.bounds();
            let block = SortedBlock::decode(self.section(&tables.space, start, end)?);
            let block = block.ok_or_else(|| self.malformed(&tables.space))?;
            data.note_loaded(&block);
            let heap_bytes = block.heap_bytes();
            Ok((block, heap_bytes))
        })
    }

    fn section(&self, space: &Space, start: u64, end: u64) -> Result<Vec<u8>> {
        self.unseal(space, start, self.read(space, start, end)?)
    }

    fn read(&self, space: &Space, start: u64, end: u64) -> Result<Vec<u8>> {
        let first_serial = self.blocks[0].name().serial();
        let find = |name: BlockName| {
            self.blocks
                .get(name.serial().checked_sub(first_serial)? as usize)
                .map(|held| &held.block)
        };
        space.read(self.part(start, end), find)
    }

    /// Checks and strips the trailer of the section at `offset`.
    fn unseal(&self, space: &Space, offset: u64, mut bytes: Vec<u8>) -> Result<Vec<u8>> {
        let extent = self.part(offset, offset);
        let generation = self.blocks[0].block.generation();
        let compression = bytes.split_last_chunk().and_then(|(checked, stored)| {
            let intact = u32::from_le_bytes(*stored) == seal(checked, generation, extent.address);
            checked.last().copied().filter(|_| intact)
        });
        bytes.truncate(bytes.len().saturating_sub(TRAILER_BYTES));
        match compression {
            Some(PLAIN) => Ok(bytes),
            Some(LZ4) => {
                codec::decompress(&bytes, MAX_DATA_BLOCK_BYTES).ok_or_else(|| self.malformed(space))
            }
            Some(_) => Err(self.malformed(space)),
            None => Err(space
                .damage(extent, &format!("a block of table {} fails its checksum", self.facts.id))),
        }
    }

    fn part(&self, start: u64, end: u64) -> Extent {
        let Extent { stream, address, .. } = self.facts.extent;
        Extent { stream, address: address + start, bytes: end.saturating_sub(start) }
    }

    #[cold]
    fn malformed(&self, space: &Space) -> Error {
        space.damage(self.facts.extent, &format!("table {} is malformed", self.facts.id))
    }
}

fn seal(section: &[u8], generation: u64, address: u64) -> u32 {
    codec::checksum(section) ^ codec::salt(generation, address) as u32
}

#[inline(always)]
fn decode_entry<'a>(key: &'a [u8], payload: &'a [u8]) -> Option<Entry<'a>> {
    let mut decoder = Decoder(payload);
    Some(Entry { key, sequence: decoder.varint()?, value: Value::decode(&mut decoder)? })
}

//! Picks entries of a table by their place in it, for estimates.

use std::ops::Range;
use std::sync::Arc;

use super::cache::Section;
use super::sorted_block::SortedBlock;
use super::{Caching, Kind, ROOT_SLOT, Table, TableReader, decode_entry};
use crate::error::Result;
use crate::key::{Key, Span};
use crate::value::EntryId;

/// Some of the entries that one data block has in a span.
pub(crate) struct BlockSample {
    /// How many it has there, for each byte that it takes in the table.
    pub(crate) entries_per_byte: f64,
    pub(crate) entries: Vec<(Key, EntryId)>,
}

impl Table {
    /// Where the data block lies that would have `key`. The table must have entries.
    pub(crate) fn block_for(&self, tables: &TableReader, key: &[u8]) -> Result<Range<u64>> {
        let number_in = |index: &Section| {
            let index = SortedBlock::decode(&index.bytes);
            let number = index.map(|index| index.count_below(key).min(index.len() - 1));
            number.ok_or_else(|| self.malformed(&tables.space))
        };
        let root = self.index_section(tables, &self.anchor, ROOT_SLOT)?;
        let piece = self.index_section(tables, &root, number_in(&root)?)?;
        let (start, end) = piece.slots[number_in(&piece)?].bounds();
        Ok(start..end)
    }

    /// From the data block around `offset`, an entry for each of `places`. Those are fractions of
    /// 2^64 of the way through its entries in `span`.
    pub(crate) fn sample_block(
        &self,
        tables: &TableReader,
        offset: u64,
        span: &Span,
        places: impl Iterator<Item = u64>,
    ) -> Result<BlockSample> {
        let malformed = || self.malformed(&tables.space);
        let (start, end) = self.block_around(tables, offset)?;
        let bytes = self.read_section(&tables.space, (start, end))?;
        let block = SortedBlock::decode(&bytes).ok_or_else(malformed)?;
        let first = block.count_below(&span.start);
        let count = block.count_below(&span.end).saturating_sub(first);
        let entry_at = |place: u64| {
            let index = (u128::from(place) * count as u128) >> 64;
            let (suffix, payload) = block.entry(first + index as usize)?;
            let mut key = Key::from_slice(block.prefix());
            key.extend_from_slice(suffix);
            let id = decode_entry(self, &key, payload)?.id();
            Some((key, id))
        };
        let entries: Option<_> = places.filter(|_| count > 0).map(entry_at).collect();
        let entries_per_byte = count as f64 / (end - start) as f64;
        Ok(BlockSample { entries_per_byte, entries: entries.ok_or_else(malformed)? })
    }

    /// The first data block that ends after `offset`.
    fn block_around(&self, tables: &TableReader, offset: u64) -> Result<(u64, u64)> {
        let root = self.index_section(tables, &self.anchor, ROOT_SLOT)?;
        let mut pieces = 0..root.slots.len();
        // Pieces cover about the same length each, so the first guess is mostly right.
        let share = offset as f64 / self.facts.layout.index_offset as f64;
        let mut number = (share * pieces.end as f64) as usize;
        while pieces.contains(&number) {
            let piece = self.index_section(tables, &root, number)?;
            let below = piece.slots.partition_point(|slot| slot.bounds().1 <= offset);
            match piece.slots.get(below).map(|slot| slot.bounds()) {
                None => pieces.start = number + 1,
                Some((start, _)) if start > offset && below == 0 => pieces.end = number,
                Some(bounds) => return Ok(bounds),
            }
            number = pieces.start.midpoint(pieces.end);
        }
        Err(self.malformed(&tables.space))
    }

    fn index_section(
        &self,
        tables: &TableReader,
        owner: &Arc<Section>,
        number: usize,
    ) -> Result<Arc<Section>> {
        self.fetch(tables, (owner, number), Kind::Index, Caching::Use)
    }
}

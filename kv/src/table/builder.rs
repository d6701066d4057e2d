//! Builds a table in memory, then writes it in one piece.

use std::ops::Range;

use super::filter::Filter;
use super::sorted_block::SortedBlockBuilder;
use super::{LZ4, PLAIN, Summary, Table, TableFacts, seal};
use crate::codec::{self, Sink};
use crate::error::Result;
use crate::key::{self, Key};
use crate::storage::{Space, StreamWriter};
use crate::value::{Body, Entry};

const DATA_BLOCK_BYTES: usize = 4096;

impl Default for Summary {
    fn default() -> Self {
        Summary {
            entries: 0,
            removals: 0,
            weight: 0,
            pointed_bytes: 0,
            min_sequence: u64::MAX,
            max_sequence: 0,
            expiring_bytes: 0,
            first_expiry_ms: u64::MAX,
            last_expiry_ms: 0,
        }
    }
}

impl Summary {
    #[inline]
    pub(crate) fn add(&mut self, entry: &Entry<'_>) {
        let pointed_bytes = entry.value.pointer().map_or(0, |pointer| pointer.extent.bytes);
        self.entries += 1;
        self.removals += u64::from(matches!(entry.value.body, Body::Tombstone));
        self.weight += entry.weight();
        self.pointed_bytes += pointed_bytes;
        self.min_sequence = self.min_sequence.min(entry.sequence);
        self.max_sequence = self.max_sequence.max(entry.sequence);
        if let Some(expires_ms) = entry.value.expires_ms {
            self.expiring_bytes += entry.weight() + pointed_bytes;
            self.first_expiry_ms = self.first_expiry_ms.min(expires_ms);
            self.last_expiry_ms = self.last_expiry_ms.max(expires_ms);
        }
    }
}

#[derive(Default)]
pub(crate) struct TableBuilder {
    bytes: Vec<u8>,
    sections: Vec<Range<usize>>,
    data: SortedBlockBuilder,
    index: SortedBlockBuilder,
    hashes: Vec<u64>,
    summary: Summary,
    smallest: Key,
    /// Sorted.
    compressed_keyspaces: Vec<u32>,
}

impl TableBuilder {
    pub(crate) fn new(compressed_keyspaces: Vec<u32>) -> Self {
        TableBuilder { compressed_keyspaces, ..Self::default() }
    }

    /// Keys must rise.
    #[inline]
    pub(crate) fn add(&mut self, entry: &Entry<'_>) {
        if self.hashes.is_empty() {
            self.smallest = Key::from_slice(entry.key);
        }
        self.hashes.push(key::hash(entry.key));
        self.summary.add(entry);
        let payload = self.data.add(entry.key);
        payload.put_varint(entry.sequence);
        entry.value.encode(payload);
        if self.data.bytes() >= DATA_BLOCK_BYTES {
            self.finish_data_block();
        }
    }

    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        (self.bytes.len() + self.data.bytes() + self.index.bytes()) as u64
    }

    fn finish_data_block(&mut self) {
        let Some(last_key) = self.data.last_key().map(Key::from_slice) else { return };
        let start = self.bytes.len();
        self.data.finish(&mut self.bytes);
        let compress =
            self.compressed_keyspaces.binary_search(&key::keyspace_of(&last_key)).is_ok();
        let packed = if compress { codec::compress(&self.bytes[start..]) } else { None };
        if let Some(packed) = &packed {
            self.bytes.truncate(start);
            self.bytes.put(packed);
        }
        self.end_section(start, if packed.is_some() { LZ4 } else { PLAIN });
        let payload = self.index.add(&last_key);
        payload.put_varint(start as u64);
        payload.put_varint((self.bytes.len() - start) as u64);
    }

    /// The checksum is filled in once the table has a place.
    fn end_section(&mut self, start: usize, compression: u8) {
        self.bytes.put(&[compression, 0, 0, 0, 0]);
        self.sections.push(start..self.bytes.len());
    }

    /// Writes the table, unless it is empty, and gives it with its smallest key. Then starts anew.
    pub(crate) fn write(
        &mut self,
        space: &Space,
        stream: &mut StreamWriter,
        id: u64,
        purged_sequence: u64,
    ) -> Result<Option<(Table, Key)>> {
        self.finish_data_block();
        let Some(largest) = self.index.last_key().map(Key::from_slice) else { return Ok(None) };
        let index_offset = self.bytes.len();
        self.index.finish(&mut self.bytes);
        self.end_section(index_offset, PLAIN);
        let filter_offset = self.bytes.len();
        Filter::build(&self.hashes, &mut self.bytes);
        self.end_section(filter_offset, PLAIN);

        let extent = stream.make_room(space, self.bytes.len() as u64)?;
        for section in self.sections.drain(..) {
            let address = extent.address + section.start as u64;
            if let Some((checked, stored)) = self.bytes[section].split_last_chunk_mut() {
                *stored = seal(checked, stream.generation(), address).to_le_bytes();
            }
        }
        let blocks = stream.open_blocks().iter().cloned().collect();
        stream.write(space, &self.bytes)?;
        self.bytes.clear();
        self.hashes.clear();

        let (index_offset, filter_offset) = (index_offset as u64, filter_offset as u64);
        let summary = std::mem::take(&mut self.summary);
        let facts = TableFacts {
            id,
            extent,
            index_offset,
            filter_offset,
            largest,
            purged_sequence,
            summary,
        };
        Ok(Some((Table::new(facts, blocks), std::mem::take(&mut self.smallest))))
    }
}

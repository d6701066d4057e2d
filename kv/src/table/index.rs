//! A table's index and filter in memory, laid out so that a search misses the processor's cache
//! as seldom as it can.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::cache::Slot;
use super::filter::Filter;
use super::sorted_block::SortedBlock;
use crate::codec::Decoder;
use crate::key;
use crate::prefetch::{prefetch_bytes, prefetch_slice};

const GROUP_BLOCKS: usize = 16;

/// About what a search reads at the front of a data block.
const SEARCHED_BYTES: usize = 512;

pub(super) struct Index {
    pub(super) filter: Filter,
    /// There is at least one.
    pub(super) blocks: Box<[DataBlock]>,
    last_keys: SortedBlock,
    /// Eight bytes of each last key, after the prefix that they share.
    heads: Box<[u64]>,
    /// The last head of each group of blocks.
    group_heads: Box<[u64]>,
}

#[derive(Default)]
pub(super) struct DataBlock {
    pub(super) slot: Slot<SortedBlock>,
    start: u32,
    end: u32,
    /// Where in memory it was last loaded. Only a hint.
    address: AtomicUsize,
}

impl DataBlock {
    /// Where in the table it starts and ends.
    pub(super) fn bounds(&self) -> (u64, u64) {
        (self.start.into(), self.end.into())
    }

    pub(super) fn note_loaded(&self, block: &SortedBlock) {
        self.address.store(block.address(), Relaxed);
    }

    /// Asks for the bytes of a cached block without waiting for the way to them.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch_bytes(self.address.load(Relaxed), SEARCHED_BYTES);
    }
}

impl Index {
    /// `None` unless every entry names a range within the first `data_bytes` of the table.
    pub(super) fn new(last_keys: SortedBlock, filter: Filter, data_bytes: u64) -> Option<Index> {
        let count = last_keys.len();
        let (mut heads, mut blocks) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for number in 0..count {
            let (suffix, payload) = last_keys.entry(number)?;
            let mut decoder = Decoder(payload);
            let start = decoder.varint()?;
            let end = start.checked_add(decoder.varint()?).filter(|end| *end <= data_bytes)?;
            let (start, end) = (start.try_into().ok()?, end.try_into().ok()?);
            heads.push(head(suffix));
            blocks.push(DataBlock { start, end, ..DataBlock::default() });
        }
        let group_heads = heads.chunks(GROUP_BLOCKS).filter_map(<[u64]>::last).copied().collect();
        Some(Index { filter, blocks: blocks.into(), last_keys, heads: heads.into(), group_heads })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.last_keys.heap_bytes()
            + self.filter.heap_bytes()
            + size_of_val(&*self.blocks)
            + size_of_val(&*self.heads)
            + size_of_val(&*self.group_heads)
    }

    /// How many data blocks lie wholly below `key`.
    #[inline]
    pub(super) fn count_below(&self, key: &[u8]) -> usize {
        let head = match self.last_keys.suffix_of(key) {
            Ok(suffix) => head(suffix),
            Err(count) => return count,
        };
        let groups_below = self.group_heads.partition_point(|other| *other < head);
        let first = (groups_below * GROUP_BLOCKS).min(self.heads.len());
        let group = first..(first + GROUP_BLOCKS).min(self.heads.len());
        prefetch_slice(&self.blocks[group.clone()]);
        let below = first + self.heads[group].iter().filter(|other| **other < head).count();
        if self.heads.get(below) == Some(&head) { self.last_keys.count_below(key) } else { below }
    }
}

#[inline]
fn head(suffix: &[u8]) -> u64 {
    u64::from_be_bytes(key::head(suffix))
}

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;

    use super::super::sorted_block::SortedBlockBuilder;
    use super::*;
    use crate::testing::seeded;

    /// Few letters and a zero, so that heads often tie and padding looks like a key's own bytes.
    fn key() -> impl Strategy<Value = Vec<u8>> {
        vec(prop_oneof![6 => Just(0), 1 => Just(1), 1 => Just(255)], 0..14)
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn counts_as_a_plain_search_does(
            prefix in vec(0..2u8, 0..3),
            keys in btree_set(key(), 1..70),
            probes in vec(key(), 20),
        ) {
            let prefixed = |key: &Vec<u8>| [&prefix[..], key].concat();
            let keys: Vec<_> = keys.iter().map(prefixed).collect();
            let (mut builder, mut bytes) = (SortedBlockBuilder::default(), Vec::new());
            keys.iter().for_each(|key| builder.add(key).extend([0, 0]));
            builder.finish(&mut bytes);
            let filter = Filter::decode(vec![0; 32]).unwrap();
            let index = Index::new(SortedBlock::decode(bytes).unwrap(), filter, 0).unwrap();
            for probe in probes.iter().map(prefixed).chain(probes.clone()).chain(keys.clone()) {
                prop_assert_eq!(index.count_below(&probe), keys.partition_point(|key| *key < probe));
            }
        }
    }
}

//! A sorted map from keys to payloads in one piece of bytes. Data and index blocks are both this.
//!
//! The keys' common prefix is stored once. The next four bytes of each key stand in an array of
//! their own, so a search touches few cache lines and seldom compares whole keys.
//!
//! `count u32 | prefix length u32 | heads u32.. | ends u32.. | prefix | (suffix, payload)..`

use std::cmp::Ordering;

use crate::codec::{Decoder, Sink};
use crate::key;
use crate::prefetch::prefetch_slice;

const HEADER_BYTES: usize = 8;
const HEAD_BYTES: usize = 4;

pub(super) struct SortedBlock {
    bytes: Vec<u8>,
    count: usize,
    entries_start: usize,
}

impl SortedBlock {
    pub(super) fn decode(bytes: Vec<u8>) -> Option<SortedBlock> {
        let mut decoder = Decoder(&bytes);
        let (count, prefix_bytes) = (decoder.u32()? as usize, decoder.u32()? as usize);
        decoder.bytes(count.checked_mul(8)?)?;
        decoder.bytes(prefix_bytes)?;
        let entries_start = bytes.len() - decoder.0.len();
        (count > 0).then_some(SortedBlock { bytes, count, entries_start })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.count
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub(super) fn prefix(&self) -> &[u8] {
        &self.bytes[HEADER_BYTES + 8 * self.count..self.entries_start]
    }

    #[inline]
    fn words(&self, array: usize) -> &[[u8; 4]] {
        self.bytes[HEADER_BYTES + 4 * array * self.count..][..4 * self.count].as_chunks().0
    }

    /// The key's suffix and the payload. `None` past the end, or if the entry is malformed.
    #[inline(always)]
    pub(super) fn entry(&self, index: usize) -> Option<(&[u8], &[u8])> {
        let ends = self.words(1);
        let end = u32::from_le_bytes(*ends.get(index)?) as usize;
        let start =
            index.checked_sub(1).map_or(0, |before| u32::from_le_bytes(ends[before]) as usize);
        let mut decoder = Decoder(self.bytes[self.entries_start..].get(start..end)?);
        Some((decoder.sized()?, decoder.0))
    }

    /// Loads the lines that a search will visit all at once, not one cache miss after another.
    #[inline]
    pub(super) fn warm(&self) {
        prefetch_slice(&self.bytes[..self.entries_start]);
    }

    /// Where its bytes are in memory.
    pub(super) fn address(&self) -> usize {
        self.bytes.as_ptr().addr()
    }

    /// What follows the prefix in `key`. If it has another prefix, how many keys are less.
    #[inline]
    pub(super) fn suffix_of<'a>(&self, key: &'a [u8]) -> Result<&'a [u8], usize> {
        let prefix = self.prefix();
        let (start, suffix) = key.split_at(prefix.len().min(key.len()));
        match start.cmp(prefix) {
            Ordering::Less => Err(0),
            Ordering::Greater => Err(self.count),
            Ordering::Equal => Ok(suffix),
        }
    }

    /// Like `slice::binary_search`.
    #[inline]
    pub(super) fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let suffix = self.suffix_of(key)?;
        let (heads, head) = (self.words(0), u32::from_be_bytes(key::head(suffix)));
        let mut low = heads.partition_point(|other| u32::from_be_bytes(*other) < head);
        let same_head = |other: &[u8; 4]| u32::from_be_bytes(*other) == head;
        let mut high = match heads.get(low + 1) {
            _ if !heads.get(low).is_some_and(same_head) => low,
            Some(next) if same_head(next) => low + heads[low..].partition_point(same_head),
            _ => low + 1,
        };
        while low < high {
            let middle = low.midpoint(high);
            // A malformed entry counts as a match, so that the caller meets it and reports it.
            match self.entry(middle).map_or(Ordering::Equal, |(other, _)| other.cmp(suffix)) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// How many keys are less than `key`.
    #[inline]
    pub(super) fn count_below(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|index| index)
    }
}

#[derive(Default)]
pub(super) struct SortedBlockBuilder {
    /// Each key, followed by its payload.
    buffer: Vec<u8>,
    /// Where each key starts and ends.
    keys: Vec<(usize, usize)>,
}

impl SortedBlockBuilder {
    /// Starts an entry. Its payload is what is then appended to the returned buffer.
    #[inline]
    pub(super) fn add(&mut self, key: &[u8]) -> &mut Vec<u8> {
        self.keys.push((self.buffer.len(), self.buffer.len() + key.len()));
        self.buffer.extend_from_slice(key);
        &mut self.buffer
    }

    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.buffer.len() + 8 * self.keys.len()
    }

    pub(super) fn last_key(&self) -> Option<&[u8]> {
        self.keys.last().map(|(start, end)| &self.buffer[*start..*end])
    }

    /// Appends the block to `out`, and is then empty again.
    pub(super) fn finish(&mut self, out: &mut Vec<u8>) {
        let first = self.keys.first().map_or(&[][..], |(start, end)| &self.buffer[*start..*end]);
        let last = self.last_key().unwrap_or_default();
        let prefix_bytes = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let count = self.keys.len();

        out.put(&(count as u32).to_le_bytes());
        out.put(&(prefix_bytes as u32).to_le_bytes());
        let (heads_start, ends_start) = (out.len(), out.len() + 4 * count);
        out.resize(out.len() + 8 * count, 0);
        out.put(&first[..prefix_bytes]);
        let entries_start = out.len();
        for (index, &(start, key_end)) in self.keys.iter().enumerate() {
            let end = self.keys.get(index + 1).map_or(self.buffer.len(), |next| next.0);
            let suffix = &self.buffer[start + prefix_bytes..key_end];
            out.put_varint(suffix.len() as u64);
            out.put(&self.buffer[start + prefix_bytes..end]);
            let entry_end = (out.len() - entries_start) as u32;
            out[heads_start + 4 * index..][..4].copy_from_slice(&key::head::<HEAD_BYTES>(suffix));
            out[ends_start + 4 * index..][..4].copy_from_slice(&entry_end.to_le_bytes());
        }
        self.buffer.clear();
        self.keys.clear();
    }
}

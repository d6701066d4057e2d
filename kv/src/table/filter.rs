//! A split-block Bloom filter: a key sets one bit in each of the eight words of one group.

use crate::prefetch::prefetch;

const GROUP_BYTES: usize = 32;

/// About one absent key in two hundred gets through.
const BITS_PER_KEY: usize = 12;

pub(super) struct Filter(Vec<u8>);

impl Filter {
    pub(super) fn build(hashes: &[u64], out: &mut Vec<u8>) {
        let start = out.len();
        let group_count = (hashes.len() * BITS_PER_KEY).div_ceil(8 * GROUP_BYTES).max(1);
        out.resize(start + group_count * GROUP_BYTES, 0);
        let groups = out[start..].as_chunks_mut::<GROUP_BYTES>().0;
        for &hash in hashes {
            let words = groups[group_of(hash, group_count)].as_chunks_mut::<4>().0;
            for (word, bit) in words.iter_mut().zip(bits(hash)) {
                *word = (u32::from_le_bytes(*word) | bit).to_le_bytes();
            }
        }
    }

    pub(super) fn decode(bytes: Vec<u8>) -> Option<Filter> {
        (!bytes.is_empty() && bytes.len().is_multiple_of(GROUP_BYTES)).then_some(Filter(bytes))
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.0.capacity()
    }

    #[inline]
    fn group(&self, hash: u64) -> &[u8; GROUP_BYTES] {
        let groups = self.0.as_chunks().0;
        &groups[group_of(hash, groups.len())]
    }

    /// The heap does not align groups, so one may lie across two cache lines.
    #[inline]
    pub(super) fn prefetch(&self, hash: u64) {
        let [first, .., last] = self.group(hash);
        prefetch(first);
        prefetch(last);
    }

    #[inline]
    pub(super) fn may_contain(&self, hash: u64) -> bool {
        let words = self.group(hash).as_chunks::<4>().0;
        let missing =
            words.iter().zip(bits(hash)).map(|(word, bit)| bit & !u32::from_le_bytes(*word));
        missing.fold(0, |all, bit| all | bit) == 0
    }
}

/// Uses the top 24 bits of the hash, and leaves the other 40 to `bits`.
#[inline]
fn group_of(hash: u64, group_count: usize) -> usize {
    (((hash >> 40) * group_count as u64) >> 24) as usize
}

#[inline]
fn bits(hash: u64) -> [u32; 8] {
    std::array::from_fn(|word| 1 << (hash >> (5 * word) & 31))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_every_key_and_few_others() {
        let hash = |number: u32| crate::key::hash(&number.to_be_bytes());
        let mut bytes = Vec::new();
        Filter::build(&(0..10_000).map(hash).collect::<Vec<_>>(), &mut bytes);
        let filter = Filter::decode(bytes).unwrap();
        assert!((0..10_000).all(|number| filter.may_contain(hash(number))));
        let false_hits =
            (10_000..110_000).filter(|number| filter.may_contain(hash(*number))).count();
        assert!(false_hits < 700, "{false_hits} in 100,000");
    }
}

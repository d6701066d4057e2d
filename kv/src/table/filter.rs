//! A split-block Bloom filter: a key sets one bit in each of the eight words of one group.
//!
//! The groups are stored in pages, so a probe reads and caches only one page.

pub(super) const GROUP_BYTES: usize = 32;
pub(super) const PAGE_BYTES: usize = 4096;

/// About one absent key in two hundred gets through.
const BITS_PER_KEY: usize = 12;

pub(super) fn build(hashes: &[u64]) -> Vec<u8> {
    let group_count = (hashes.len() * BITS_PER_KEY).div_ceil(8 * GROUP_BYTES);
    let mut groups = vec![[0; GROUP_BYTES]; group_count];
    for &hash in hashes {
        let words = groups[group_of(hash, group_count)].as_chunks_mut::<4>().0;
        for (word, bit) in words.iter_mut().zip(bits(hash)) {
            *word = (u32::from_le_bytes(*word) | bit).to_le_bytes();
        }
    }
    groups.into_flattened()
}

/// Uses the top 24 bits of the hash, and leaves the other 40 to `bits`.
#[inline]
pub(super) fn group_of(hash: u64, group_count: usize) -> usize {
    (((hash >> 40) * group_count as u64) >> 24) as usize
}

#[inline]
pub(super) fn may_contain(group: &[u8; GROUP_BYTES], hash: u64) -> bool {
    let words = group.as_chunks::<4>().0;
    let missing = words.iter().zip(bits(hash)).map(|(word, bit)| bit & !u32::from_le_bytes(*word));
    missing.fold(0, |all, bit| all | bit) == 0
}

/// The hash of the second mark, which says that a key has a pointer.
#[inline]
pub(super) fn pointer_mark(hash: u64) -> u64 {
    hash.rotate_left(29).wrapping_mul(0x9e37_79b9_7f4a_7c15)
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
        let filter = build(&(0..10_000).map(hash).collect::<Vec<_>>());
        let groups = filter.as_chunks().0;
        let passes = |hash| may_contain(&groups[group_of(hash, groups.len())], hash);
        assert!((0..10_000).map(hash).all(passes));
        let false_hits = (10_000..110_000).filter(|number| passes(hash(*number))).count();
        assert!(false_hits < 700, "{false_hits} in 100,000");
        assert!((0..10_000).filter(|number| passes(pointer_mark(hash(*number)))).count() < 80);
    }
}

//! The roll of a table: the length of each data block, and the fingerprints of its keys.
//!
//! It is read only after damage. It says which keys a bad block had, so that no other key is
//! given up, and so that the store can tell when all of them have been written again.

use crate::codec::{Decoder, Sink};
use crate::loss::{self, Fingerprint};

pub(super) struct RollEntry<'a> {
    pub(super) block_bytes: u64,
    /// A block has the keys of one keyspace.
    pub(super) keyspace: u32,
    pub(super) keys: &'a [Fingerprint],
}

pub(super) fn add(roll: &mut Vec<u8>, block_bytes: usize, keyspace: u32, hashes: &[u64]) {
    roll.put_varint(block_bytes as u64);
    roll.put_varint(keyspace.into());
    roll.put_varint(hashes.len() as u64);
    roll.extend(hashes.iter().flat_map(|hash| loss::fingerprint(*hash)));
}

/// Ends early if the roll is malformed.
pub(super) fn entries(roll: &[u8]) -> impl Iterator<Item = RollEntry<'_>> {
    let mut decoder = Decoder(roll);
    std::iter::from_fn(move || {
        let [block_bytes, keyspace, count] = decoder.varints()?;
        let keys =
            decoder.bytes(usize::try_from(count).ok()?.checked_mul(size_of::<Fingerprint>())?)?;
        let keyspace = u32::try_from(keyspace).ok().filter(|id| *id < u32::MAX)?;
        Some(RollEntry { block_bytes, keyspace, keys: keys.as_chunks().0 })
    })
}

//! The frame around each record of the log and the manifest.

use crate::codec::{self, Decoder};

pub(crate) const HEADER_BYTES: usize = 29;

/// Lets a reader that has lost its place find candidates quickly.
pub(super) const MARKER: u8 = 0xd5;

const CHECKED_BYTES: usize = HEADER_BYTES - 4;

/// A record is this header, a body, and a tail whose checksums the body holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) sequence: u64,
    /// Every record up to this number was durable when this one was written.
    pub(crate) synced_sequence: u64,
    pub(crate) body_bytes: u32,
    pub(crate) tail_bytes: u32,
    pub(crate) body_checksum: u32,
}

impl Header {
    #[inline]
    pub(crate) fn encode(&self, generation: u64, address: u64) -> [u8; HEADER_BYTES] {
        // A lag too long to store becomes a claim that nothing was synced.
        let lag = u32::try_from(self.sequence - self.synced_sequence).unwrap_or(u32::MAX);
        let mut bytes = [MARKER; HEADER_BYTES];
        bytes[1..9].copy_from_slice(&self.sequence.to_le_bytes());
        bytes[9..13].copy_from_slice(&lag.to_le_bytes());
        bytes[13..17].copy_from_slice(&self.body_bytes.to_le_bytes());
        bytes[17..21].copy_from_slice(&self.tail_bytes.to_le_bytes());
        bytes[21..25].copy_from_slice(&self.body_checksum.to_le_bytes());
        let check = check(&bytes[..CHECKED_BYTES], generation, address);
        bytes[CHECKED_BYTES..].copy_from_slice(&check.to_le_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8], generation: u64, address: u64) -> Option<Header> {
        let mut decoder = Decoder(bytes);
        decoder.byte().filter(|marker| *marker == MARKER)?;
        let (sequence, lag) = (decoder.u64()?, decoder.u32()?);
        let (body_bytes, tail_bytes, body_checksum) =
            (decoder.u32()?, decoder.u32()?, decoder.u32()?);
        if decoder.u32()? != check(&bytes[..CHECKED_BYTES], generation, address)
            || sequence >= 1 << 62
        {
            return None;
        }
        let synced_sequence = if lag == u32::MAX { 0 } else { sequence.checked_sub(lag.into())? };
        Some(Header { sequence, synced_sequence, body_bytes, tail_bytes, body_checksum })
    }
}

#[inline]
fn check(bytes: &[u8], generation: u64, address: u64) -> u32 {
    xxhash_rust::xxh3::xxh3_64_with_seed(bytes, codec::salt(generation, address)) as u32
}

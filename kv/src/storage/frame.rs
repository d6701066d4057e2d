//! The frame in front of a value in the value log. It tells cleaning whose value follows.
//!
//! A frame has no checksum. Cleaning only looks its key up, and the tree has the last word.

use crate::codec::{Decoder, Sink};
use crate::key::{KEYSPACE_BYTES, MAX_KEY_BYTES};

const MARKER: u8 = 0xd6;

pub(crate) fn encode(key: &[u8], value_bytes: u64, out: &mut impl Sink) {
    out.put_byte(MARKER);
    out.put_varint(value_bytes);
    out.put_sized(key);
}

/// The key, and the length of the value.
pub(crate) fn decode<'a>(decoder: &mut Decoder<'a>) -> Option<(&'a [u8], u64)> {
    decoder.byte().filter(|marker| *marker == MARKER)?;
    let value_bytes = decoder.varint().filter(|bytes| *bytes <= u32::MAX.into())?;
    let key = decoder.sized()?;
    (KEYSPACE_BYTES..=KEYSPACE_BYTES + MAX_KEY_BYTES)
        .contains(&key.len())
        .then_some((key, value_bytes))
}

//! One version of one key, as it lies in a memtable's arena.

use crate::codec::Decoder;
use crate::value::{Entry, Value};

pub(super) const HEADER_BYTES: usize = 32;

/// The offset that no node has.
pub(super) const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Node<'a> {
    /// The next node in the hash bucket.
    pub(super) next: u32,
    /// The version of this key before this one.
    pub(super) older: u32,
    /// How many versions of the key there are up to this one.
    pub(super) depth: u32,
    /// The version whose depth is this one's without its lowest set bit. These links let an old
    /// reader pass any number of newer versions in a few steps.
    pub(super) far_older: u32,
    pub(super) sequence: u64,
    pub(super) key: &'a [u8],
    pub(super) encoded_value: &'a [u8],
}

impl<'a> Node<'a> {
    #[inline]
    pub(super) fn at(arena: &'a [u8], offset: u32) -> Option<Self> {
        let (header, rest) = arena.get(offset as usize..)?.split_first_chunk::<HEADER_BYTES>()?;
        let (mut header, mut rest) = (Decoder(header), Decoder(rest));
        let (next, older, sequence) = (header.u32()?, header.u32()?, header.u64()?);
        let (depth, far_older) = (header.u32()?, header.u32()?);
        let key = rest.bytes(header.u32()? as usize)?;
        let encoded_value = rest.bytes(header.u32()? as usize)?;
        Some(Node { next, older, depth, far_older, sequence, key, encoded_value })
    }

    #[inline]
    pub(super) fn header(&self) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..4].copy_from_slice(&self.next.to_le_bytes());
        header[4..8].copy_from_slice(&self.older.to_le_bytes());
        header[8..16].copy_from_slice(&self.sequence.to_le_bytes());
        header[16..20].copy_from_slice(&self.depth.to_le_bytes());
        header[20..24].copy_from_slice(&self.far_older.to_le_bytes());
        header[24..28].copy_from_slice(&(self.key.len() as u32).to_le_bytes());
        header[28..].copy_from_slice(&(self.encoded_value.len() as u32).to_le_bytes());
        header
    }

    pub(super) fn size(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.encoded_value.len()
    }

    /// The newest version of the key at `offset` that a reader at `sequence` may see.
    #[inline]
    pub(super) fn visible(arena: &'a [u8], mut offset: u32, sequence: u64) -> Option<(u32, Self)> {
        loop {
            let node = Node::at(arena, offset)?;
            if node.sequence <= sequence {
                return Some((offset, node));
            }
            let is_too_new =
                Node::at(arena, node.far_older).is_some_and(|far| far.sequence > sequence);
            offset = if is_too_new { node.far_older } else { node.older };
        }
    }

    /// The `depth` and `far_older` of the version that follows the one at `older`.
    #[inline]
    pub(super) fn links_after(arena: &[u8], older: u32) -> (u32, u32) {
        let depth = Node::at(arena, older).map_or(0, |node| node.depth) + 1;
        let mut far_older = older;
        for _ in 0..depth.trailing_zeros() {
            far_older = Node::at(arena, far_older).map_or(NONE, |node| node.far_older);
        }
        (depth, far_older)
    }

    #[inline]
    pub(super) fn entry(&self) -> Option<Entry<'a>> {
        let value = Value::decode(&mut Decoder(self.encoded_value))?;
        Some(Entry { key: self.key, sequence: self.sequence, value })
    }
}

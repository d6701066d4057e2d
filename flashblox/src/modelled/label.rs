//! The out-of-band label on every programmed page, from which the maps are rebuilt.

use super::fields::Fields;
use crate::Error;

pub(super) const LABEL_BYTES: usize = 48;
const MAGIC: [u8; 4] = *b"BLOX";
const VERSION: u8 = 1;

/// What a page holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    /// A tenant's bytes, or their parity.
    Data = 0,
    /// Nothing: it stands for a page that was unreadable when its segment was moved.
    Lost = 1,
    Catalog = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Label {
    pub(super) content: Content,
    pub(super) owner: u32,
    pub(super) lane: u32,
    pub(super) generation: u64,
    /// For the catalog, the pages in each of its copies.
    pub(super) tag: u64,
    /// How often this lane of this block has been moved.
    pub(super) moves: u32,
    /// The segment's erase count when it was programmed. Any other count means that an erase
    /// has been tried since, so the page is stale even if it still reads.
    pub(super) erase_count: u32,
    pub(super) used_bytes: u32,
}

impl Label {
    pub(super) fn encode(&self) -> [u8; LABEL_BYTES] {
        let mut bytes = [0; LABEL_BYTES];
        bytes[..4].copy_from_slice(&MAGIC);
        bytes[4..6].copy_from_slice(&[VERSION, self.content as u8]);
        bytes[8..12].copy_from_slice(&self.owner.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.lane.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.generation.to_le_bytes());
        bytes[24..32].copy_from_slice(&self.tag.to_le_bytes());
        bytes[32..36].copy_from_slice(&self.moves.to_le_bytes());
        bytes[36..40].copy_from_slice(&self.erase_count.to_le_bytes());
        bytes[40..44].copy_from_slice(&self.used_bytes.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..44]);
        bytes[44..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// `None` if the bytes are no label.
    pub(super) fn decode(bytes: &[u8; LABEL_BYTES]) -> Result<Option<Self>, Error> {
        if bytes[..4] != MAGIC || bytes[44..] != crc32fast::hash(&bytes[..44]).to_le_bytes() {
            return Ok(None);
        }
        if bytes[4] > VERSION {
            let (found, supported) = (bytes[4].into(), VERSION.into());
            return Err(Error::NewerFormat { what: "the drive".into(), found, supported });
        }
        Ok(Self::parse(bytes))
    }

    pub(super) fn says_lost(bytes: &[u8; LABEL_BYTES]) -> bool {
        bytes[5] == Content::Lost as u8
    }

    fn parse(bytes: &[u8; LABEL_BYTES]) -> Option<Self> {
        let mut fields = Fields::new(&bytes[8..]);
        Some(Self {
            content: *[Content::Data, Content::Lost, Content::Catalog]
                .get(usize::from(bytes[5]))?,
            owner: fields.u32()?,
            lane: fields.u32()?,
            generation: fields.u64()?,
            tag: fields.u64()?,
            moves: fields.u32()?,
            erase_count: fields.u32()?,
            used_bytes: fields.u32()?,
        })
    }
}

/// The start of a buffer in the drive's capacitor-backed RAM. A block's last bytes follow it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TailHeader {
    pub(super) owner: u32,
    pub(super) generation: u64,
    pub(super) tag: u64,
    pub(super) first_page: u64,
}

impl TailHeader {
    pub(super) fn encode(&self) -> Vec<u8> {
        let numbers = [self.generation, self.tag, self.first_page].map(u64::to_le_bytes);
        [&self.owner.to_le_bytes()[..], numbers.as_flattened()].concat()
    }

    /// Returns the header and the bytes after it.
    pub(super) fn decode(buffer: &[u8]) -> Option<(Self, &[u8])> {
        let mut fields = Fields::new(buffer);
        let (owner, generation) = (fields.u32()?, fields.u64()?);
        let header = Self { owner, generation, tag: fields.u64()?, first_page: fields.u64()? };
        Some((header, fields.rest()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const LABEL: Label = Label {
        content: Content::Lost,
        owner: 1,
        lane: 2,
        generation: 3,
        tag: 4,
        moves: 5,
        erase_count: 6,
        used_bytes: 7,
    };

    #[test]
    fn a_label_has_the_documented_layout() {
        let bytes = LABEL.encode();
        let words: Vec<_> = bytes[8..44].chunks(4).map(|word| word[0]).collect();
        assert_eq!(&bytes[..8], b"BLOX\x01\x01\0\0");
        assert_eq!(words, [1, 2, 3, 0, 4, 0, 5, 6, 7]);
        assert_eq!(Label::decode(&bytes).unwrap(), Some(LABEL));
    }

    proptest! {
        #![proptest_config(crate::modelled::seeded_cases())]

        #[test]
        fn a_changed_label_is_no_label(at in 0..LABEL_BYTES, change in 1..=u8::MAX) {
            let mut bytes = LABEL.encode();
            bytes[at] ^= change;
            prop_assert_eq!(Label::decode(&bytes).unwrap(), None);
        }

        #[test]
        fn any_buffer_is_refused_or_encodes_back(buffer in prop::collection::vec(any::<u8>(), 0..40)) {
            match TailHeader::decode(&buffer) {
                Some((header, rest)) => prop_assert_eq!([&header.encode(), rest].concat(), buffer),
                None => prop_assert!(buffer.len() < 28),
            }
        }
    }
}

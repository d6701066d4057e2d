//! The content of a store without its checksums, and its form in an input.

pub const BLOCK_BYTES: u64 = 16 << 10;

pub const MANIFEST: u8 = 0;
pub const LOG: u8 = 1;

/// The streams that a target writes to.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Manifest,
    /// With the moved values.
    Log,
    Tables,
}

impl Part {
    pub fn streams(self) -> &'static [u8] {
        match self {
            Part::Manifest => &[MANIFEST],
            Part::Log => &[LOG, 2, 7, 9],
            Part::Tables => &[3, 4, 5, 6, 8],
        }
    }
}

/// Each but `Seek` is written where the one before ended.
#[derive(Clone)]
pub enum Item {
    Seek {
        stream: u8,
        address: u64,
    },
    Raw(Vec<u8>),
    /// `numbers` are the sequence number and the lag.
    Record {
        numbers: [u8; 12],
        body: Vec<u8>,
        tail: Vec<u8>,
    },
    /// A section of a table that starts `blocks_back` blocks earlier.
    Section {
        blocks_back: u8,
        bytes: Vec<u8>,
    },
}

impl Item {
    /// A kind, a length of two bytes, and the fields.
    pub fn encode(&self, part: Part, out: &mut Vec<u8>) {
        let (kind, fields) = match self {
            Item::Seek { stream, address } => {
                let index = part.streams().iter().position(|other| other == stream).unwrap();
                (0, [&[index as u8], &address.to_le_bytes()[..]].concat())
            }
            Item::Raw(bytes) => (1, bytes.clone()),
            Item::Record { numbers, body, tail } => {
                (2, [numbers, &(tail.len() as u16).to_le_bytes()[..], tail, body].concat())
            }
            Item::Section { blocks_back, bytes } => (3, [&[*blocks_back], &bytes[..]].concat()),
        };
        out.push(kind);
        out.extend((fields.len() as u16).to_le_bytes());
        out.extend(fields);
    }

    pub fn decode_all(mut input: &[u8], part: Part) -> impl Iterator<Item = Item> {
        let start = Item::Seek { stream: part.streams()[0], address: 0 };
        [start].into_iter().chain(std::iter::from_fn(move || {
            let (&[kind, low, high], rest) = input.split_first_chunk()?;
            let length = usize::from(u16::from_le_bytes([low, high])).min(rest.len());
            input = &rest[length..];
            Item::decode(kind, &rest[..length], part)
        }))
    }

    fn decode(kind: u8, fields: &[u8], part: Part) -> Option<Item> {
        Some(match kind % 4 {
            0 => {
                let (&index, address) = fields.split_first()?;
                let stream = part.streams()[usize::from(index) % part.streams().len()];
                // A block's serial number has 40 bits.
                let address = u64::from_le_bytes(*address.first_chunk()?) % (BLOCK_BYTES << 40);
                Item::Seek { stream, address }
            }
            1 => Item::Raw(fields.into()),
            2 => {
                let (&numbers, rest) = fields.split_first_chunk()?;
                let (&tail_bytes, rest) = rest.split_first_chunk()?;
                let (tail, body) = rest.split_at_checked(u16::from_le_bytes(tail_bytes).into())?;
                Item::Record { numbers, body: body.into(), tail: tail.into() }
            }
            _ => Item::Section { blocks_back: *fields.first()?, bytes: fields[1..].into() },
        })
    }
}

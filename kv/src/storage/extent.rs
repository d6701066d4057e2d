//! Names of blocks, and places in them.
//!
//! A stream is a chain of erase blocks that hold data which dies together. Block `n` of a stream
//! covers the addresses from `n` times the block size, so a run of bytes may cross blocks.

use std::fmt;

pub(crate) const FORMAT_VERSION: u8 = 2;

/// The top byte of every tag. The version and the stream follow, then 40 bits of serial number.
const TAG_MAGIC: u8 = 0xb7;
const SERIAL_BITS: u32 = 40;
const NAME_BITS: u32 = SERIAL_BITS + 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stream(pub(crate) u8);

impl Stream {
    pub(crate) const MANIFEST: Stream = Stream(0);
    pub(crate) const LOG: Stream = Stream(1);
    /// The values that format version 1 moved. They have no frames.
    pub(crate) const BARE_VALUES: Stream = Stream(2);
    pub(crate) const LEVEL_0: Stream = Stream(3);
    /// The values that cleaning has moved. With the log it makes up the value log.
    pub(crate) const MOVED_VALUES: Stream = Stream(7);
    pub(crate) const INGESTED_TABLES: Stream = Stream(8);
    /// The large values of ingests. They are part of the value log too, and have frames.
    pub(crate) const INGESTED_VALUES: Stream = Stream(9);

    /// The deepest levels have a stream each; the small ones above them share the last.
    pub(crate) const LEVEL_STREAMS: usize = 3;

    pub(crate) fn has_tables(self) -> bool {
        (Stream::LEVEL_0..Stream::MOVED_VALUES).contains(&self) || self == Stream::INGESTED_TABLES
    }

    pub(crate) fn of_level(levels_below: usize) -> Stream {
        Stream(4 + levels_below.min(Self::LEVEL_STREAMS - 1) as u8)
    }
}

impl fmt::Display for Stream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Stream::MANIFEST => formatter.write_str("manifest"),
            Stream::LOG => formatter.write_str("log"),
            Stream::BARE_VALUES | Stream::MOVED_VALUES => formatter.write_str("moved-value"),
            Stream::INGESTED_TABLES => formatter.write_str("ingested-table"),
            Stream::INGESTED_VALUES => formatter.write_str("ingested-value"),
            Stream(number) => write!(formatter, "table stream {}", number - Stream::LEVEL_0.0),
        }
    }
}

/// A stream and a serial number: the tag of a block, less the format version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockName(u64);

impl BlockName {
    #[inline]
    pub(crate) fn new(stream: Stream, serial: u64) -> Self {
        BlockName(u64::from(stream.0) << SERIAL_BITS | serial & ((1 << SERIAL_BITS) - 1))
    }

    #[inline]
    pub(crate) fn of_tag(tag: u64) -> Self {
        BlockName(tag & ((1 << NAME_BITS) - 1))
    }

    /// The tag of a block that this release makes.
    pub(crate) fn tag(self) -> u64 {
        u64::from(u16::from_be_bytes([TAG_MAGIC, FORMAT_VERSION])) << NAME_BITS | self.0
    }

    /// The format version of the store that made a block, or `None` if no store did.
    pub(crate) fn format_version(tag: u64) -> Option<u8> {
        let [magic, version, ..] = tag.to_be_bytes();
        (magic == TAG_MAGIC && version > 0).then_some(version)
    }

    #[inline]
    pub(crate) fn stream(self) -> Stream {
        Stream((self.0 >> SERIAL_BITS) as u8)
    }

    #[inline]
    pub(crate) fn serial(self) -> u64 {
        self.0 & ((1 << SERIAL_BITS) - 1)
    }
}

impl fmt::Display for BlockName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} block {}", self.stream(), self.serial())
    }
}

/// A run of bytes in a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Extent {
    pub(crate) stream: Stream,
    pub(crate) address: u64,
    pub(crate) bytes: u64,
}

/// The part of an extent that lies in one block.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub(crate) block: BlockName,
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
}

impl Extent {
    /// For numbers from the medium: refuses those on which sums could overflow.
    #[inline]
    pub(crate) fn checked(stream: Stream, address: u64, bytes: u64) -> Option<Extent> {
        (address < 1 << 62 && bytes < 1 << 32).then_some(Extent { stream, address, bytes })
    }

    #[inline]
    pub(crate) fn end(&self) -> u64 {
        self.address + self.bytes
    }

    #[inline]
    pub(crate) fn pieces(self, block_bytes: u64) -> impl Iterator<Item = Piece> {
        let (mut serial, mut offset) = (self.address / block_bytes, self.address % block_bytes);
        let mut left = self.bytes;
        std::iter::from_fn(move || {
            let bytes = left.min(block_bytes - offset);
            let piece = Piece { block: BlockName::new(self.stream, serial), offset, bytes };
            (serial, offset, left) = (serial + 1, 0, left - bytes);
            (bytes > 0).then_some(piece)
        })
    }

    /// Where the extent starts, for a message.
    pub(crate) fn place(&self, block_bytes: u64) -> String {
        let block = BlockName::new(self.stream, self.address / block_bytes);
        format!("{block} at offset {}", self.address % block_bytes)
    }
}

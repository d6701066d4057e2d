//! What a key maps to. The log, the memtable and the tables share this encoding.

use std::time::{Duration, SystemTime};

use crate::codec::{Decoder, Sink};
use crate::storage::{Extent, Stream};

/// The longest value: 256 MiB.
pub const MAX_VALUE_BYTES: usize = 256 << 20;

const LARGE_VALUE_BYTES: usize = 256;

/// Whether a value stays in the value log, with a pointer to it in the tree. Its key is then
/// stored in both, so a value that is not much longer than its key stays beside it.
#[inline]
pub(crate) fn is_large(key_bytes: usize, value_bytes: usize) -> bool {
    value_bytes >= LARGE_VALUE_BYTES.max(4 * key_bytes)
}

/// `None` for a time so far off that the host cannot express it.
pub(crate) fn expiry_time(expires_ms: u64) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(expires_ms))
}

const KIND_MASK: u8 = 0b11;
const TOMBSTONE: u8 = 0;
const INLINE: u8 = 1;
const POINTER: u8 = 2;
/// The kind that only the log has: see `commit`.
pub(crate) const RANGE_TOMBSTONE: u8 = 3;
/// The same kind in a table.
const LOST: u8 = 3;
const EXPIRES: u8 = 1 << 2;
const COMPRESSED: u8 = 1 << 3;
const STREAM_MASK: u8 = 0b11 << 4;
const IN_BARE_VALUES: u8 = 1 << 4;
const IN_MOVED_VALUES: u8 = 2 << 4;
const IN_INGESTED_VALUES: u8 = 3 << 4;

/// A large value's place. Its checksum travels with the pointer, so only the right bytes pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Pointer {
    pub(crate) extent: Extent,
    pub(crate) checksum: u32,
    pub(crate) compressed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Body<'a> {
    Tombstone,
    Inline(&'a [u8]),
    Pointer(Pointer),
    /// Damage took this version of the key. The bytes are the encoded value before it, which only
    /// salvage reads: its pointer is not counted.
    Lost(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Value<'a> {
    pub(crate) body: Body<'a>,
    pub(crate) expires_ms: Option<u64>,
}

impl<'a> Value<'a> {
    pub(crate) const TOMBSTONE: Value<'static> = Value { body: Body::Tombstone, expires_ms: None };

    #[inline]
    pub(crate) fn encode(&self, out: &mut impl Sink) {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let kind = match self.body {
            Body::Tombstone => TOMBSTONE,
            Body::Inline(_) => INLINE,
            Body::Lost(_) => LOST,
            Body::Pointer(Pointer { extent, compressed, .. }) => {
                POINTER
                    | flag(compressed, COMPRESSED)
                    | flag(extent.stream == Stream::BARE_VALUES, IN_BARE_VALUES)
                    | flag(extent.stream == Stream::MOVED_VALUES, IN_MOVED_VALUES)
                    | flag(extent.stream == Stream::INGESTED_VALUES, IN_INGESTED_VALUES)
            }
        };
        out.put_byte(kind | flag(self.expires_ms.is_some(), EXPIRES));
        if let Some(expires_ms) = self.expires_ms {
            out.put_varint(expires_ms);
        }
        match self.body {
            Body::Tombstone => {}
            Body::Inline(bytes) | Body::Lost(bytes) => out.put_sized(bytes),
            Body::Pointer(pointer) => {
                out.put_varint(pointer.extent.address);
                out.put_varint(pointer.extent.bytes);
                out.put(&pointer.checksum.to_le_bytes());
            }
        }
    }

    #[inline(always)]
    pub(crate) fn decode(decoder: &mut Decoder<'a>) -> Option<Self> {
        let flags = decoder.byte().filter(|flags| *flags < 1 << 6)?;
        let expires_ms = if flags & EXPIRES == 0 { None } else { Some(decoder.varint()?) };
        let body = match flags & KIND_MASK {
            TOMBSTONE => Body::Tombstone,
            INLINE => Body::Inline(decoder.sized()?),
            POINTER => {
                let stream = match flags & STREAM_MASK {
                    0 => Stream::LOG,
                    IN_BARE_VALUES => Stream::BARE_VALUES,
                    IN_MOVED_VALUES => Stream::MOVED_VALUES,
                    _ => Stream::INGESTED_VALUES,
                };
                let extent = Extent::checked(stream, decoder.varint()?, decoder.varint()?)?;
                let (checksum, compressed) = (decoder.u32()?, flags & COMPRESSED != 0);
                if extent.bytes > MAX_VALUE_BYTES as u64 {
                    return None;
                }
                Body::Pointer(Pointer { extent, checksum, compressed })
            }
            _ if flags == LOST => Body::Lost(decoder.sized()?),
            _ => return None,
        };
        Some(Value { body, expires_ms })
    }

    /// Decodes only the usual value: one that is inline and never expires.
    #[inline(always)]
    pub(crate) fn decode_plain(decoder: &mut Decoder<'a>) -> Option<&'a [u8]> {
        decoder.byte().filter(|flags| *flags == INLINE)?;
        decoder.sized()
    }

    #[inline]
    pub(crate) fn pointer(&self) -> Option<Pointer> {
        match self.body {
            Body::Pointer(pointer) => Some(pointer),
            _ => None,
        }
    }

    /// The bytes behind its pointer, if it has one.
    #[inline]
    pub(crate) fn pointed_bytes(&self) -> u64 {
        self.pointer().map_or(0, |pointer| pointer.extent.bytes)
    }
}

/// Format version 1 freed expired values without a tombstone. So an entry that it wrote, up to
/// `sequence`, and that expires by `unix_ms` is gone whatever the clock says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ExpiryFloor {
    pub(crate) sequence: u64,
    pub(crate) unix_ms: u64,
}

/// One version of one key.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) sequence: u64,
    pub(crate) value: Value<'a>,
}

/// Tells an entry from all others of its key. Cleaning keeps the sequence number of what it moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct EntryId {
    sequence: u64,
    pointer: Option<Pointer>,
}

impl Entry<'_> {
    pub(crate) fn id(&self) -> EntryId {
        EntryId { sequence: self.sequence, pointer: self.value.pointer() }
    }

    /// Neither a tombstone nor expired. The clock is read only for a value that expires.
    #[inline]
    pub(crate) fn is_live(&self, floor: ExpiryFloor, now_ms: impl FnOnce() -> u64) -> bool {
        let is_ahead =
            |at_ms| at_ms > now_ms() && (self.sequence > floor.sequence || at_ms > floor.unix_ms);
        !self.is_tombstone() && self.value.expires_ms.is_none_or(is_ahead)
    }

    #[inline]
    pub(crate) fn is_tombstone(&self) -> bool {
        matches!(self.value.body, Body::Tombstone)
    }

    /// A tombstone to stand in its place.
    pub(crate) fn buried(self) -> Self {
        Entry { value: Value::TOMBSTONE, ..self }
    }

    /// A measure of the room that the entry takes in a table, before any compression.
    #[inline]
    pub(crate) fn weight(&self) -> u64 {
        let inline_bytes = match self.value.body {
            Body::Inline(bytes) | Body::Lost(bytes) => bytes.len(),
            Body::Tombstone | Body::Pointer(_) => 0,
        };
        (self.key.len() + inline_bytes + 16) as u64
    }
}

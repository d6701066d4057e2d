//! Varints, bounds-checked decoding, checksum salts and LZ4.

use smallvec::SmallVec;

/// A buffer that stays on the stack for the usual small record.
pub(crate) type Scratch = SmallVec<[u8; 384]>;

/// Somewhere to append encoded bytes.
pub(crate) trait Sink {
    fn put(&mut self, bytes: &[u8]);
    fn put_byte(&mut self, byte: u8);

    #[inline]
    fn put_varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put_byte(value as u8 | 0x80);
            value >>= 7;
        }
        self.put_byte(value as u8);
    }

    #[inline]
    fn put_sized(&mut self, bytes: &[u8]) {
        self.put_varint(bytes.len() as u64);
        self.put(bytes);
    }
}

impl Sink for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn put_byte(&mut self, byte: u8) {
        self.push(byte);
    }
}

impl Sink for Scratch {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn put_byte(&mut self, byte: u8) {
        self.push(byte);
    }
}

/// The bytes not yet decoded. Every method gives `None` where they run out.
#[derive(Clone, Copy)]
pub(crate) struct Decoder<'a>(pub(crate) &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub(crate) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.bytes(4)?.try_into().ok()?))
    }

    #[inline]
    pub(crate) fn u64(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.bytes(8)?.try_into().ok()?))
    }

    #[inline(always)]
    pub(crate) fn varint(&mut self) -> Option<u64> {
        let (mut value, mut shift) = (0, 0);
        while shift < 64 {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
            shift += 7;
        }
        None
    }

    pub(crate) fn varints<const N: usize>(&mut self) -> Option<[u64; N]> {
        let mut numbers = [0; N];
        for number in &mut numbers {
            *number = self.varint()?;
        }
        Some(numbers)
    }

    #[inline(always)]
    pub(crate) fn sized(&mut self) -> Option<&'a [u8]> {
        let count = usize::try_from(self.varint()?).ok()?;
        self.bytes(count)
    }
}

#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    crc32fast::hash(bytes)
}

/// Ties a checksum to one place in one life of a block, so that old or misplaced bytes fail it.
#[inline]
pub(crate) fn salt(generation: u64, address: u64) -> u64 {
    let mut place = [0; 16];
    place[..8].copy_from_slice(&generation.to_le_bytes());
    place[8..].copy_from_slice(&address.to_le_bytes());
    xxhash_rust::xxh3::xxh3_64(&place)
}

/// The length and an LZ4 block, unless that saves under an eighth.
pub(crate) fn compress(bytes: &[u8]) -> Option<Vec<u8>> {
    let packed = lz4_flex::block::compress_prepend_size(bytes);
    (packed.len() < bytes.len() - bytes.len() / 8).then_some(packed)
}

pub(crate) fn decompress(packed: &[u8], limit_bytes: usize) -> Option<Vec<u8>> {
    let mut decoder = Decoder(packed);
    let length = decoder.u32()? as usize;
    // LZ4 cannot expand a byte to more than 255.
    if length > limit_bytes.min(packed.len().saturating_mul(255)) {
        return None;
    }
    lz4_flex::block::decompress(decoder.0, length).ok().filter(|bytes| bytes.len() == length)
}

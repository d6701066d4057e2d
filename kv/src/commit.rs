//! The body of a log record: operations that take effect together.
//!
//! Operations come first, each a key and a value. Large values follow in one piece, and their
//! pointers count from the start of that piece. In a batch each has a frame with its key, so that
//! cleaning finds the key in the block that has the value.

use std::borrow::Cow;

use crate::codec::{self, Decoder, Scratch, Sink};
use crate::error::{Error, Result};
use crate::key::{KEYSPACE_BYTES, MAX_KEY_BYTES, Span, in_keyspace};
use crate::storage::{Extent, Stream, frame};
use crate::value::{self, Body, MAX_VALUE_BYTES, Pointer, RANGE_TOMBSTONE, Value};

/// The most keys and values in a batch or transaction: 1 GiB. Each write counts at least 32 bytes.
pub const MAX_BATCH_BYTES: usize = 1 << 30;

/// What the smallest operation counts for towards `MAX_BATCH_BYTES`.
const MIN_OPERATION_BYTES: usize = 32;

/// Operations on their way to the log. A lone large value is borrowed, not copied.
#[derive(Default)]
pub(crate) struct Commit<'a> {
    pub(crate) operations: Scratch,
    pub(crate) large_values: Cow<'a, [u8]>,
    pub(crate) count: u64,
    pub(crate) user_bytes: u64,
    /// A commit without inserts may use the space set aside for removals.
    pub(crate) inserts: bool,
    /// Tells watchers that its range removal is the end of a keyspace.
    pub(crate) drops_keyspace: bool,
    counted_bytes: usize,
}

/// How an inserted value is stored.
#[derive(Clone, Copy, Default)]
pub(crate) struct Storing {
    pub(crate) expires_ms: Option<u64>,
    pub(crate) compress: bool,
}

struct LargeValue<'a> {
    bytes: Cow<'a, [u8]>,
    compressed: bool,
}

impl<'a> Commit<'a> {
    /// The only operation of its commit.
    #[inline]
    pub(crate) fn insert(
        &mut self,
        keyspace: u32,
        key: &[u8],
        value: &'a [u8],
        how: Storing,
    ) -> Result<()> {
        debug_assert_eq!(self.count, 0);
        if let Some(stored) = self.begin_insert(keyspace, key, value, how)? {
            self.point_to(&stored, how);
            self.large_values = stored.bytes;
        }
        Ok(())
    }

    pub(crate) fn insert_copy(
        &mut self,
        keyspace: u32,
        key: &[u8],
        value: &[u8],
        how: Storing,
    ) -> Result<()> {
        if let Some(stored) = self.begin_insert(keyspace, key, value, how)? {
            let (key, value_bytes) = (in_keyspace(keyspace, key), stored.bytes.len() as u64);
            frame::encode(&key, value_bytes, self.large_values.to_mut());
            self.point_to(&stored, how);
            self.large_values.to_mut().extend_from_slice(&stored.bytes);
        }
        Ok(())
    }

    /// Adds all of a small value's operation. Gives a large value back, for `point_to` to finish.
    #[inline]
    fn begin_insert<'v>(
        &mut self,
        keyspace: u32,
        key: &[u8],
        value: &'v [u8],
        Storing { expires_ms, compress }: Storing,
    ) -> Result<Option<LargeValue<'v>>> {
        Error::check_size("value", value.len(), MAX_VALUE_BYTES)?;
        self.begin(keyspace, key, value.len())?;
        self.inserts = true;
        if !value::is_large(key.len(), value.len()) {
            Value { body: Body::Inline(value), expires_ms }.encode(&mut self.operations);
            return Ok(None);
        }
        let packed = if compress { codec::compress(value) } else { None };
        let compressed = packed.is_some();
        Ok(Some(LargeValue { bytes: packed.map_or(Cow::Borrowed(value), Cow::Owned), compressed }))
    }

    /// Adds the pointer to a value that will come next among the large values.
    #[inline]
    fn point_to(&mut self, value: &LargeValue<'_>, how: Storing) {
        let (address, bytes) = (self.large_values.len() as u64, value.bytes.len() as u64);
        let extent = Extent { stream: Stream::LOG, address, bytes };
        let (checksum, compressed) = (codec::checksum(&value.bytes), value.compressed);
        let body = Body::Pointer(Pointer { extent, checksum, compressed });
        Value { body, expires_ms: how.expires_ms }.encode(&mut self.operations);
    }

    #[inline]
    pub(crate) fn remove(&mut self, keyspace: u32, key: &[u8]) -> Result<()> {
        self.begin(keyspace, key, 0)?;
        Value::TOMBSTONE.encode(&mut self.operations);
        Ok(())
    }

    pub(crate) fn remove_span(&mut self, span: &Span) -> Result<()> {
        if !span.is_empty() {
            self.count_operation(span.start.len() + span.end.len())?;
            self.operations.put_sized(&span.start);
            self.operations.put_byte(RANGE_TOMBSTONE);
            self.operations.put_sized(&span.end);
        }
        Ok(())
    }

    #[inline]
    fn begin(&mut self, keyspace: u32, key: &[u8], value_bytes: usize) -> Result<()> {
        Error::check_size("key", key.len(), MAX_KEY_BYTES)?;
        self.count_operation(key.len() + value_bytes)?;
        self.operations.put_varint((KEYSPACE_BYTES + key.len()) as u64);
        self.operations.put(&keyspace.to_be_bytes());
        self.operations.put(key);
        Ok(())
    }

    #[inline]
    fn count_operation(&mut self, bytes: usize) -> Result<()> {
        let counted_bytes = self.counted_bytes + bytes.max(MIN_OPERATION_BYTES);
        Error::check_size("batch", counted_bytes, MAX_BATCH_BYTES)?;
        self.counted_bytes = counted_bytes;
        self.user_bytes += bytes as u64;
        self.count += 1;
        Ok(())
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Operation<'a> {
    Put { key: &'a [u8], value: Value<'a> },
    RemoveSpan { start: &'a [u8], end: &'a [u8] },
}

/// Decodes operations, and yields `None` for one that is malformed.
pub(crate) struct Operations<'a> {
    decoder: Decoder<'a>,
    large_values: Extent,
}

impl<'a> Operations<'a> {
    #[inline]
    pub(crate) fn new(encoded: &'a [u8], large_values: Extent) -> Self {
        Operations { decoder: Decoder(encoded), large_values }
    }

    /// The size of the operations that are left, and of all large values.
    #[inline]
    pub(crate) fn bytes(&self) -> u64 {
        self.decoder.0.len() as u64 + self.large_values.bytes
    }

    #[inline]
    fn decode(&mut self) -> Option<Operation<'a>> {
        let key = self.decoder.sized()?;
        if self.decoder.0.first() == Some(&RANGE_TOMBSTONE) {
            self.decoder.byte();
            let end = self.decoder.sized().filter(|end| key < *end)?;
            return Some(Operation::RemoveSpan { start: key, end });
        }
        let mut value = Value::decode(&mut self.decoder)?;
        if let Body::Pointer(Pointer { extent, .. }) = &mut value.body {
            if extent.stream != Stream::LOG || extent.end() > self.large_values.bytes {
                return None;
            }
            extent.address += self.large_values.address;
        }
        Some(Operation::Put { key, value })
    }
}

impl<'a> Iterator for Operations<'a> {
    type Item = Option<Operation<'a>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.decoder.0.is_empty() {
            return None;
        }
        let operation = self.decode();
        if operation.is_none() {
            self.decoder.0 = &[];
        }
        Some(operation)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{mutation, seeded};

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn mutated_operations_never_point_outside_their_record(mutation in mutation()) {
            let mut commit = Commit::default();
            let storing = Storing { expires_ms: Some(1 << 40), compress: false };
            commit.insert_copy(1, b"small", b"value", storing).unwrap();
            commit.insert_copy(1, b"large", &[7; 300], storing).unwrap();
            commit.remove(2, b"gone").unwrap();
            commit.remove_span(&Span::of_prefix(1, b"p")).unwrap();
            let tail = Extent { stream: Stream::LOG, address: 1000, bytes: commit.large_values.len() as u64 };
            prop_assert_eq!(Operations::new(&commit.operations, tail).flatten().count(), 4);

            for operation in Operations::new(&mutation.of(&commit.operations), tail).flatten() {
                match operation {
                    Operation::RemoveSpan { start, end } => prop_assert!(start < end),
                    Operation::Put { value, .. } => {
                        let extent = value.pointer().map_or(tail, |pointer| pointer.extent);
                        prop_assert!(extent.address >= tail.address && extent.end() <= tail.end());
                    }
                }
            }
        }
    }
}

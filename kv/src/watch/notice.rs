//! The changes of one commit under one prefix, packed together. They never reach the
//! medium. The watcher does the unpacking, so the writer only copies.

use std::sync::Arc;

use super::{Change, KeySpan};
use crate::bytes::Bytes;
use crate::codec::{self, Decoder, Sink};
use crate::key;
use crate::value::{self, Body, MAX_VALUE_BYTES, Value};

/// Each change is its kind and a key. A value and its expiry, or the end of a span, may follow.
const INSERT: u8 = 0;
const INSERT_COMPRESSED: u8 = 1;
const REMOVE: u8 = 2;
const REMOVE_SPAN: u8 = 3;
const INGEST: u8 = 4;
const DROP_KEYSPACE: u8 = 5;

/// The shared header, the allocator's own, and a place in a queue that may be half empty.
const OVERHEAD_BYTES: usize = 80;

/// The most that a change takes beside its key and its value or end.
const FRAMING_BYTES: usize = 20;

#[derive(Clone, Copy)]
pub(super) enum SpanChange {
    Remove,
    Ingest,
    DropKeyspace,
}

#[derive(Default)]
pub(super) struct Notice(Vec<u8>);

#[derive(Clone)]
pub(crate) struct SharedNotice(Arc<Vec<u8>>);

impl Notice {
    /// A pointer in `value` counts from the start of `large_values`, and lies within them.
    pub(super) fn put(&mut self, key: &[u8], value: &Value<'_>, large_values: &[u8]) {
        let (kind, stored) = match value.body {
            Body::Tombstone | Body::Lost(_) => return self.begin(REMOVE, key, 0),
            Body::Inline(bytes) => (INSERT, bytes),
            Body::Pointer(pointer) => (
                if pointer.compressed { INSERT_COMPRESSED } else { INSERT },
                &large_values[pointer.extent.address as usize..pointer.extent.end() as usize],
            ),
        };
        self.begin(kind, key, stored.len());
        self.0.put_byte(value.expires_ms.is_some().into());
        self.0.put_varint(value.expires_ms.unwrap_or(0));
        self.0.put_sized(stored);
    }

    pub(super) fn span(&mut self, change: SpanChange, start: &[u8], end: &[u8]) {
        let kind = match change {
            SpanChange::Remove => REMOVE_SPAN,
            SpanChange::Ingest => INGEST,
            SpanChange::DropKeyspace => DROP_KEYSPACE,
        };
        self.begin(kind, start, end.len());
        self.0.put_sized(end);
    }

    fn begin(&mut self, kind: u8, key: &[u8], more_bytes: usize) {
        self.0.reserve(FRAMING_BYTES + key.len() + more_bytes);
        self.0.put_byte(kind);
        self.0.put_sized(key);
    }

    pub(super) fn share(self) -> SharedNotice {
        SharedNotice(Arc::new(self.0))
    }
}

impl SharedNotice {
    pub(super) fn memory_bytes(&self) -> u64 {
        (self.0.capacity() + OVERHEAD_BYTES) as u64
    }

    /// `None` only if memory has gone bad.
    pub(crate) fn changes(&self) -> Option<Vec<Change>> {
        let (mut decoder, mut changes) = (Decoder(&self.0), Vec::new());
        while let Some(kind) = decoder.byte() {
            changes.push(decode(kind, &mut decoder)?);
        }
        Some(changes)
    }
}

fn decode(kind: u8, decoder: &mut Decoder<'_>) -> Option<Change> {
    let tree_key = decoder.sized()?;
    let key = Bytes::from(key::user_part(tree_key));
    if kind == REMOVE {
        return Some(Change::Remove { key });
    }
    if kind == INSERT || kind == INSERT_COMPRESSED {
        let (expires, expires_ms, stored) = (decoder.byte()?, decoder.varint()?, decoder.sized()?);
        let value = match kind {
            INSERT => stored.into(),
            _ => codec::decompress(stored, MAX_VALUE_BYTES)?.into(),
        };
        let expiry = value::expiry_time(expires_ms).filter(|_| expires == 1);
        return Some(Change::Insert { key, value, expiry });
    }
    let end =
        Some(decoder.sized()?).filter(|end| key::keyspace_of(end) == key::keyspace_of(tree_key));
    let range = KeySpan { start: key, end: end.map(|end| key::user_part(end).into()) };
    Some(match kind {
        REMOVE_SPAN => Change::RemoveRange { range },
        INGEST => Change::Ingest { range },
        _ => Change::DropKeyspace,
    })
}

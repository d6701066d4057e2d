//! The write-ahead log. Large values stay in it, so it is also the head of the value log.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::codec::Scratch;
use crate::commit::Commit;
use crate::error::Result;
use crate::storage::{Extent, HEADER_BYTES, Header, Held, Space, Stream, StreamWriter};

pub(super) struct WriteAheadLog {
    stream: StreamWriter,
    /// A failed append may have left a whole record, which must not be replayed before later ones.
    has_failed_append: bool,
}

/// The numbers in a record's header that its commit does not decide.
pub(super) struct Stamp {
    pub(super) sequence: u64,
    pub(super) synced_sequence: u64,
    pub(super) body_checksum: u32,
}

impl WriteAheadLog {
    pub(super) fn new(stream: StreamWriter) -> Self {
        WriteAheadLog { stream, has_failed_append: false }
    }

    /// Where the next record goes.
    #[inline]
    pub(super) fn address(&self) -> u64 {
        self.stream.address()
    }

    /// How many more blocks it takes to append `bytes`.
    #[inline]
    pub(super) fn blocks_short(&self, bytes: u64) -> u64 {
        self.stream.blocks_short(bytes)
    }

    #[inline]
    pub(super) fn open_blocks(&self) -> &VecDeque<Arc<Held>> {
        self.stream.open_blocks()
    }

    /// Whether all of it must be flushed, and `note_flushed` called, before the next append.
    #[inline]
    pub(super) fn needs_flush(&self) -> bool {
        self.has_failed_append
    }

    /// For when recovery could misread what is appended next.
    pub(super) fn demand_flush(&mut self) {
        self.has_failed_append = true;
    }

    pub(super) fn note_flushed(&mut self) {
        self.has_failed_append = false;
    }

    pub(super) fn make_room(&mut self, space: &Space, bytes: u64) -> Result<()> {
        self.stream.make_room(space, bytes).map(drop)
    }

    /// Appends a record into the room that was made, and gives the place of its large values.
    #[inline]
    pub(super) fn append(
        &mut self,
        space: &Space,
        commit: &Commit<'_>,
        stamp: Stamp,
    ) -> Result<Extent> {
        let Commit { operations, large_values, .. } = commit;
        let header = Header {
            sequence: stamp.sequence,
            synced_sequence: stamp.synced_sequence,
            body_bytes: operations.len() as u32,
            tail_bytes: large_values.len() as u32,
            body_checksum: stamp.body_checksum,
        };
        let address = self.address();
        let mut front = Scratch::from_slice(&header.encode(self.stream.generation(), address));

        // One write for the header and a small body; a large body is not copied.
        let fits = HEADER_BYTES + operations.len() <= front.inline_size();
        let (joined, apart) = operations.split_at(if fits { operations.len() } else { 0 });
        front.extend_from_slice(joined);
        for bytes in [&front[..], apart, large_values] {
            self.stream.write(space, bytes).inspect_err(|_| self.has_failed_append = true)?;
        }
        let address = address + (HEADER_BYTES + operations.len()) as u64;
        Ok(Extent { stream: Stream::LOG, address, bytes: large_values.len() as u64 })
    }

    /// Pads as far as the medium needs for a sync to cover all records.
    pub(super) fn pad(&mut self, space: &Space) -> Result<()> {
        self.stream.pad(space)
    }

    /// Leaves the open block, so that a flush can free it.
    pub(super) fn close_block(&mut self, space: &Space) -> Result<()> {
        self.stream.close(space)
    }
}

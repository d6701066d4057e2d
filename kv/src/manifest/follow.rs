//! The manifest as a follower reads it, while another process adds to it.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Manifest, Reading, read};
use crate::error::Result;
use crate::storage::{BlockName, BlockSet, RecordReader, Space, Stream};
use crate::table::TableReader;
use crate::tree::{Ledger, Version};

/// A version that has been read, and whose blocks are yet to be found.
pub(crate) struct Sighted(Reading);

/// How far a follower has read.
#[derive(Clone, Copy)]
pub(crate) struct Bookmark {
    /// Where the last full statement starts. No earlier block is read again.
    pub(crate) statement_address: u64,
    end_address: u64,
    sequence: u64,
}

impl Bookmark {
    /// Whether an edit has been added. This reads only the end of the manifest.
    pub(crate) fn is_outdated(&self, space: &Space, blocks: &BlockSet) -> Result<bool> {
        let mut reader = RecordReader::new(space, blocks, Stream::MANIFEST, self.end_address);
        while let Some(record) = reader.next_record()? {
            if record.header.sequence != self.sequence {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Manifest {
    /// Takes an equal version in place of its own.
    pub(crate) fn substitute(&mut self, version: Arc<Version>) {
        self.durable = version;
    }
}

impl Sighted {
    /// `None` if `blocks` hold no version.
    pub(crate) fn read(space: &Space, blocks: &BlockSet) -> Result<Option<Sighted>> {
        Ok(Some(read(space, blocks)?).filter(|reading| reading.draft.is_some()).map(Sighted))
    }

    pub(crate) fn bookmark(&self) -> Bookmark {
        let Reading { ref addresses, sequence, .. } = self.0;
        Bookmark { statement_address: addresses.start, end_address: addresses.end, sequence }
    }

    /// The blocks of its tables and large values.
    pub(crate) fn named_blocks(&self, block_bytes: u64) -> BTreeSet<BlockName> {
        let Some(draft) = &self.0.draft else { return BTreeSet::new() };
        let pieces = draft.tables.values().flat_map(|(.., facts)| facts.extent.pieces(block_bytes));
        pieces.map(|piece| piece.block).chain(draft.accounts.keys().copied()).collect()
    }

    pub(crate) fn finish(
        self,
        tables: &TableReader,
        found: &BlockSet,
    ) -> Result<(Manifest, Ledger)> {
        // A follower never falls back on the version before.
        let reading = Reading { is_sealed: true, ..self.0 };
        let first_serial = reading.addresses.start / tables.space.block_bytes;
        let (mut manifest, ledger) = Manifest::of(reading, tables, found)?;
        manifest.blocks.retain(|name, _| name.serial() >= first_serial);
        Ok((manifest, ledger))
    }
}

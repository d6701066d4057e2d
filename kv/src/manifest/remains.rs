//! What a manifest that may be damaged still says.

use std::sync::Arc;

use super::draft::Draft;
use super::edit;
use crate::error::Result;
use crate::key::Key;
use crate::loss::Loss;
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockSet, RecordReader, Space, Stream};
use crate::table::TableFacts;
use crate::tree::{LogPosition, RunId};
use crate::value::ExpiryFloor;

/// The last version that can be read. With none, all is empty.
#[derive(Default)]
pub(crate) struct Remains {
    /// Whether it is sure to be the newest, as far as the blocks that are there can tell.
    pub(crate) is_newest: bool,
    pub(crate) flushed: LogPosition,
    pub(crate) expiry_floor: ExpiryFloor,
    /// Each with its run and its start.
    pub(crate) tables: Vec<(RunId, Key, TableFacts)>,
    pub(crate) listed_tombstones: Vec<RangeTombstone>,
    pub(crate) losses: Vec<Arc<Loss>>,
}

impl Remains {
    pub(crate) fn read(space: &Space, blocks: &BlockSet) -> Result<Remains> {
        let mut reader = RecordReader::new(space, blocks, Stream::MANIFEST, 0).despite_bad_pages();
        let (mut draft, mut sequence, mut end, mut is_sound) = (Draft::default(), None, 0, false);
        while let Some(record) = reader.next_record()? {
            let follows = is_sound && sequence == record.header.sequence.checked_sub(1);
            if !record.body.is_empty() && (follows || edit::is_statement(&record.body)) {
                is_sound = edit::apply(&mut draft, &record.body).is_some();
                (sequence, end) = (Some(record.header.sequence), record.tail.end());
            }
        }
        // Blocks are freed only by a newer version.
        let pieces = draft.tables.values().flat_map(|(.., it)| it.extent.pieces(space.block_bytes));
        let mut named = pieces.map(|piece| piece.block).chain(draft.accounts.keys().copied());
        let is_newest = is_sound
            && Some(reader.synced_sequence) <= sequence
            && reader.bad_pages_end <= end
            && named.all(|name| blocks.contains_key(&name));
        drop(named);
        let tables = draft.take_tables();
        let Draft { flushed, expiry_floor, listed_tombstones, losses, .. } = draft;
        let (is_newest, tables) = (is_newest && tables.is_ok(), tables.unwrap_or_default());
        Ok(Remains { is_newest, flushed, expiry_floor, tables, listed_tombstones, losses })
    }
}

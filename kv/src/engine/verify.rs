//! Reads every checksum that the store depends on, and checks the tree's invariants.

use rustc_hash::FxHashMap;

use super::recovery::replay;
use super::{Engine, ReadView, Scan};
use crate::error::{Error, Result};
use crate::key::{self, Direction, Key, Span};
use crate::storage::{BlockName, BlockSet, Extent, Stream};
use crate::table::{Caching, Summary, TableCursor};
use crate::tree::{Merge, Part, Version};

/// What [`Db::verify`](crate::Db::verify) found sound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// Live keys, in all keyspaces.
    pub keys: u64,
    /// The size of their keys and values.
    pub bytes: u64,
    /// Tables.
    pub tables: u64,
    /// Records of the log that are not yet in a table.
    pub log_records: u64,
}

impl Engine {
    pub(crate) fn verify(&self) -> Result<Verified> {
        self.manifest.lock().verify(self.space())?;
        let read_view = self.read_view();
        let version = &read_view.view.version;
        let mut verified =
            Verified { log_records: self.verify_log(&read_view)?, ..Verified::default() };
        for run in version.runs() {
            if !run.is_in_order() || run.max_sequence > version.flushed.sequence {
                return Err(Error::damaged(
                    format!("run {}", run.id),
                    "its tables overlap or are too new",
                ));
            }
            run.parts.iter().try_for_each(|part| self.verify_table(part))?;
            verified.tables += run.parts.len() as u64;
        }
        self.verify_value_blocks(version, read_view.now_ms)?;

        let mut scan = Scan::new(read_view, Span::everything(), None);
        scan.caching = Caching::Bypass;
        while let Some(row) = scan.next(self, Direction::Forward)? {
            let (is_users, key_bytes) =
                (key::keyspace_of(row.key) > 0, key::user_part(row.key).len());
            let bytes = key_bytes + row.value(self)?.len();
            verified.keys += u64::from(is_users);
            verified.bytes += if is_users { bytes as u64 } else { 0 };
        }
        Ok(verified)
    }

    fn verify_log(&self, read_view: &ReadView) -> Result<u64> {
        let held = read_view.view.memtables().flat_map(|memtable| memtable.log_blocks_from(0));
        let blocks: BlockSet = held.map(|held| (held.name(), held.clone())).collect();
        // Writers may add blocks and sync while this reads, which must not look like damage.
        let (mut records, mut sequence, mut address) =
            (0, read_view.view.version.flushed.sequence, 0);
        let outcome =
            replay(self.space(), &blocks, read_view.view.version.flushed, |record, count| {
                (records, sequence, address) = (records + 1, sequence + count, record.tail.end());
            });
        if sequence < read_view.sequence() {
            outcome?;
            let address = address.max(read_view.view.version.flushed.address);
            let reason = format!("the record of write {} cannot be read", sequence + 1);
            return Err(self
                .space()
                .damage(Extent { stream: Stream::LOG, address, bytes: 0 }, &reason));
        }
        Ok(records)
    }

    fn verify_table(&self, part: &Part) -> Result<()> {
        let facts = &part.table.facts;
        let damage =
            |reason| self.space().damage(facts.extent, &format!("table {} {reason}", facts.id));
        let mut cursor =
            TableCursor::new(&self.tables, &part.table, Direction::Forward, Caching::Bypass)?;
        cursor.seek(&self.tables, &[])?;
        let (mut summary, mut last_key) = (Summary::default(), Key::new());
        while cursor.key().is_some() {
            let entry = cursor.entry().ok_or_else(|| damage("has a malformed entry"))?;
            if *entry.key <= last_key[..] || !cursor.is_findable() {
                return Err(damage(
                    "has a key out of order, or one that its index or filter misses",
                ));
            }
            summary.add(&entry);
            last_key = Key::from_slice(entry.key);
            cursor.advance(&self.tables)?;
        }
        if summary != facts.summary || last_key != facts.largest {
            return Err(damage("is not what the manifest says it is"));
        }
        Ok(())
    }

    /// No block may hold more live data than the version records: it could be freed too early.
    fn verify_value_blocks(&self, version: &Version, now_ms: u64) -> Result<()> {
        let mut live_bytes: FxHashMap<BlockName, u64> = FxHashMap::default();
        let mut merge = Merge::of_runs(
            &self.tables,
            version.runs(),
            &version.range_tombstones,
            &Span::everything(),
        )?;
        while let Some(entry) = merge.entry()? {
            let pointer = entry.value.pointer().filter(|_| entry.value.is_live(|| now_ms));
            for piece in pointer
                .into_iter()
                .flat_map(|pointer| pointer.extent.pieces(self.space().block_bytes))
            {
                let counted = live_bytes.entry(piece.block).or_default();
                *counted += piece.bytes;
                if version
                    .value_blocks
                    .get(&piece.block)
                    .is_none_or(|block| block.live_bytes < *counted)
                {
                    return Err(Error::damaged(
                        piece.block,
                        "it holds more live data than the manifest records",
                    ));
                }
            }
            merge.advance(&self.tables)?;
        }
        Ok(())
    }
}

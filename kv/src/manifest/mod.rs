//! The manifest: a stream of edits that says which version of the tree is durable.
//!
//! Each edit is synced and then followed, on another page, by a seal: a record that says so. Only
//! then may anything be freed. So damage to the last edit is never taken for a torn write. Where
//! there is room, the seal repeats the edit, and then either of the two is enough.

mod draft;
mod edit;
mod follow;
mod remains;
#[cfg(test)]
mod tests;
mod version_1;

use std::ops::Range;
use std::sync::Arc;

use self::draft::Draft;
pub(crate) use self::follow::{Bookmark, Sighted};
pub(crate) use self::remains::Remains;
use crate::codec;
use crate::error::{Error, Result};
use crate::storage::{
    BlockSet, Extent, HEADER_BYTES, Header, Held, RecordReader, Space, Stream, StreamWriter,
};
use crate::table::TableReader;
use crate::tree::{Edit, Ledger, Version};

/// Recovery reads all edits since the last full statement, so they are kept below this.
const MAX_EDITS_BYTES: u64 = 4 << 20;

pub(crate) struct Manifest {
    stream: StreamWriter,
    /// Every block that recovery might read.
    blocks: BlockSet,
    durable: Arc<Version>,
    sequence: u64,
    synced_sequence: u64,
    /// At this address the manifest starts over in a new block. Zero: at the next commit.
    rollover_address: u64,
    /// By how much the last full statement was longer than `listed_bytes` says.
    unlisted_bytes: u64,
    /// The most that `listed_bytes` has been since then.
    most_listed_bytes: u64,
    /// Versions whose commit failed but may have reached the medium.
    doubtful_versions: Vec<Arc<Version>>,
    /// Log blocks that recovery needs if the last edit, which has no seal, turns out damaged.
    doubtful_blocks: Vec<Arc<Held>>,
    /// The log blocks found at opening, while a replay would still read them. One that was freed
    /// could come back with other bytes, and complete a record that this opening dropped.
    unflushed_log: Vec<Arc<Held>>,
    /// Edits follow the last full statement.
    has_edits: bool,
}

/// What the records of a manifest add up to.
struct Reading {
    draft: Option<Draft>,
    sequence: u64,
    /// From the start of the last full statement to the end of the last edit.
    addresses: Range<u64>,
    is_sealed: bool,
    has_edits: bool,
}

/// About the length of a full statement of `version`.
fn listed_bytes(version: &Version) -> u64 {
    let total = version.total();
    total.edge_bytes + 40 * total.parts + 24 * version.value_blocks.total()
}

impl Manifest {
    /// Reads the manifest among the blocks that were `found`.
    pub(crate) fn recover(tables: &TableReader, found: &BlockSet) -> Result<(Manifest, Ledger)> {
        Manifest::of(read(&tables.space, found)?, tables, found)
    }

    fn of(reading: Reading, tables: &TableReader, found: &BlockSet) -> Result<(Manifest, Ledger)> {
        let space = &tables.space;
        let in_stream = |stream| found.iter().filter(move |(name, _)| name.stream() == stream);
        let blocks: BlockSet =
            in_stream(Stream::MANIFEST).map(|(name, held)| (*name, held.clone())).collect();
        let Reading { draft, sequence, is_sealed, has_edits, .. } = reading;
        if draft.is_none() && found.len() > blocks.len() {
            return Err(Error::damaged("the manifest", "the store has data but no manifest"));
        }
        let log_blocks = in_stream(Stream::LOG).map(|(_, held)| held.clone());
        // What an unfinished creation left is of no use.
        let blocks = if draft.is_some() { blocks } else { BlockSet::new() };
        let (version, ledger) = draft.unwrap_or_default().finish(tables, found)?;
        let mut manifest = Manifest {
            stream: StreamWriter::new(space, Stream::MANIFEST, found, 0).after_a_gap(),
            unlisted_bytes: 0,
            most_listed_bytes: listed_bytes(&version),
            blocks,
            durable: Arc::new(version),
            sequence,
            synced_sequence: sequence,
            rollover_address: 0,
            doubtful_versions: Vec::new(),
            doubtful_blocks: log_blocks.clone().filter(|_| !is_sealed).collect(),
            unflushed_log: log_blocks.collect(),
            has_edits,
        };
        manifest.let_go_of_flushed_log(space);
        manifest.leave_room(space);
        Ok((manifest, ledger))
    }

    fn let_go_of_flushed_log(&mut self, space: &Space) {
        let first_serial = self.durable.flushed.address / space.block_bytes;
        self.unflushed_log.retain(|held| held.name().serial() >= first_serial);
    }

    pub(crate) fn version(&self) -> &Arc<Version> {
        &self.durable
    }

    /// No version has ever been committed.
    pub(crate) fn is_new(&self) -> bool {
        self.sequence == 0
    }

    /// Whether it is a single sealed record, which no damage can turn into an older version.
    pub(crate) fn is_one_statement(&self) -> bool {
        !self.has_edits && self.doubtful_blocks.is_empty() && self.doubtful_versions.is_empty()
    }

    /// Whether the tree has shrunk so much that a new statement would free blocks.
    pub(crate) fn is_oversized(&self, block_bytes: u64) -> bool {
        self.most_listed_bytes > 2 * listed_bytes(&self.durable) + block_bytes
    }

    /// Whether a commit has failed that recovery may yet find.
    pub(crate) fn has_doubtful_edit(&self) -> bool {
        !self.doubtful_versions.is_empty()
    }

    /// Makes the next commit state the whole version in a new block, and free the old ones.
    pub(crate) fn roll_over(&mut self) {
        self.rollover_address = 0;
    }

    /// Counts what has expired by `now_ms` as garbage. That changes nothing that is stored.
    pub(crate) fn age(&mut self, now_ms: u64) {
        self.durable = Arc::new(self.durable.aged_to(now_ms));
    }

    /// Keeps blocks free for the edits that may still come, and the next statement beside them all.
    fn leave_room(&self, space: &Space) {
        let blocks_to_seal = |address: u64| {
            let seal_end = address.next_multiple_of(space.ssd.page_size()) + HEADER_BYTES as u64;
            seal_end.div_ceil(space.block_bytes)
        };
        let held_to = self.stream.address().div_ceil(space.block_bytes);
        let edit_blocks = blocks_to_seal(self.rollover_address).saturating_sub(held_to);
        let statement_bytes = listed_bytes(&self.durable) + self.unlisted_bytes;
        let statement_blocks = blocks_to_seal(statement_bytes + statement_bytes / 8);
        space.leave_room_for_manifest(edit_blocks + statement_blocks);
    }

    /// Makes `edit` durable, and gives the bytes written. Its blocks must be durable already.
    pub(crate) fn commit(&mut self, space: &Space, ledger: &Ledger, edit: &Edit) -> Result<u64> {
        let (rolls_over, mut body) = (self.stream.address() >= self.rollover_address, Vec::new());
        if rolls_over {
            edit::encode_statement(&self.durable, ledger, &mut body);
        }
        edit::encode_edit(&self.durable, ledger, edit, &mut body);
        let version = Arc::new(self.durable.with(edit));
        Error::check_size("manifest", body.len(), u32::MAX as usize)?;
        let rollover_address = std::mem::take(&mut self.rollover_address);
        if rolls_over {
            self.stream.close(space)?;
        }
        let start = self.stream.make_room(space, (HEADER_BYTES + body.len()) as u64)?.address;

        self.doubtful_versions.push(version.clone());
        self.sequence += 1;
        self.append_durably(space, 0, &body)?;
        self.synced_sequence = self.sequence;
        let added_bytes = self.seal(space, &body, rolls_over)?;

        self.rollover_address = rollover_address;
        if rolls_over {
            self.blocks.retain(|name, _| name.serial() >= start / space.block_bytes);
            let edits_bytes = (space.block_bytes * 3 / 4).min(MAX_EDITS_BYTES);
            self.rollover_address = start + edits_bytes.max(2 * body.len() as u64);
            self.rollover_address += added_bytes;
            self.most_listed_bytes = listed_bytes(&self.durable);
            self.unlisted_bytes = (body.len() as u64).saturating_sub(self.most_listed_bytes);
        }
        self.most_listed_bytes = self.most_listed_bytes.max(listed_bytes(&version));
        (self.durable, self.has_edits) = (version, !rolls_over);
        self.leave_room(space);
        self.let_go_of_flushed_log(space);
        self.doubtful_versions.clear();
        self.doubtful_blocks.clear();
        Ok(self.stream.address() - start)
    }

    /// An edit is repeated only within the open block. A statement's copy may take more blocks,
    /// but none of the last. Gives the bytes of the blocks that it took.
    fn seal(&mut self, space: &Space, body: &[u8], is_statement: bool) -> Result<u64> {
        let address = self.stream.address();
        let gap_bytes = address.next_multiple_of(space.ssd.page_size()) - address;
        let blocks = self.stream.blocks_short(gap_bytes + (HEADER_BYTES + body.len()) as u64);
        let is_roomy = || space.reserved_blocks() > space.last_blocks() + 2 * blocks;
        let is_repeated = blocks == 0 || is_statement && is_roomy();
        self.append_durably(space, gap_bytes, if is_repeated { body } else { &[] })?;
        Ok(if is_repeated { blocks * space.block_bytes } else { 0 })
    }

    fn append_durably(&mut self, space: &Space, gap_bytes: u64, body: &[u8]) -> Result<()> {
        let mut touched = BlockSet::new();
        self.stream.append(space, &vec![0; gap_bytes as usize], &mut touched)?;
        let address = self.stream.make_room(space, (HEADER_BYTES + body.len()) as u64)?.address;
        let header = Header {
            sequence: self.sequence,
            synced_sequence: self.synced_sequence,
            body_bytes: body.len() as u32,
            tail_bytes: 0,
            body_checksum: codec::checksum(body),
        };
        let record = [&header.encode(self.stream.generation(), address), body].concat();
        let appended = self.stream.append(space, &record, &mut touched);
        self.blocks.extend(touched.clone());
        appended?;
        self.stream.pad(space)?;
        space.sync(touched.values())
    }

    /// Reads the records again, and checks that they reach the current version.
    pub(crate) fn verify(&self, space: &Space) -> Result<()> {
        // To a follower, an edit that is added during the read can look lost.
        let reading = read(space, &self.blocks).or_else(|_| read(space, &self.blocks))?;
        if reading.sequence < self.synced_sequence {
            return Err(Error::damaged("the manifest", "its last edit cannot be read"));
        }
        Ok(())
    }
}

fn read(space: &Space, blocks: &BlockSet) -> Result<Reading> {
    let mut reader = RecordReader::new(space, blocks, Stream::MANIFEST, 0);
    let (mut draft, mut sequence, mut has_edits) = (None::<Draft>, 0, false);
    let first = blocks.keys().next().filter(|name| name.stream() == Stream::MANIFEST);
    let first_address = first.map_or(0, |name| name.serial().saturating_mul(space.block_bytes));
    let (mut addresses, mut statement) = (0..0, 0);
    let mut sound_to = Extent { stream: Stream::MANIFEST, address: first_address, bytes: 0 };
    while let Some(record) = reader.next_record()? {
        // Freed blocks of older manifests can come back after a crash. They precede the last statement.
        let follows = draft.is_some() && record.header.sequence == sequence + 1;
        if !record.body.is_empty() && (follows || edit::is_statement(&record.body)) {
            let place = Extent { address: record.address, ..sound_to };
            let applied = edit::apply(draft.get_or_insert_default(), &record.body);
            applied.ok_or_else(|| space.damage(place, "the edit is malformed"))?;
            (sequence, sound_to) = (record.header.sequence, record.tail);
            has_edits = !edit::is_statement(&record.body);
            // A seal that repeats a statement is not where that starts.
            if !has_edits && (addresses.is_empty() || record.header.sequence != statement) {
                (addresses.start, statement) = (record.address, record.header.sequence);
            }
            addresses.end = record.tail.end();
        }
    }
    if reader.synced_sequence > sequence {
        let reason = format!("edit {} was synced, but cannot be read", sequence + 1);
        return Err(space.damage(sound_to, &reason));
    }
    Ok(Reading {
        draft,
        sequence,
        addresses,
        is_sealed: reader.synced_sequence == sequence,
        has_edits,
    })
}

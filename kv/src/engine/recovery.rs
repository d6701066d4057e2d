//! Opening a store: read the manifest, then replay the log from where the manifest ends.
//!
//! Replay takes a record only if its sequence number is the next one. That skips padding, and
//! also whatever survived beyond a hole in an earlier crash, since the records that took those
//! numbers lie later in the log. If any header says that a missing record was synced, it is damage.

use std::sync::Arc;
use std::time::Duration;

use flashblox::{Lock, Signal, VirtualSsd};

use super::collector::Collector;
use super::compactor::Compactor;
use super::group_commit::GroupCommit;
use super::ingest::Ingests;
use super::sizes::Sizes;
use super::version_set::{Books, VersionSet};
use super::view::{Frozen, View};
use super::wal::WriteAheadLog;
use super::write::{Need, Writer, new_memtable};
use super::{Context, Engine};
use crate::codec;
use crate::commit::{Operation, Operations};
use crate::error::{Error, Result};
use crate::manifest::Manifest;
use crate::memtable::{self, KeyHasher, MemtableParts, MemtableWriter};
use crate::storage::{BlockSet, Extent, Record, RecordReader, Space, Stream, StreamWriter};
use crate::table::{Cache, TableReader};
use crate::tree::{Edit, LogPosition, TableBlocks, Version};

/// Fewer leave no room for data beside the blocks that the streams keep open.
const MIN_CAPACITY_BLOCKS: u64 = 10;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) cache_bytes: u64,
    pub(crate) write_buffer_bytes: u64,
    pub(crate) create: bool,
    pub(crate) read_only: bool,
    pub(crate) sync_interval: Option<Duration>,
}

impl Engine {
    pub(crate) fn open(ssd: VirtualSsd, settings: Settings) -> Result<Engine> {
        let read_only = settings.read_only || ssd.is_read_only();
        let work = Arc::new(Signal::new());
        let (space, found) = Space::open(ssd, work.clone())?;
        let tables = TableReader { space, cache: Cache::new(settings.cache_bytes) };
        let space = &tables.space;
        let (mut manifest, ledger) = Manifest::recover(&tables, &found)?;
        let version = manifest.version().clone();
        let sizes =
            Sizes::new(settings.write_buffer_bytes, space.block_bytes, space.capacity_bytes());
        let hasher = KeyHasher::new(space.runtime().hash_key());
        let memtable_parts = MemtableParts { arenas: Arc::default(), hasher };
        let mut replay = Replay::new(&version, &memtable_parts, &sizes);
        replay.go_on(space, &found, &memtable_parts, &sizes)?;
        let Replay { memtable, frozen, end, .. } = replay;
        let replayed = end.sequence - version.flushed.sequence;
        tracing::info!(replayed, read_only, "opened the store");

        let mut log = StreamWriter::new(space, Stream::LOG, &found, end.address);
        if log.address() > version.flushed.address {
            log = log.after_a_gap();
        }
        let level_0_stream = Lock::new(StreamWriter::new(space, Stream::LEVEL_0, &found, 0));
        let (compactor, collector) = (Compactor::new(space, &found), Collector::new(space, &found));
        let ingests = Ingests::new(space, &found);
        // Blocks that neither the manifest nor the replay holds are left over from a crash.
        drop(found);
        // A follower has found nothing yet. Its first refresh does.
        if manifest.is_new() && !space.ssd.is_follower() {
            check_creatable(space, settings.create)?;
            if !read_only {
                manifest.commit(space, &ledger, &Edit::default())?;
            }
        }

        let books =
            Books { table_blocks: TableBlocks::of(&version, space.block_bytes), manifest, ledger };
        let view = View { active: memtable.memtable.clone(), frozen, version };
        Ok(Engine {
            context: Context {
                tables,
                versions: VersionSet::new(view, books, work.clone()),
                counts: Default::default(),
                compressed_keyspaces: Default::default(),
                sizes,
                budget: Default::default(),
                level_0_stream,
                work,
            },
            process: flashblox::Process::current(),
            memtable_parts,
            group_commit: GroupCommit::new(LogPosition { address: log.address(), ..end }),
            writer: Lock::new(Writer::new(WriteAheadLog::new(log), memtable)),
            watchers: Default::default(),
            turns: Default::default(),
            flusher: Default::default(),
            compactor: Lock::new(compactor),
            collector: Lock::new(collector),
            ingests,
            skip_hints: Default::default(),
            bad_values: Default::default(),
            refusal: if read_only { Error::ReadOnly.into() } else { Default::default() },
        })
    }
}

/// The memtables that the log has filled so far.
pub(super) struct Replay {
    pub(super) memtable: MemtableWriter,
    /// Newest first.
    pub(super) frozen: Vec<Frozen>,
    start: LogPosition,
    end: LogPosition,
    stored_bytes: u64,
}

impl Replay {
    /// Stands where `version` ends.
    pub(super) fn new(version: &Version, parts: &MemtableParts, sizes: &Sizes) -> Replay {
        let (start, stored_bytes) = (version.flushed, version.stored_bytes(sizes.block_bytes));
        let memtable = new_memtable(parts, sizes, (start, Need::default()), stored_bytes);
        Replay { memtable, frozen: Vec::new(), start, end: start, stored_bytes }
    }

    pub(super) fn sequence(&self) -> u64 {
        self.end.sequence
    }

    /// Adds the records up to the end of the log. Those before a failure stay.
    pub(super) fn go_on(
        &mut self,
        space: &Space,
        found: &BlockSet,
        parts: &MemtableParts,
        sizes: &Sizes,
    ) -> Result<()> {
        let Replay { memtable, frozen, start, end, stored_bytes } = self;
        let outcome = replay(space, found, *end, |record, count| {
            let log_bytes = record.tail.end() - record.address;
            let need =
                Need { arena_bytes: memtable::arena_bytes(record.body.len(), count), log_bytes };
            if !memtable.has_room(need.arena_bytes, record.tail.end()) {
                let log_end =
                    LogPosition { address: record.address, sequence: memtable.sequence() };
                let next = new_memtable(parts, sizes, (log_end, need), *stored_bytes);
                let full = std::mem::replace(memtable, next);
                if log_end != *start {
                    frozen.insert(0, Frozen { memtable: full.memtable, log_end });
                }
            }
            let extent = Extent { stream: Stream::LOG, address: record.address, bytes: log_bytes };
            let blocks =
                extent.pieces(space.block_bytes).filter_map(|piece| found.get(&piece.block));
            blocks.for_each(|held| memtable.hold(held));
            memtable.apply(Operations::new(&record.body, record.tail));
            *end = LogPosition { address: record.tail.end(), sequence: memtable.sequence() };
        });
        outcome.map(drop)
    }
}

fn check_creatable(space: &Space, may_create: bool) -> Result<()> {
    let (name, blocks) = (space.ssd.name(), space.ssd.capacity_blocks());
    if !may_create {
        return Err(Error::NotFound { what: format!("a store on virtual SSD {name:?}") });
    }
    if blocks < MIN_CAPACITY_BLOCKS {
        return Err(Error::invalid(format!(
            "a store needs {MIN_CAPACITY_BLOCKS} erase blocks, but virtual SSD {name:?} has {blocks} of {} bytes",
            space.block_bytes
        )));
    }
    Ok(())
}

/// Calls `apply` with each record from `start` on, and its count of operations. Gives the end.
pub(super) fn replay(
    space: &Space,
    blocks: &BlockSet,
    start: LogPosition,
    mut apply: impl FnMut(&Record, u64),
) -> Result<LogPosition> {
    let mut reader = RecordReader::new(space, blocks, Stream::LOG, start.address);
    let mut end = start;
    while let Some(record) = reader.next_record()? {
        if record.header.sequence != end.sequence + 1 {
            reader.reject(&record);
            continue;
        }
        match count_if_whole(space, &mut reader, &record)? {
            Some(count) => {
                apply(&record, count);
                end = LogPosition { address: record.tail.end(), sequence: end.sequence + count };
            }
            None => reader.reject(&record),
        }
    }
    if reader.synced_sequence > end.sequence {
        let reason =
            format!("write {} was synced, but its record cannot be read", end.sequence + 1);
        return Err(
            space.damage(Extent { stream: Stream::LOG, address: end.address, bytes: 0 }, &reason)
        );
    }
    Ok(end)
}

/// `None` if one of the record's large values is torn.
fn count_if_whole(
    space: &Space,
    reader: &mut RecordReader<'_>,
    record: &Record,
) -> Result<Option<u64>> {
    let mut count = 0;
    for operation in Operations::new(&record.body, record.tail) {
        let malformed = || {
            space.damage(
                Extent { address: record.address, ..record.tail },
                "the record is malformed",
            )
        };
        if let Operation::Put { value, .. } = operation.ok_or_else(malformed)?
            && let Some(pointer) = value.pointer()
            && reader.read(pointer.extent.address, pointer.extent.bytes)?.map(codec::checksum)
                != Some(pointer.checksum)
        {
            return Ok(None);
        }
        count += 1;
    }
    Ok(Some(count))
}

//! Opening a store: read the manifest, then replay the log from where the manifest ends.
//!
//! Replay takes a record only if its sequence number is the next one. That skips padding, and
//! also whatever survived beyond a hole in an earlier crash, since the records that took those
//! numbers lie later in the log. If any header says that a missing record was synced, it is damage.

use std::sync::Arc;

use arc_swap::ArcSwap;
use flashblox::{Lock, Signal, VirtualSsd};

use super::maintenance::Maintainer;
use super::sizes::Sizes;
use super::sync::SyncState;
use super::write::{Need, Writer};
use super::{Engine, Frozen, View};
use crate::codec;
use crate::commit::{Operation, Operations};
use crate::error::{Error, Result};
use crate::manifest::Manifest;
use crate::memtable;
use crate::storage::{BlockSet, Extent, Record, RecordReader, Space, Stream, StreamWriter};
use crate::table::{Cache, TableReader};
use crate::tree::{LogPosition, Part};

/// Fewer leave no room for data beside the blocks that the streams keep open.
const MIN_CAPACITY_BLOCKS: u64 = 10;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) cache_bytes: u64,
    pub(crate) write_buffer_bytes: u64,
    pub(crate) create: bool,
    pub(crate) read_only: bool,
}

impl Engine {
    pub(crate) fn open(ssd: VirtualSsd, settings: Settings) -> Result<Engine> {
        let read_only = settings.read_only || ssd.is_read_only();
        let work = Arc::new(Signal::new());
        let (space, found) = Space::open(ssd, work.clone())?;
        let mut manifest = Manifest::recover(&space, &found)?;
        let (version, block_bytes) = (manifest.version().clone(), space.block_bytes);
        let sizes = Sizes::new(settings.write_buffer_bytes, &space);

        let arenas = Arc::default();
        let new_memtable = |start, first| {
            sizes.memtable(&arenas, start, first, version.stored_bytes(block_bytes), block_bytes)
        };
        let (mut memtable, mut frozen) =
            (new_memtable(version.flushed, Need::default()), Vec::new());
        let end = replay(&space, &found, version.flushed, |record, count| {
            let log_bytes = record.tail.end() - record.address;
            let need =
                Need { arena_bytes: memtable::arena_bytes(record.body.len(), count), log_bytes };
            if !memtable.has_room(need.arena_bytes, record.tail.end()) {
                let log_end =
                    LogPosition { address: record.address, sequence: memtable.sequence() };
                let full = std::mem::replace(&mut memtable, new_memtable(log_end, need));
                if log_end != version.flushed {
                    frozen.insert(0, Frozen { memtable: full.memtable, log_end });
                }
            }
            let extent = Extent { stream: Stream::LOG, address: record.address, bytes: log_bytes };
            extent
                .pieces(block_bytes)
                .filter_map(|piece| found.get(&piece.block))
                .for_each(|held| memtable.hold(held));
            memtable.apply(Operations::new(&record.body, record.tail));
        })?;
        tracing::info!(
            replayed = end.sequence - version.flushed.sequence,
            read_only,
            "opened the store"
        );

        let mut log = StreamWriter::new(&space, Stream::LOG, &found, end.address);
        if log.address() > version.flushed.address {
            log = log.after_a_gap();
        }
        let level_0_stream = Lock::new(StreamWriter::new(&space, Stream::LEVEL_0, &found, 0));
        let maintainer = Lock::new(Maintainer::new(&space, &found));
        // Blocks that neither the manifest nor the replay holds are left over from a crash.
        drop(found);
        if manifest.is_new() {
            create(&space, &mut manifest, settings.create, read_only)?;
        }

        let ids = version.runs().flat_map(|run| run.parts.iter().map(Part::id).chain([run.id]));
        Ok(Engine {
            next_id: (ids.max().unwrap_or(0) + 1).into(),
            view: ArcSwap::from_pointee(View {
                active: memtable.memtable.clone(),
                frozen,
                version,
            }),
            tables: TableReader { space, cache: Cache::new(settings.cache_bytes) },
            read_only,
            counts: Default::default(),
            compressed_keyspaces: Default::default(),
            sizes,
            skip_hints: Default::default(),
            level_0_probes: Default::default(),
            garbage_percent: 0.into(),
            arenas,
            sync_state: SyncState::new(end.sequence, log.address()),
            writer: Lock::new(Writer::new(log, memtable)),
            maintainer,
            flushing: Lock::new(()),
            level_0_stream,
            manifest: Lock::new(manifest),
            view_change: Default::default(),
            short_of_space: false.into(),
            work,
            closing: false.into(),
        })
    }
}

fn create(space: &Space, manifest: &mut Manifest, may_create: bool, read_only: bool) -> Result<()> {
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
    if !read_only {
        manifest.commit(space, manifest.version().clone())?;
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

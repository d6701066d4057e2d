//! The body of a manifest record: how one version of the tree differs from the one before.
//!
//! This is the only module that uses bincode. The order of fields is the stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use bincode::config::{Configuration, Limit, LittleEndian, Varint};
use bincode::{BorrowDecode, Decode, Encode};

use crate::error::{Error, Result};
use crate::key::{Key, Span};
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::storage::{BlockName, BlockSet, Extent, Space, Stream};
use crate::table::{Summary, Table, TableFacts};
use crate::tree::{LogPosition, Part, Run, ValueBlock, Version};

/// An edit is a sequence of changes, each decoded by itself. None holds a list, and their keys
/// are borrowed, so no length on the medium leads to an allocation.
const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 1 << 20 }>> =
    bincode::config::standard().with_limit();

#[derive(Debug, Encode, BorrowDecode)]
enum Change<'a> {
    /// Forgets all earlier edits.
    Reset,
    /// Begins the list of runs anew.
    State {
        log_address: u64,
        sequence: u64,
        garbage_bytes: u64,
        expiry_horizon_ms: u64,
        census_ms: u64,
    },
    /// The next run, newest first.
    Run {
        id: u64,
        in_level_0: bool,
    },
    SetTable {
        run: u64,
        smallest: &'a [u8],
        largest: &'a [u8],
        table: TableNumbers,
    },
    RemoveTable {
        id: u64,
    },
    SetValueBlock {
        stream: u8,
        serial: u64,
        live_bytes: u64,
    },
    RemoveValueBlock {
        stream: u8,
        serial: u64,
    },
    ClearRangeTombstones,
    RangeTombstone {
        start: &'a [u8],
        end: &'a [u8],
        sequence: u64,
    },
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
struct TableNumbers {
    id: u64,
    stream: u8,
    address: u64,
    bytes: u64,
    index_offset: u64,
    filter_offset: u64,
    purged_sequence: u64,
    /// The fields of `Summary`, in order.
    summary: [u64; 9],
}

impl TableNumbers {
    fn of(facts: &TableFacts) -> Self {
        let TableFacts {
            id, extent, index_offset, filter_offset, purged_sequence, summary: s, ..
        } = *facts;
        let summary = [
            s.entries,
            s.removals,
            s.weight,
            s.pointed_bytes,
            s.min_sequence,
            s.max_sequence,
            s.expiring_bytes,
            s.first_expiry_ms,
            s.last_expiry_ms,
        ];
        let Extent { stream: Stream(stream), address, bytes } = extent;
        TableNumbers {
            id,
            stream,
            address,
            bytes,
            index_offset,
            filter_offset,
            purged_sequence,
            summary,
        }
    }

    fn facts(self, largest: Key) -> Option<TableFacts> {
        let TableNumbers { id, index_offset, filter_offset, purged_sequence, summary: s, .. } =
            self;
        let extent = Extent::checked(Stream(self.stream), self.address, self.bytes)?;
        let summary = Summary {
            entries: s[0],
            removals: s[1],
            weight: s[2],
            pointed_bytes: s[3],
            min_sequence: s[4],
            max_sequence: s[5],
            expiring_bytes: s[6],
            first_expiry_ms: s[7],
            last_expiry_ms: s[8],
        };
        let sound = index_offset < filter_offset && filter_offset < extent.bytes && id < 1 << 62;
        sound.then_some(TableFacts {
            id,
            extent,
            index_offset,
            filter_offset,
            largest,
            purged_sequence,
            summary,
        })
    }
}

/// The edit that turns `old` into `new`, or that states `new` from nothing.
pub(super) fn encode(old: Option<&Version>, new: &Version) -> Result<Vec<u8>> {
    let (empty, mut changes) = (Version::default(), Vec::new());
    changes.extend(old.is_none().then_some(Change::Reset));
    let old = old.unwrap_or(&empty);
    let Version { flushed, garbage_bytes, expiry_horizon_ms, census_ms, .. } = *new;
    let LogPosition { address: log_address, sequence } = flushed;
    changes.push(Change::State {
        log_address,
        sequence,
        garbage_bytes,
        expiry_horizon_ms,
        census_ms,
    });
    for (index, run) in new.runs().enumerate() {
        changes.push(Change::Run { id: run.id, in_level_0: index < new.level_0.len() });
    }

    let (old_parts, new_parts) = (parts_not_in(old, new), parts_not_in(new, old));
    let removed = old_parts.keys().filter(|id| !new_parts.contains_key(id));
    changes.extend(removed.map(|id| Change::RemoveTable { id: *id }));
    for (id, &(run, part)) in &new_parts {
        if old_parts.get(id).is_none_or(|old| old.0 != run || old.1.smallest != part.smallest) {
            let table = TableNumbers::of(&part.table.facts);
            changes.push(Change::SetTable {
                run,
                smallest: &part.smallest,
                largest: part.largest(),
                table,
            });
        }
    }

    if !Arc::ptr_eq(&old.value_blocks, &new.value_blocks) {
        let live_in =
            |version: &Version, name| version.value_blocks.get(&name).map(|block| block.live_bytes);
        let names = old.value_blocks.keys().chain(new.value_blocks.keys()).copied();
        let changed = names.filter(|name| live_in(old, *name) != live_in(new, *name));
        for name in changed.collect::<std::collections::BTreeSet<_>>() {
            let (stream, serial) = (name.stream().0, name.serial());
            changes.push(match live_in(new, name) {
                Some(live_bytes) => Change::SetValueBlock { stream, serial, live_bytes },
                None => Change::RemoveValueBlock { stream, serial },
            });
        }
    }

    if old.range_tombstones != new.range_tombstones {
        changes.push(Change::ClearRangeTombstones);
        changes.extend(new.range_tombstones.iter().map(|RangeTombstone { span, sequence }| {
            Change::RangeTombstone { start: &span.start, end: &span.end, sequence: *sequence }
        }));
    }

    let mut body = Vec::new();
    for change in changes {
        bincode::encode_into_std_write(change, &mut body, CONFIG)
            .map_err(|error| Error::invalid(format!("cannot encode the manifest: {error}")))?;
    }
    Ok(body)
}

/// The parts, by table, of the runs of `version` that `other` does not share.
fn parts_not_in<'a>(version: &'a Version, other: &Version) -> BTreeMap<u64, (u64, &'a Part)> {
    let own = version.runs().filter(|run| !other.runs().any(|shared| Arc::ptr_eq(run, shared)));
    own.flat_map(|run| run.parts.iter().map(|part| (part.id(), (run.id, part)))).collect()
}

pub(super) fn is_reset(body: &[u8]) -> bool {
    matches!(bincode::borrow_decode_from_slice(body, CONFIG), Ok((Change::Reset, _)))
}

/// A version as the edits so far describe it, before its blocks are looked up.
#[derive(Default)]
pub(super) struct Draft {
    numbers: Version,
    runs: Vec<(u64, bool)>,
    tables: BTreeMap<u64, (u64, Key, TableFacts)>,
    value_blocks: BTreeMap<BlockName, u64>,
    range_tombstones: Vec<RangeTombstone>,
}

impl Draft {
    /// `None` if the edit is malformed.
    pub(super) fn apply(&mut self, mut body: &[u8]) -> Option<()> {
        while !body.is_empty() {
            let (change, bytes) = bincode::borrow_decode_from_slice(body, CONFIG).ok()?;
            body = &body[bytes..];
            match change {
                Change::Reset => *self = Draft::default(),
                Change::State {
                    log_address,
                    sequence,
                    garbage_bytes,
                    expiry_horizon_ms,
                    census_ms,
                } => {
                    let flushed = LogPosition { address: log_address, sequence };
                    (log_address.max(sequence).max(garbage_bytes) < 1 << 62).then_some(())?;
                    self.numbers = Version {
                        flushed,
                        garbage_bytes,
                        expiry_horizon_ms,
                        census_ms,
                        ..Version::default()
                    };
                    self.runs.clear();
                }
                Change::Run { id, in_level_0 } => {
                    self.runs.push(((id < 1 << 62).then_some(id)?, in_level_0))
                }
                Change::SetTable { run, smallest, largest, table } => {
                    self.tables
                        .insert(table.id, (run, smallest.into(), table.facts(largest.into())?));
                }
                Change::RemoveTable { id } => drop(self.tables.remove(&id)?),
                Change::SetValueBlock { stream, serial, live_bytes } => {
                    self.value_blocks.insert(BlockName::new(Stream(stream), serial), live_bytes);
                }
                Change::RemoveValueBlock { stream, serial } => {
                    self.value_blocks.remove(&BlockName::new(Stream(stream), serial))?;
                }
                Change::ClearRangeTombstones => self.range_tombstones.clear(),
                Change::RangeTombstone { start, end, sequence } => {
                    let span = Span { start: start.into(), end: end.into() };
                    self.range_tombstones.push(RangeTombstone { span, sequence });
                }
            }
        }
        Some(())
    }

    pub(super) fn finish(self, space: &Space, blocks: &BlockSet) -> Result<Version> {
        let malformed = |reason: &str| Error::damaged("the manifest", reason);
        let find = |name: BlockName| {
            blocks
                .get(&name)
                .cloned()
                .ok_or_else(|| Error::damaged(name, "the manifest names it, but it is missing"))
        };
        let mut parts: BTreeMap<u64, Vec<Part>> = BTreeMap::new();
        for (run, smallest, facts) in self.tables.into_values() {
            let held = facts.extent.pieces(space.block_bytes).map(|piece| find(piece.block));
            let table = Arc::new(Table::new(facts, held.collect::<Result<_>>()?));
            parts.entry(run).or_default().push(Part { table, smallest });
        }
        let mut version = self.numbers;
        for (id, in_level_0) in self.runs {
            let run =
                Run::new(id, parts.remove(&id).ok_or_else(|| malformed("a run has no tables"))?);
            if !run.is_in_order() {
                return Err(malformed("the tables of a run overlap"));
            }
            if in_level_0 { &mut version.level_0 } else { &mut version.levels }.push(run);
        }
        if !parts.is_empty() {
            return Err(malformed("a table is in no run"));
        }
        let value_blocks = self.value_blocks.into_iter().map(|(name, live_bytes)| {
            Ok((name, ValueBlock::new(find(name)?, live_bytes.min(space.block_bytes))))
        });
        version.value_blocks = Arc::new(value_blocks.collect::<Result<_>>()?);
        let range_tombstones = RangeTombstones::from_sorted(self.range_tombstones);
        version.range_tombstones =
            Arc::new(range_tombstones.ok_or_else(|| malformed("removed ranges overlap"))?);
        Ok(version)
    }
}

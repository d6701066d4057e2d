//! Reads all that is left of a damaged store, without opening it.
//!
//! A value is trusted if nothing that is lost could have replaced or removed it. A lost block of a
//! table casts doubt on older entries of its own keys, a hole in the log on all before it, and the
//! loss of the manifest on everything.

mod log;
mod tables;

use std::sync::Arc;

use flashblox::{Rescue, VirtualSsd};

use self::log::{LogRemains, Window};
use self::tables::TableRemains;
use super::Affected;
use super::damage::is_healed;
use crate::codec::{self, Decoder};
use crate::error::Result;
use crate::key::{self, Key, Span};
use crate::manifest::Remains;
use crate::range_tombstones::RangeTombstones;
use crate::storage::{BlockName, BlockSet, Space, Stream};
use crate::table::{Cache, TableReader};
use crate::tree::Merge;
use crate::value::{Body, Entry, MAX_VALUE_BYTES, Value};

const CACHE_BYTES: u64 = 8 << 20;

/// The newest value that is left of a key.
pub(crate) struct Survivor<'a> {
    pub(crate) key: &'a [u8],
    pub(crate) value: &'a [u8],
    pub(crate) expires_ms: Option<u64>,
    /// It may have been overwritten or removed.
    pub(crate) is_doubtful: bool,
}

/// What was found wrong.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) affected: Vec<Affected>,
    pub(crate) faults: Vec<String>,
    pub(crate) dropped_commits: u64,
}

/// Calls `found` with each survivor, in key order.
pub(crate) fn read_survivors(
    ssd: VirtualSsd,
    rescue: &Rescue,
    mut found: impl FnMut(Survivor<'_>) -> Result<()>,
) -> Result<Findings> {
    let (space, blocks) = Space::open(ssd, Arc::default())?;
    let tables = &TableReader { space, cache: Cache::new(CACHE_BYTES) };
    let (space, manifest) = (&tables.space, Remains::read(&tables.space, &blocks)?);
    let is_cut_from = |first: BlockName| {
        let mut names = rescue.cut_tags.iter().map(|tag| BlockName::of_tag(*tag));
        names.any(|name| name.stream() == first.stream() && name >= first)
    };
    let is_trusted = manifest.is_newest
        && rescue.lost_labels == 0
        && !is_cut_from(BlockName::new(Stream::MANIFEST, 0));
    let remains = TableRemains::read(tables, &blocks, manifest, is_trusted)?;
    let flushed = remains.version.flushed;
    let log = match remains.has_ordered_runs {
        true => {
            let is_cut =
                is_cut_from(BlockName::new(Stream::LOG, flushed.address / space.block_bytes));
            LogRemains::after(space, &blocks, flushed, is_cut)?
        }
        false => LogRemains::all(space, &blocks),
    };

    let mut walk = Walk {
        tables,
        blocks: &blocks,
        remains: &remains,
        doubted_through: log.doubted_through,
        now_ms: space.runtime().unix_time_ms(),
        findings: findings(tables, &remains, &log)?,
        last_value_was_bad: false,
    };
    let mut start = Key::new();
    while start < Span::everything().end {
        let window = log.window(start)?;
        walk.over(&window, &mut found)?;
        start = window.span.end;
    }
    Ok(walk.findings)
}

/// All but the bad values.
fn findings(
    tables: &TableReader,
    remains: &TableRemains,
    log: &LogRemains<'_>,
) -> Result<Findings> {
    let (mut findings, version) = (Findings::default(), &remains.version);
    if let count @ 1.. = remains.damaged_tables() {
        findings.faults.push(format!("{count} of the tables have bad bytes"));
    }
    if let count @ 1.. = log.dropped_records {
        findings.dropped_commits = count as u64;
        findings.faults.push(format!(
            "the log is torn, so its last {count} commits are dropped as after a crash"
        ));
    }
    let everywhere = |cause: &str| Affected { span: Span::everything(), cause: cause.into() };
    if !remains.has_ordered_runs {
        findings.affected.push(everywhere("nothing says for sure which data is the newest"));
        findings.faults.push("the manifest is lost, or may not be the newest".into());
        return Ok(findings);
    } else if log.doubted_through > 0 {
        findings
            .affected
            .push(everywhere("writes that are lost from the log may have changed any key"));
        findings.faults.push("part of the log is lost".into());
    }
    for loss in &version.losses {
        if !is_healed(tables, (&[], version), loss, &loss.span)? {
            findings.affected.push(Affected { span: loss.span.clone(), cause: loss.cause() });
        }
    }
    Ok(findings)
}

struct Walk<'a> {
    tables: &'a TableReader,
    blocks: &'a BlockSet,
    remains: &'a TableRemains,
    doubted_through: u64,
    now_ms: u64,
    findings: Findings,
    /// The next bad value then only lengthens the last affected span.
    last_value_was_bad: bool,
}

impl Walk<'_> {
    fn over(
        &mut self,
        window: &Window,
        found: &mut impl FnMut(Survivor<'_>) -> Result<()>,
    ) -> Result<()> {
        let (tables, TableRemains { version, has_ordered_runs, range_tombstones, .. }) =
            (self.tables, self.remains);
        let mut by_age: Vec<_> = range_tombstones.iter().chain(&window.range_tombstones).collect();
        by_age.sort_by_key(|tombstone| tombstone.sequence);
        let mut tombstones = RangeTombstones::default();
        by_age.into_iter().for_each(|tombstone| tombstones.lay_over(tombstone.clone()));

        let groups = version.runs.chunks(if *has_ordered_runs { usize::MAX } else { 1 });
        let merges = groups.map(|runs| Merge::of_runs(tables, runs, &window.span));
        let mut merges = merges.collect::<Result<Vec<_>>>()?;
        let mut logged = window
            .writes
            .iter()
            .filter_map(|(key, (sequence, value))| {
                Some(Entry { key, sequence: *sequence, value: Value::decode(&mut Decoder(value))? })
            })
            .peekable();
        loop {
            let mut entries = Vec::from_iter(logged.peek().copied());
            for merge in &merges {
                entries.extend(merge.entry()?);
            }
            let Some(key) = entries.iter().map(|entry| entry.key).min().map(Key::from_slice) else {
                return Ok(());
            };
            entries.retain(|entry| *entry.key == key[..]);
            // A value that was moved has several entries with one sequence number.
            let sequence = entries.iter().map(|entry| entry.sequence).max().unwrap_or(0);
            entries.retain(|entry| entry.sequence == sequence);
            if !tombstones.hides(&key, sequence) && !entries.iter().any(Entry::is_tombstone) {
                self.pass_on(&entries, found)?;
            }
            logged.next_if(|entry| *entry.key == key[..]);
            for merge in &mut merges {
                if merge.entry()?.is_some_and(|entry| *entry.key == key[..]) {
                    merge.advance(tables)?;
                }
            }
        }
    }

    /// Passes on the first of a key's `copies` whose value can be read.
    fn pass_on(
        &mut self,
        copies: &[Entry<'_>],
        found: &mut impl FnMut(Survivor<'_>) -> Result<()>,
    ) -> Result<()> {
        let mut bad = None;
        for &Entry { key, sequence, value } in copies {
            let (value, is_superseded) = match value.body {
                Body::Lost(older) => {
                    (Value::decode(&mut Decoder(older)).unwrap_or(Value::TOMBSTONE), true)
                }
                _ => (value, self.remains.may_have_lost(self.tables, key, sequence)?),
            };
            if !(Entry { key, sequence, value })
                .is_live(self.remains.version.expiry_floor, || self.now_ms)
            {
                return Ok(());
            }
            match self.read(value.body) {
                Ok(bytes) => {
                    self.last_value_was_bad = false;
                    let is_doubtful = is_superseded || sequence <= self.doubted_through;
                    return found(Survivor {
                        key,
                        value: &bytes,
                        expires_ms: value.expires_ms,
                        is_doubtful,
                    });
                }
                // Its space may have been freed, and its key is in a loss already.
                Err(error) if is_superseded && error.is_damage() => {}
                Err(error) => bad = Some((key, error.as_cause().ok_or(error)?)),
            }
        }
        let Some((key, cause)) = bad else { return Ok(()) };
        let follows = std::mem::replace(&mut self.last_value_was_bad, true);
        match self.findings.affected.last_mut().filter(|_| follows) {
            Some(last) => last.span.end = key::successor(key),
            None => self.findings.affected.push(Affected { span: Span::of_key(key), cause }),
        }
        Ok(())
    }

    fn read(&self, body: Body<'_>) -> Result<Vec<u8>> {
        let pointer = match body {
            Body::Inline(bytes) => return Ok(bytes.into()),
            Body::Pointer(pointer) => pointer,
            Body::Tombstone | Body::Lost(_) => return Err(crate::loss::lost_entry(&[])),
        };
        let space = &self.tables.space;
        let bytes =
            space.read(pointer.extent, |name| self.blocks.get(&name).map(|held| &held.block))?;
        let sound = Some(bytes).filter(|bytes| codec::checksum(bytes) == pointer.checksum);
        let unpack = |bytes: Vec<u8>| {
            if pointer.compressed {
                codec::decompress(&bytes, MAX_VALUE_BYTES)
            } else {
                Some(bytes)
            }
        };
        sound
            .and_then(unpack)
            .ok_or_else(|| space.damage(pointer.extent, "a value fails its checksum"))
    }
}

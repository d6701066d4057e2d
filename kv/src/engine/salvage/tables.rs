//! The tables that a damaged store still has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::error::Result;
use crate::key::{Direction, Key};
use crate::loss::Loss;
use crate::manifest::Remains;
use crate::range_tombstones::RangeTombstone;
use crate::storage::BlockSet;
use crate::table::{Caching, Mended, Table, TableCursor, TableReader};
use crate::tree::{Part, Probe, RunId, Version};

pub(super) struct TableRemains {
    /// It has stand-ins for the damaged tables, and all losses.
    pub(super) version: Version,
    /// Whether a newer run has the newer entry. If not, only sequence numbers can tell.
    pub(super) has_ordered_runs: bool,
    pub(super) range_tombstones: Vec<RangeTombstone>,
    /// By the table that stands in.
    damaged: BTreeMap<u64, Mended>,
}

impl TableRemains {
    /// The tables of the manifest. Unless that `is_trusted`, also all that have footers.
    pub(super) fn read(
        tables: &TableReader,
        blocks: &BlockSet,
        manifest: Remains,
        is_trusted: bool,
    ) -> Result<TableRemains> {
        let Remains { flushed, expiry_floor, listed_tombstones, losses, .. } = manifest;
        let mut remains = TableRemains {
            version: Version { flushed, expiry_floor, losses, ..Version::default() },
            has_ordered_runs: is_trusted,
            range_tombstones: listed_tombstones.clone(),
            damaged: BTreeMap::new(),
        };
        remains.version.listed_tombstones = listed_tombstones.into_iter().map(Arc::new).collect();
        let (mut parts, mut places) = (Vec::new(), BTreeSet::new());
        for (run, start, facts) in manifest.tables {
            places.insert(facts.extent);
            match Table::in_blocks(tables, facts, blocks) {
                Some(table) => parts.push((run, remains.take_in(tables, table, start)?)),
                None => remains.has_ordered_runs = false,
            }
        }
        let names = blocks.keys().filter(|name| !is_trusted && name.stream().has_tables());
        for name in names {
            for mut table in Table::ending_in(tables, *name, blocks)? {
                // The number of a dead table may have been used again.
                table.facts.id = u64::MAX - places.len() as u64;
                if places.insert(table.facts.extent) {
                    parts.push((RunId::BOTTOM, remains.take_in(tables, table, Key::new())?));
                }
            }
        }

        let count = parts.len() as u64;
        if remains.has_ordered_runs {
            parts
                .iter()
                .for_each(|(run, part)| remains.version.run_mut(*run).parts.insert(part.clone()));
            let version = &remains.version;
            remains.has_ordered_runs =
                version.total().parts == count && version.runs.iter().all(|run| run.is_in_order());
        }
        if !remains.has_ordered_runs {
            remains.pack_in_runs(tables, parts.into_iter().map(|(_, part)| part))?;
        }
        Ok(remains)
    }

    /// Reads all of `table`, and gives it, or its stand-in, as a part.
    fn take_in(&mut self, tables: &TableReader, table: Table, start: Key) -> Result<Part> {
        let mended = table.mend(tables)?;
        let stand_in = Part::new(mended.table.clone(), start.clone());
        self.range_tombstones.extend(stand_in.range_tombstones(tables)?);
        if !mended.has_bad_sections {
            return Ok(Part::new(Arc::new(table), start));
        }
        let shares = mended
            .losses()
            .map(|loss| Loss { span: loss.span.within(&stand_in.span()), ..Loss::clone(loss) });
        self.version.losses.extend(shares.filter(|loss| !loss.span.is_empty()).map(Arc::new));
        self.damaged.insert(stand_in.id(), mended);
        Ok(stand_in)
    }

    /// Makes as few runs as the overlaps allow.
    fn pack_in_runs(
        &mut self,
        tables: &TableReader,
        parts: impl Iterator<Item = Part>,
    ) -> Result<()> {
        let mut narrowed = Vec::new();
        for part in parts {
            let mut cursor = TableCursor::new(&part.table, Direction::Forward, Caching::Bypass);
            cursor.seek(tables, &part.start)?;
            narrowed.extend(cursor.key().and_then(|first| part.from(&first.into())));
        }
        narrowed.sort_by(|a, b| a.start.cmp(&b.start));
        self.version.runs.clear();
        let mut ends = Vec::<Key>::new();
        for part in narrowed {
            let run = ends.iter().position(|end| *end <= part.start).unwrap_or(ends.len());
            ends.resize(ends.len().max(run + 1), Key::new());
            ends[run] = part.end().clone();
            self.version.run_mut(RunId(run as u64)).parts.insert(part);
        }
        Ok(())
    }

    pub(super) fn damaged_tables(&self) -> usize {
        self.damaged.len()
    }

    /// Whether a bad section may have replaced or removed the newest entry that is left of `key`.
    pub(super) fn may_have_lost(
        &self,
        tables: &TableReader,
        key: &[u8],
        sequence: u64,
    ) -> Result<bool> {
        let runs = if self.damaged.is_empty() { &[][..] } else { &self.version.runs };
        for (index, run) in runs.iter().enumerate() {
            let mended = run.parts.containing(key).and_then(|part| self.damaged.get(&part.id()));
            if mended
                .and_then(|mended| mended.loss_of(key))
                .is_some_and(|loss| sequence <= loss.sequence)
            {
                return Ok(Probe::new(tables, &runs[..=index]).newest(key, |_, _| ())?.is_none());
            }
        }
        Ok(false)
    }
}

//! A version as the edits so far describe it, before its blocks are looked up.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::key::Key;
use crate::loss::Loss;
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockName, BlockSet, ReadyBlock};
use crate::table::{Table, TableFacts, TableReader};
use crate::tree::{Account, Ledger, LogPosition, Part, RunId, ValueTotals, Version};
use crate::value::ExpiryFloor;

#[derive(Default)]
pub(super) struct Draft {
    pub(super) flushed: LogPosition,
    pub(super) expiry_floor: ExpiryFloor,
    /// By table: its run, its start and its facts.
    pub(super) tables: BTreeMap<u64, (RunId, Key, TableFacts)>,
    pub(super) accounts: BTreeMap<BlockName, Account>,
    pub(super) values: ValueTotals,
    pub(super) uncounted_from: Option<Key>,
    pub(super) listed_tombstones: Vec<RangeTombstone>,
    pub(super) losses: Vec<Arc<Loss>>,
    /// Format version 1 numbered its runs freely, and listed them: the newest first, each with
    /// whether it is in level 0.
    pub(super) runs_of_version_1: Option<Vec<(RunId, bool)>>,
}

fn malformed(reason: &str) -> Error {
    Error::damaged("the manifest", reason)
}

impl Draft {
    /// Takes its tables out, each with its run and its start.
    pub(super) fn take_tables(&mut self) -> Result<Vec<(RunId, Key, TableFacts)>> {
        let mut tables: Vec<_> = std::mem::take(&mut self.tables).into_values().collect();
        if let Some(renumbered) = self.runs_of_version_1.as_deref().map(renumber).transpose()? {
            for (run, ..) in &mut tables {
                *run = *renumbered.get(run).ok_or_else(|| malformed("a table is in no run"))?;
            }
        }
        Ok(tables)
    }

    pub(super) fn finish(
        mut self,
        tables: &TableReader,
        blocks: &BlockSet,
    ) -> Result<(Version, Ledger)> {
        let block_bytes = tables.space.block_bytes;
        let find = |name: BlockName| {
            let missing = || Error::damaged(name, "the manifest names it, but it is missing");
            blocks.get(&name).cloned().ok_or_else(missing)
        };
        let listed_tables = self.take_tables()?;
        let (flushed, expiry_floor, losses) = (self.flushed, self.expiry_floor, self.losses);
        let mut version = Version { flushed, expiry_floor, losses, ..Version::default() };
        let table_count = listed_tables.len() as u64;
        for (run, start, facts) in listed_tables {
            let held = facts.extent.pieces(block_bytes).map(|piece| find(piece.block));
            let held = held.collect::<Result<_>>()?;
            let table = Arc::new(Table::new(facts, held, &tables.cache));
            version.run_mut(run).parts.insert(Part::new(table, start));
        }
        if version.total().parts != table_count || !version.runs.iter().all(|run| run.is_in_order())
        {
            return Err(malformed("the tables of a run overlap"));
        }

        let listed = self.listed_tombstones;
        if listed.iter().any(|tombstone| tombstone.span.is_empty())
            || !listed.is_sorted_by(|a, b| a.span.end <= b.span.start)
        {
            return Err(malformed("its range tombstones overlap"));
        }
        version.listed_tombstones = listed.into_iter().map(Arc::new).collect();

        let value_blocks = self.accounts.keys().map(|name| find(*name).map(ReadyBlock::new));
        version.value_blocks = value_blocks.collect::<Result<_>>()?;
        let ledger = Ledger::new(block_bytes, self.accounts, self.values, self.uncounted_from);
        version.values = ledger.totals;
        Ok((version, ledger))
    }
}

fn renumber(runs: &[(RunId, bool)]) -> Result<BTreeMap<RunId, RunId>> {
    let renumbered = |(older_runs, &(old, in_level_0)): (usize, &(RunId, bool))| {
        let level = RunId::of_level(older_runs).filter(|_| !in_level_0);
        (old, level.unwrap_or(RunId::in_level_0(older_runs as u64)))
    };
    if !runs.is_sorted_by_key(|(_, in_level_0)| !in_level_0) {
        return Err(malformed("its runs are out of order"));
    }
    Ok(runs.iter().rev().enumerate().map(renumbered).collect())
}

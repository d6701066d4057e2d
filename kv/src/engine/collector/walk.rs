//! The two jobs that must walk the tree, a step at a time: the upgrade from format version 1, and
//! the cleaning of blocks whose keys cannot be read from them.

use std::collections::BTreeSet;

use super::block_scan::Windows;
use super::relocation::{Move, Relocation};
use crate::engine::Context;
use crate::engine::run_writer::{RunWriter, sync_tables};
use crate::error::Result;
use crate::key::{Key, Span};
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockName, Extent, StreamWriter};
use crate::tree::{Edit, Merge, SortedKeys, Version};
use crate::value::Entry;

/// Visits the newest entries from `from` on, until `visit` has given `budget_bytes` in all.
/// Gives the key at which to go on.
fn walk(
    context: &Context,
    version: &Version,
    (from, budget_bytes): (Key, u64),
    mut visit: impl FnMut(&Entry<'_>) -> u64,
) -> Result<Option<Key>> {
    if version.total().pointed_bytes == 0 {
        return Ok(None);
    }
    let span = Span { start: from, ..Span::everything() };
    let (mut merge, mut spent_bytes) = (Merge::of_runs(&context.tables, &version.runs, &span)?, 0);
    while let Some(entry) = merge.entry()? {
        if spent_bytes >= budget_bytes {
            return Ok(Some(entry.key.into()));
        }
        spent_bytes += visit(&entry);
        merge.advance(&context.tables)?;
    }
    Ok(None)
}

/// Takes a step of the upgrade. Returns false if there is none to take.
pub(super) fn upgrade_step(context: &Context) -> Result<bool> {
    let version = context.versions.version();
    if version.values.is_partial {
        count_pointers(context)?;
    } else if !version.listed_tombstones.is_empty() {
        store_listed_tombstones(context)?;
    } else {
        return Ok(false);
    }
    Ok(true)
}

fn count_pointers(context: &Context) -> Result<()> {
    let editor = context.versions.edit();
    let mut tally = editor.books.ledger.tally();
    let stretch = (tally.uncounted_from.take().unwrap_or_default(), context.sizes.step_bytes);
    tally.uncounted_from = walk(context, editor.version(), stretch, |entry| {
        entry.value.pointer().inspect(|pointer| tally.count(entry.key, pointer));
        entry.weight()
    })?;
    let edit = Edit { ledger: Some(tally.finish()), ..Edit::default() };
    context.commit(editor, edit)
}

/// They hide by sequence number, so they may stand above entries that are newer.
fn store_listed_tombstones(context: &Context) -> Result<()> {
    let mut stream = context.level_0_stream.lock();
    let editor = context.versions.edit();
    let Version { runs, listed_tombstones, .. } = editor.version();
    let parts = RunWriter::new(context, &mut stream, runs)
        .with_range_tombstones(listed_tombstones.iter().map(|it| RangeTombstone::clone(it)))
        .finish(&Span::everything().end)?;
    sync_tables(context, &mut stream, &parts)?;
    let mut edit = Edit { drops_listed_tombstones: true, ..Edit::default() };
    edit.add(editor.newest_run_id(), parts);
    context.commit(editor, edit)
}

/// A search of the whole tree for the pointers into some blocks.
pub(super) struct Sweep {
    pub(super) victims: BTreeSet<BlockName>,
    pub(super) from: Key,
}

impl Sweep {
    /// Returns false if this was the last step.
    pub(super) fn step(
        &mut self,
        context: &Context,
        stream: &mut StreamWriter,
        copy_bytes: u64,
    ) -> Result<bool> {
        let (version, mut moves) = (context.versions.version(), Vec::new());
        let (mut keys, now_ms) = (SortedKeys::default(), context.now_ms());
        let block_bytes = context.sizes.block_bytes;
        let is_victim =
            |it: &Extent| it.pieces(block_bytes).any(|it| self.victims.contains(&it.block));
        let next =
            walk(context, &version, (self.from.clone(), copy_bytes), |entry| {
                match Move::of(entry, (&version, now_ms), is_victim, || keys.push(entry.key)) {
                    Some(moved) => moves.push_mut(moved).bytes() + entry.key.len() as u64,
                    None => entry.weight() / 4,
                }
            })?;
        let emptied = self.victims.iter().copied().filter(|_| next.is_none()).collect();
        Relocation { context, version: &version, keys, moves, emptied }
            .run(stream, &Windows::default())?;
        let has_more = next.is_some();
        self.from = next.unwrap_or_default();
        Ok(has_more)
    }
}

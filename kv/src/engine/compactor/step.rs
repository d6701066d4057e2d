//! One step of compaction: it carries out plans, and commits them as one edit.

use std::sync::atomic::Ordering::Relaxed;

use super::plan::Plan;
use crate::engine::Context;
use crate::engine::run_writer::{RunWriter, sync_tables};
use crate::error::{Result, UnlessDamaged};
use crate::key::Key;
use crate::range_tombstones::RangeTombstone;
use crate::storage::StreamWriter;
use crate::tree::{Edit, Merge, Part, Probe, Run, Version};
use crate::value::{Entry, Pointer};

/// Reading a byte and dropping it counts as this share of writing one.
const READ_BYTES_PER_WRITTEN: u64 = 4;

pub(super) struct Step<'a> {
    context: &'a Context,
    version: &'a Version,
    stream: &'a mut StreamWriter,
    edit: Edit,
    written: Vec<Part>,
    /// The pointers that it dropped as expired or hidden by a range tombstone, each with its key and
    /// sequence number. Each list is in key order.
    retired: Vec<Vec<(Key, u64, Pointer)>>,
}

impl<'a> Step<'a> {
    pub(super) fn new(
        context: &'a Context,
        version: &'a Version,
        stream: &'a mut StreamWriter,
    ) -> Self {
        Step {
            context,
            version,
            stream,
            edit: Edit::default(),
            written: Vec::new(),
            retired: Vec::new(),
        }
    }

    /// Merges until `soft_bytes` are spent and no table of the target is half taken, or until
    /// `hard_bytes` are. Gives the key at which it stopped.
    pub(super) fn merge(
        &mut self,
        plan: Plan,
        (soft_bytes, hard_bytes): (u64, u64),
    ) -> Result<Key> {
        let Plan { runs, span, range_tombstones, fences, dropped, target } = plan;
        let (context, now_ms) = (self.context, self.context.now_ms());
        let unless_dropped = |run: &Run| {
            Run::of(run.id, run.parts.iter().filter(|part| !dropped.contains(&part.id())).cloned())
        };
        let read_runs: Vec<_> = runs.iter().map(unless_dropped).collect();
        let mut merge = Merge::of_runs(&context.tables, &read_runs, &span)?;
        let mut output = RunWriter::new(context, self.stream, self.version.runs_older_than(target))
            .with_range_tombstones(range_tombstones.iter().map(|it| RangeTombstone::clone(it)))
            .with_fences(fences);
        let splits_target = |key: &[u8]| {
            let around = runs.last().and_then(|target| target.parts.containing(key));
            around.is_some_and(|part| part.start[..] < *key)
        };

        let (mut retired, mut dropped_bytes) = (Vec::new(), 0);
        let stop = loop {
            let Some(entry) = merge.entry()? else { break span.end.clone() };
            let spent_bytes = output.complete_bytes()
                + dropped_bytes / READ_BYTES_PER_WRITTEN
                + size_of_val(&retired[..]) as u64;
            if spent_bytes >= soft_bytes && (spent_bytes >= hard_bytes || !splits_target(entry.key))
            {
                break Key::from_slice(entry.key);
            }
            let is_hidden = range_tombstones.hides(entry.key, entry.sequence);
            if !is_hidden && entry.is_live(self.version.expiry_floor, || now_ms) {
                output.add(&entry)?;
            } else {
                dropped_bytes += entry.weight();
                retired
                    .extend(entry.value.pointer().map(|it| (entry.key.into(), entry.sequence, it)));
                if is_hidden { output.bury_hidden(entry)? } else { output.bury(entry)? }
            }
            merge.advance(&context.tables)?;
        };
        // No table stays within one that is rewritten, and a plan sets fences up to every entry.
        let is_fenced = stop != span.end || !span.start.is_empty();
        let written = output.finish_before(&stop, is_fenced)?;

        for run in &runs {
            for part in run.parts.iter().take_while(|part| part.start < stop) {
                self.edit.removed.push((run.id, part.clone()));
                self.edit.add(run.id, part.from(&stop));
            }
        }
        self.edit.add(target, written.iter().cloned());
        self.written.extend(written);
        self.retired.push(retired);
        Ok(stop)
    }

    pub(super) fn commit(self) -> Result<()> {
        let Step { context, stream, mut edit, written, retired, .. } = self;
        sync_tables(context, stream, &written)?;
        let editor = context.versions.edit();
        let mut tally = editor.books.ledger.tally();
        for retired in &retired {
            // A newer entry, in a run that took no part, has charged its pointer already.
            let mut newest = Probe::new(&context.tables, &editor.version().runs);
            for (key, sequence, pointer) in retired {
                // Addresses of moved values are used again after a reopen, so pointers can repeat.
                let is_same = |it: Entry<'_>, _: &_| {
                    it.sequence == *sequence && it.value.pointer() == Some(*pointer)
                };
                if newest.newest(key, is_same).unless_damaged()? == Some(Some(true)) {
                    tally.charge(key, pointer);
                }
            }
        }
        edit.ledger = Some(tally.finish());
        tracing::debug!(read = edit.removed.len(), written = written.len(), "compacting tables");
        context.commit(editor, edit)?;
        context.counts.compactions.fetch_add(1, Relaxed);
        Ok(())
    }
}

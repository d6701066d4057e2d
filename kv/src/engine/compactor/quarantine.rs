//! Replaces a damaged table by sound ones, so that compaction and cleaning can go on.
//!
//! An entry that a lost one shadowed may point into a freed block, and must never show again. So
//! each older entry that a lost one may have shadowed gets a `Body::Lost` above it. The pointers
//! that are lost stay counted in the ledger, until a sweep writes their blocks off.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Compactor;
use crate::codec::Scratch;
use crate::engine::run_writer::{RunWriter, sync_tables};
use crate::engine::{Context, damage};
use crate::error::Result;
use crate::key::{self, Span};
use crate::loss::{self, Loss};
use crate::storage::StreamWriter;
use crate::table::Mended;
use crate::tree::{Edit, Merge, Part, Probe, Run, RunId, Version};
use crate::value::{Body, Entry, Value};

/// Looking for healed losses takes at most one part in this many of the compactor's time.
const HEALING_TIME_RATIO: u64 = 20;

/// What the compactor has already looked into.
#[derive(Default)]
pub(super) struct DamageWatch {
    /// The count of bad reads at which no table was suspect.
    bad_reads: u64,
    /// The flushed sequence number and the count of losses at which none was healed.
    unhealed_at: (u64, usize),
    next_healing_ns: u64,
}

impl Compactor {
    /// Replaces a suspect table, or forgets healed losses. Returns false if neither is due.
    pub(super) fn damage_step(&mut self, context: &Context) -> Result<bool> {
        let outcome = self.replace_suspect(context).and_then(|has_replaced| {
            let is_due = self.watch.next_healing_ns <= context.runtime().now_ns();
            Ok(has_replaced || is_due && self.forget_healed(context)?)
        });
        // Other work may free the space that this lacks.
        outcome.or_else(|error| if error.is_no_space() { Ok(false) } else { Err(error) })
    }

    /// Returns false if no table is suspect.
    pub(in crate::engine) fn replace_suspect(&mut self, context: &Context) -> Result<bool> {
        let bad_reads = context.space().bad_reads();
        if bad_reads == self.watch.bad_reads {
            return Ok(false);
        }
        loop {
            // The oldest goes first, so that all entries below the one in hand can be read.
            let version = context.versions.version();
            let Some((run, part)) = damage::suspects(&version).next() else {
                self.watch.bad_reads = bad_reads;
                return Ok(false);
            };
            let suspects = damage::suspects(&version).count();
            match replace(context, &mut self.streams[0], &version, run, part) {
                Err(error)
                    if error.is_damage() && damage::suspects(&version).count() > suspects => {}
                outcome => return outcome.map(|()| true),
            }
        }
    }

    /// Returns false if no loss is healed by what is in the tables.
    pub(in crate::engine) fn forget_healed(&mut self, context: &Context) -> Result<bool> {
        let version = context.versions.version();
        let state = (version.flushed.sequence, version.losses.len());
        if version.losses.is_empty() || state == self.watch.unhealed_at {
            return Ok(false);
        }
        let (start_ns, mut edit) = (context.runtime().now_ns(), Edit::default());
        for (index, loss) in version.losses.iter().enumerate().rev() {
            if damage::is_healed(&context.tables, (&[], &version), loss, &loss.span)? {
                edit.healed.push(index);
            }
        }
        let spent_ns = context.runtime().now_ns() - start_ns;
        self.watch.next_healing_ns = start_ns + HEALING_TIME_RATIO * spent_ns;
        if edit.healed.is_empty() {
            self.watch.unhealed_at = state;
            return Ok(false);
        }
        context.commit(context.versions.edit(), edit).map(|()| true)
    }
}

fn replace(
    context: &Context,
    stream: &mut StreamWriter,
    version: &Version,
    run: RunId,
    part: &Part,
) -> Result<()> {
    let tables = &context.tables;
    let mended = part.table.mend(tables)?;
    let stand_in = Part::new(mended.table.clone(), part.start.clone());
    let mut others = version.clone();
    others.run_mut(run).parts.remove(part.end());
    let others = damage::with_stand_ins(tables, &others)?.unwrap_or(others);

    let output = RunWriter::new(context, stream, version.runs_older_than(run))
        .with_range_tombstones(stand_in.range_tombstones(tables)?);
    let sound = Merge::of_runs(tables, &[Run::of(run, [stand_in])], &part.span())?;
    let mut rewrite = Rewrite { context, sound, output };
    let losses = rewrite.shadow_older_entries(&mended, &others, run, part)?;
    rewrite.copy_sound_entries(part.end())?;
    let written = rewrite.output.finish(part.end())?;
    sync_tables(context, stream, &written)?;

    tracing::error!(table = part.id(), losses = losses.len(), "replacing a damaged table");
    let mut edit = Edit { removed: vec![(run, part.clone())], lost: losses, ..Edit::default() };
    edit.add(run, written);
    context.commit(context.versions.edit(), edit)?;
    context.counts.replaced_tables.fetch_add(1, Relaxed);
    Ok(())
}

struct Rewrite<'a> {
    context: &'a Context,
    /// What is left of the table.
    sound: Merge,
    output: RunWriter<'a>,
}

impl Rewrite<'_> {
    /// Copies the entries below `key`. Says whether the next is that of `key`.
    fn copy_sound_entries(&mut self, key: &[u8]) -> Result<bool> {
        while let Some(entry) = self.sound.entry()?.filter(|entry| entry.key < key) {
            if entry.is_tombstone() {
                self.output.bury(entry)?
            } else {
                self.output.add(&entry)?
            }
            self.sound.advance(&self.context.tables)?;
        }
        Ok(self.sound.entry()?.is_some_and(|entry| entry.key == key))
    }

    /// Finds the lost keys that `others` have too. Gives the losses, with only the rest unnamed.
    fn shadow_older_entries(
        &mut self,
        mended: &Mended,
        others: &Version,
        run: RunId,
        part: &Part,
    ) -> Result<Vec<Arc<Loss>>> {
        let tables = &self.context.tables;
        let mut losses: Vec<Loss> =
            mended.lost_blocks.iter().map(|loss| Loss::clone(loss)).collect();
        let spans: Vec<Span> = match mended.lost_tombstones {
            Some(_) => vec![part.span()],
            None => losses.iter().map(|loss| loss.span.clone()).collect(),
        };
        let mut newer =
            Probe::new(tables, &others.runs[..others.runs.partition_point(|it| it.id > run)]);
        // Keys before the part's start have gone on to another run, and are only struck off.
        for span in spans {
            let mut merge = Merge::of_runs(tables, &others.runs, &span)?;
            while let Some(entry) = merge.entry()? {
                if let Some(index) = mended.lost_block_of(entry.key)
                    && let Some(unnamed) = &mut losses[index].unnamed
                {
                    let found = loss::fingerprint(key::hash(entry.key));
                    unnamed.iter().position(|it| *it == found).map(|at| unnamed.remove(at));
                }
                if let Some(loss) =
                    mended.loss_of(entry.key).filter(|_| part.start[..] <= *entry.key)
                    && entry.sequence <= loss.sequence
                    && newer.newest(entry.key, |_, _| ())?.is_none()
                    && !self.copy_sound_entries(entry.key)?
                {
                    self.add_lost_entry(&entry, loss.sequence)?;
                }
                merge.advance(tables)?;
            }
        }
        // Lost range tombstones took no key of their own.
        let of_tombstones = mended.lost_tombstones.as_deref().cloned();
        losses.extend(of_tombstones.map(|loss| Loss { unnamed: Some(Vec::new()), ..loss }));
        losses.iter_mut().for_each(|loss| loss.span = loss.span.within(&part.span()));
        Ok(losses.into_iter().filter(|loss| !loss.span.is_empty()).map(Arc::new).collect())
    }

    fn add_lost_entry(&mut self, older: &Entry<'_>, sequence: u64) -> Result<()> {
        let mut encoded = Scratch::new();
        let body = match older.value.body {
            Body::Lost(kept) => Body::Lost(kept),
            _ => {
                older.value.encode(&mut encoded);
                Body::Lost(&encoded)
            }
        };
        self.output.add(&Entry {
            key: older.key,
            sequence,
            value: Value { body, expires_ms: None },
        })
    }
}

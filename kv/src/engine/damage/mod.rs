//! Living with damage: it fails the reads that need the bad bytes, and nothing else.
//!
//! A read that fails marks its table as suspect. Readers then go round the bad sections with a
//! mended stand-in for the table, and the compactor replaces it and records what was lost. A loss
//! is healed once all its keys have been written or removed again.

mod healing;
mod listing;
mod reads;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use self::healing::is_healed;
pub(crate) use self::listing::Affected;
pub(super) use self::listing::BadValues;
pub(super) use self::reads::{Barriers, find_in_tables};
use super::Engine;
use super::view::View;
use crate::error::Result;
use crate::loss::Loss;
use crate::table::TableReader;
use crate::tree::{Part, RunId, Version};

/// The tables of which a read has failed, those of the oldest run first.
pub(super) fn suspects(version: &Version) -> impl Iterator<Item = (RunId, &Part)> {
    let runs = version.runs.iter().rev();
    let parts = runs.flat_map(|run| run.parts.iter().map(|part| (run.id, part)));
    parts.filter(|(_, part)| part.table.is_suspect())
}

/// `version` with stand-ins for its suspect tables, and their losses. `None` if it has none.
///
/// Older entries show through these losses, so it is only for a reader that stops at each.
pub(super) fn with_stand_ins(tables: &TableReader, version: &Version) -> Result<Option<Version>> {
    let mut changed = None;
    for (run, part) in suspects(version) {
        let (mended, changed) =
            (part.table.mended(tables)?, changed.get_or_insert_with(|| version.clone()));
        changed.run_mut(run).parts.insert(Part::new(mended.table.clone(), part.start.clone()));
        let shares = mended
            .losses()
            .map(|loss| Loss { span: loss.span.within(&part.span()), ..Loss::clone(loss) });
        changed.losses.extend(shares.filter(|loss| !loss.span.is_empty()).map(Arc::new));
    }
    Ok(changed)
}

impl View {
    /// See `with_stand_ins`.
    pub(super) fn with_stand_ins(&self, tables: &TableReader) -> Result<Option<Arc<View>>> {
        let version = with_stand_ins(tables, &self.version)?;
        Ok(version.map(|version| Arc::new(View { version: Arc::new(version), ..self.clone() })))
    }
}

impl Engine {
    /// Runs `work`, and again each time that it has failed on a table which could then be
    /// replaced. The compactor's lock must be free.
    pub(super) fn despite_damage<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        let replaced = || self.context.counts.replaced_tables.load(Relaxed);
        loop {
            let before = replaced();
            match work() {
                Err(error) if error.is_damage() => {
                    self.compactor.lock().replace_suspect(&self.context)?;
                    if replaced() == before {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
    }
}

//! The slow paths of point reads and scans, for a store that has met damage.

use std::sync::Arc;

use super::is_healed;
use crate::engine::ReadView;
use crate::error::Result;
use crate::key::{self, Direction, Span};
use crate::loss::{self, Loss};
use crate::table::TableReader;
use crate::tree::{Part, Version};
use crate::value::{Body, Entry};

/// Looks for `key` in the tables. `if_live` gets its newest entry, and how far that is hidden.
#[cold]
pub(in crate::engine) fn find_in_tables<T>(
    tables: &TableReader,
    version: &Version,
    (key, mut hidden_through): (&[u8], u64),
    if_live: impl Fn(Entry<'_>, u64) -> Option<T>,
) -> Result<Option<T>> {
    let look = |part: &Part, hidden_through: &mut u64| -> Result<Option<Result<Option<T>>>> {
        *hidden_through = part.hidden_through(tables, key)?.max(*hidden_through);
        let answer = |entry: Entry<'_>| match entry.value.body {
            Body::Lost(_) if entry.sequence > *hidden_through => Err(loss::lost_entry(key)),
            _ => Ok(if_live(entry, *hidden_through)),
        };
        let may_answer = part.summary().max_sequence > *hidden_through
            && part.table.may_contain(tables, key::hash(key))?;
        if may_answer { part.table.get(tables, key, answer) } else { Ok(None) }
    };
    for part in version.runs.iter().filter_map(|run| run.parts.containing(key)) {
        let answer = match look(part, &mut hidden_through) {
            Err(error) if error.is_damage() => {
                let mended = part.table.mended(tables)?;
                let stand_in = Part::new(mended.table.clone(), part.start.clone());
                let answer = look(&stand_in, &mut hidden_through)?;
                let loss = mended.loss_of(key).filter(|loss| loss.sequence > hidden_through);
                answer.or(loss.map(|_| Err(error)))
            }
            outcome => outcome?,
        };
        if let Some(answer) = answer {
            return answer;
        }
    }
    let mut losses = version.losses.iter();
    match losses.find(|loss| loss.sequence > hidden_through && loss.may_have(key)) {
        Some(loss) => Err(loss.error()),
        None => Ok(None),
    }
}

impl ReadView {
    /// See `is_healed`.
    pub(super) fn has_healed(
        &self,
        tables: &TableReader,
        loss: &Loss,
        span: &Span,
    ) -> Result<bool> {
        let frozen =
            self.view.memtables().skip(1).map(|memtable| (&**memtable, memtable.read_point()));
        let memtables: Vec<_> =
            [(&*self.view.active, self.point.clone())].into_iter().chain(frozen).collect();
        is_healed(tables, (&memtables, &self.view.version), loss, span)
    }
}

/// A scan cannot tell where in a loss its unnamed keys lie, so it must stop at the edge.
#[derive(Default)]
pub(in crate::engine) struct Barriers {
    healed: Vec<Arc<Loss>>,
}

impl Barriers {
    /// The first loss that stops a scan of `span`, if it lies in the part that was `reached`.
    pub(in crate::engine) fn first(
        &mut self,
        tables: &TableReader,
        read_view: &ReadView,
        [span, reached]: [&Span; 2],
        direction: Direction,
    ) -> Result<Option<Arc<Loss>>> {
        let is_met = |loss: &&Arc<Loss>| {
            loss.has_unnamed_keys()
                && !loss.span.within(reached).is_empty()
                && !self.healed.iter().any(|healed| Arc::ptr_eq(healed, loss))
        };
        let mut met: Vec<_> = read_view.view.version.losses.iter().filter(is_met).collect();
        met.sort_by_key(|loss| loss.span.near(direction));
        if direction == Direction::Backward {
            met.reverse();
        }
        for loss in met {
            if !read_view.has_healed(tables, loss, span)? {
                return Ok(Some(loss.clone()));
            }
            self.healed.push(loss.clone());
        }
        Ok(None)
    }
}

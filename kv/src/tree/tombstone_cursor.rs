//! Follows a walk through one set of range tombstones, and says what hides its current key.

use super::Run;
use crate::error::Result;
use crate::key::{self, Direction, Key};
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::table::TableReader;

pub(super) enum Tombstones {
    /// Only those up to this sequence number count.
    InMemory(RangeTombstones, u64),
    OfRun(Run),
}

pub(super) struct TombstoneCursor {
    tombstones: Tombstones,
    /// `None` before the first key.
    stretch: Option<Stretch>,
}

/// Keys that are all hidden alike.
pub(super) struct Stretch {
    /// Zero if nothing hides them.
    pub(super) hidden_through: u64,
    /// Where the walk leaves them, if it does.
    pub(super) far_edge: Option<Key>,
}

impl Stretch {
    /// The stretch of `key`, given the first tombstone that a walk from it meets.
    fn before_or_in(nearest: &RangeTombstone, key: &[u8], direction: Direction) -> Stretch {
        let near_edge = nearest.span.near(direction);
        match direction.has_crossed(key, near_edge) {
            true => Stretch {
                hidden_through: nearest.sequence,
                far_edge: Some(nearest.span.far(direction).into()),
            },
            false => Stretch { hidden_through: 0, far_edge: Some(near_edge.into()) },
        }
    }
}

impl TombstoneCursor {
    pub(super) fn new(tombstones: Tombstones) -> Self {
        TombstoneCursor { tombstones, stretch: None }
    }

    /// Keys must come in the order of `direction`.
    #[inline]
    pub(super) fn stretch_at(
        &mut self,
        tables: &TableReader,
        key: &[u8],
        direction: Direction,
    ) -> Result<&Stretch> {
        let is_left = |stretch: &mut Stretch| {
            stretch.far_edge.as_ref().is_some_and(|edge| direction.has_crossed(key, edge))
        };
        self.stretch.take_if(is_left);
        Ok(match &mut self.stretch {
            Some(stretch) => stretch,
            none => none.insert(self.tombstones.stretch_at(tables, key, direction)?),
        })
    }
}

impl Tombstones {
    fn stretch_at(
        &self,
        tables: &TableReader,
        key: &[u8],
        direction: Direction,
    ) -> Result<Stretch> {
        let boundary = match direction {
            Direction::Forward => key.into(),
            Direction::Backward => key::successor(key),
        };
        let open_ended = Stretch { hidden_through: 0, far_edge: None };
        Ok(match self {
            Tombstones::InMemory(tombstones, max_sequence) => {
                let Some(nearest) = tombstones.nearest(&boundary, direction) else {
                    return Ok(open_ended);
                };
                let mut stretch = Stretch::before_or_in(nearest, key, direction);
                if stretch.hidden_through > *max_sequence {
                    stretch.hidden_through = 0;
                }
                stretch
            }
            Tombstones::OfRun(run) => {
                let Some(part) = run.parts.nearest(&boundary, direction) else {
                    return Ok(open_ended);
                };
                match part.nearest_range_tombstone(tables, &boundary, direction)? {
                    Some(nearest) => Stretch::before_or_in(&nearest, key, direction),
                    None => {
                        Stretch { far_edge: Some(part.span().far(direction).into()), ..open_ended }
                    }
                }
            }
        })
    }
}

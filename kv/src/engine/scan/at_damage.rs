//! What a scan does when it meets damage.

use super::{End, Scan};
use crate::engine::damage::Barriers;
use crate::engine::{Engine, ReadView};
use crate::error::{Error, Result};
use crate::key::{Direction, Span};

impl Scan {
    /// Starts anew with stand-ins for the tables that have failed. With none, gives `error` back.
    #[cold]
    pub(super) fn go_round(&mut self, engine: &Engine, error: Error) -> Result<()> {
        if !error.is_damage() {
            return Err(error);
        }
        let view = self.read_view.view.with_stand_ins(&engine.context.tables)?.ok_or(error)?;
        (self.span, self.ends, self.read_view.view) = (self.remaining(), [None, None], view);
        Ok(())
    }
}

impl End {
    /// Cuts the batch at the first loss in its way, and makes that its failure.
    #[cold]
    pub(super) fn stop_at_loss(
        &mut self,
        engine: &Engine,
        read_view: &ReadView,
        (span, is_at_end): (&Span, bool),
        barriers: &mut Barriers,
    ) -> Result<()> {
        let (mut reached, direction) = (span.clone(), self.direction);
        if !is_at_end {
            let Some(last) = self.rows.last() else { return Ok(()) };
            // A row that lies in a loss may have a lost key just before it.
            let last = Span::of_key(&self.bytes[last.key.clone()]);
            match direction {
                Direction::Forward => reached.end = last.end,
                Direction::Backward => reached.start = last.start,
            }
        }
        if let Some(loss) =
            barriers.first(&engine.context.tables, read_view, [span, &reached], direction)?
        {
            let edge = loss.span.near(direction);
            self.rows.retain(|row| !direction.has_crossed(&self.bytes[row.key.clone()], edge));
            self.failure = Some(loss.error());
        }
        Ok(())
    }
}

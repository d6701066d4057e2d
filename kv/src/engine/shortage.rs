//! Keeps writers out of the reserve, and makes room when the device is nearly full.

use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::write::{Need, Writer};
use crate::error::Result;
use crate::storage::LAST_BLOCKS;

/// Values expire as time passes, so cleaning is tried again after this even if nothing was written.
const RECLAIM_RETRY_NS: u64 = 1_000_000_000;

impl Engine {
    /// Makes sure that the record leaves the reserve whole, and cleans for as long as that helps.
    pub(super) fn secure_space(
        &self,
        writer: &mut Writer,
        need: Need,
        inserts: bool,
    ) -> Result<()> {
        let reserve = |writer: &Writer| {
            let reserve = self.reserve(&self.view.load());
            let table_blocks = 2 * need.arena_bytes as u64 / self.space().block_bytes;
            let own_blocks = writer.log.blocks_short(need.log_bytes) + table_blocks;
            let outcome = self.space().reserve(own_blocks + reserve.after_insert);
            self.short_of_space.store(outcome.is_err(), Relaxed);
            match outcome {
                Err(_) if !inserts && own_blocks == 0 => Ok(()),
                Err(_) if !inserts => self.space().reserve(own_blocks + reserve.after_removal),
                outcome => outcome,
            }
        };
        let shortage = match reserve(writer) {
            Err(error) if error.is_no_space() => error,
            outcome => return outcome,
        };
        let (sequence, now_ns) = (writer.memtable.sequence(), self.runtime().now_ns());
        let may_expire = || self.version().parts().any(|part| part.summary().expiring_bytes > 0);
        let is_futile = writer.futile_reclaim.is_some_and(|(futile_sequence, futile_ns)| {
            futile_sequence == sequence && (now_ns < futile_ns + RECLAIM_RETRY_NS || !may_expire())
        });
        if !is_futile {
            tracing::warn!(%shortage, "cleaning to make room for a write");
            let reclaimed = self.stall(|| {
                self.flush_everything(writer)?;
                self.reclaim_until(|| reserve(writer).is_ok())
            });
            if reclaimed
                .or_else(|error| if error.is_no_space() { Ok(false) } else { Err(error) })?
            {
                return Ok(());
            }
        }
        match reserve(writer) {
            // Only removals can help now, so they may go on until the flush itself lacks room.
            Err(error) if error.is_no_space() && !inserts => {
                self.space().reserve(writer.log.blocks_short(need.log_bytes) + 1 + LAST_BLOCKS)
            }
            Err(error) => {
                if !is_futile {
                    writer.futile_reclaim = Some((sequence, self.runtime().now_ns()));
                }
                Err(error)
            }
            Ok(()) => Ok(()),
        }
    }

    /// Flushes until `keep` memtables are frozen, and makes room for that if it must.
    pub(super) fn flush_or_reclaim(&self, keep: usize) -> Result<()> {
        match self.flush_down_to(keep) {
            Err(error) if error.is_no_space() => {
                self.reclaim_until(|| self.flush_down_to(keep).is_ok())?;
                self.flush_down_to(keep)
            }
            outcome => outcome,
        }
    }
}

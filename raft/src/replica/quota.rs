//! Refuses inserts before a store is full. A full one could not even log a removal.

use std::time::{Duration, Instant};

use flashblox_kv::Db;

use crate::error::{Error, Result};
use crate::worker::unblock;

/// A refusal stands this long, so that a stream of inserts does not keep the store settling.
const REFUSAL_LASTS: Duration = Duration::from_millis(200);

/// For the store's reserve and its partly filled blocks, in a file of the default block size.
const SLACK_BYTES: u64 = 16 << 20;

/// How much may be live. A snapshot needs room for the old state and the new.
pub(super) fn limit_bytes(capacity_bytes: u64) -> Result<u64> {
    if capacity_bytes < 2 * SLACK_BYTES {
        let least = 2 * SLACK_BYTES;
        return Err(Error::invalid(format!(
            "capacity_bytes is {capacity_bytes}, but must be {least} or more"
        )));
    }
    Ok((capacity_bytes - SLACK_BYTES) / 2)
}

pub(super) struct Quota {
    db: Db,
    limit_bytes: u64,
    /// What may be admitted before the store is measured again.
    allowance_bytes: u64,
    refusal: Option<(Instant, Error)>,
}

impl Quota {
    pub(super) fn new(db: Db, limit_bytes: u64) -> Quota {
        Quota { db, limit_bytes, allowance_bytes: 0, refusal: None }
    }

    /// `unapplied_bytes` were admitted, but are not in the store yet.
    pub(super) async fn admit(&mut self, bytes: u64, unapplied_bytes: u64) -> Result<()> {
        if let Some((_, refusal)) =
            self.refusal.as_ref().filter(|it| it.0.elapsed() < REFUSAL_LASTS)
        {
            return Err(refusal.clone());
        }
        // A write lies in the log and in the state.
        let (cost_bytes, unapplied_bytes) = (2 * bytes, 2 * unapplied_bytes);
        if cost_bytes > self.allowance_bytes {
            let (db, limit_bytes) = (self.db.clone(), self.limit_bytes);
            let live_bytes = unblock(move || {
                // Until a flush, all that was written counts as live.
                if db.stats().live_bytes + unapplied_bytes + cost_bytes > limit_bytes {
                    db.settle()?;
                }
                Ok(db.stats().live_bytes + unapplied_bytes)
            });
            let live_bytes = live_bytes.await?;
            let room_bytes = limit_bytes.saturating_sub(live_bytes);
            if cost_bytes > room_bytes {
                let refusal = Error::NoSpace {
                    reason: format!(
                        "{live_bytes} bytes are live, a write needs {cost_bytes} more, and inserts \
                     stop at {limit_bytes} under this quota"
                    ),
                };
                return Err(self.refusal.insert((Instant::now(), refusal)).1.clone());
            }
            // Other leaders may write meanwhile, so an allowance stays small.
            self.allowance_bytes = room_bytes.min(cost_bytes.max(limit_bytes / 32));
        }
        self.allowance_bytes -= cost_bytes;
        Ok(())
    }
}

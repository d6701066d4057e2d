//! When the log needs to hear the time.
//!
//! The leader's clock decides only whether to log the time. What has expired is decided by the log.

use super::layout::Applied;

/// A clock this far behind the last command's has been set back.
const STEP_BACK_MS: u64 = 1000;

/// The next expiry, by the clock of the last command.
#[derive(Clone, Copy, Default)]
pub(crate) struct Alarm {
    last_unix_ms: u64,
    due_unix_ms: Option<u64>,
}

impl Alarm {
    /// `next_due_ms` is in log time, and `u64::MAX` if nothing expires.
    pub(super) fn new(applied: &Applied, next_due_ms: u64) -> Alarm {
        let wait_ms = next_due_ms.saturating_sub(applied.time_ms);
        let due_unix_ms = (next_due_ms < u64::MAX).then(|| applied.unix_ms.saturating_add(wait_ms));
        Alarm { last_unix_ms: applied.unix_ms, due_unix_ms }
    }

    /// Whether there are keys to remove, or log time stands still because the clock was set back.
    pub(crate) fn is_due(&self, unix_ms: u64) -> bool {
        let has_stepped_back = unix_ms.saturating_add(STEP_BACK_MS) < self.last_unix_ms;
        self.due_unix_ms.is_some_and(|due_ms| due_ms <= unix_ms || has_stepped_back)
    }

    /// Whether a read could find a key that logging `unix_ms` would expire.
    pub(crate) fn has_unlogged_expiry(&self, unix_ms: u64) -> bool {
        self.last_unix_ms < unix_ms && self.is_due(unix_ms)
    }
}

//! Writes that take effect together.

use std::fmt;
use std::sync::Arc;

use super::store::Store;
use super::writes::{Writes, write_methods};
use super::{KeyRange, Keyspace};
use crate::error::Result;

const MAX_REMOVAL_BYTES: usize = 16 << 10;

/// Writes to any keyspaces that take effect in order and all at once, also across a crash.
///
/// A write that is refused, for its size say, makes [`commit`](Self::commit) fail as a whole.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let db = flashblox_kv::Db::open(dir.path().join("app.blox"))?;
/// let (inbox, archive) = (db.keyspace("inbox")?, db.keyspace("archive")?);
/// let mut batch = db.batch();
/// batch.remove(&inbox, "17").insert(&archive, "17", "Hello");
/// batch.commit()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    pub(super) writes: Writes,
}

impl Batch {
    pub(super) fn new(store: Arc<Store>) -> Batch {
        Batch { writes: Writes::new(store, None) }
    }

    write_methods!();

    /// Writes the batch.
    ///
    /// # Errors
    ///
    /// As for the single writes, and [`Error::TooLarge`](crate::Error::TooLarge) beyond
    /// [`MAX_BATCH_BYTES`](crate::MAX_BATCH_BYTES).
    pub fn commit(self) -> Result<()> {
        self.writes.commit_if(|| Ok(()))
    }

    /// Writes a small batch that frees space, though it also inserts: a count that goes with a
    /// removal, say. Like a removal, it may use the room that a full store keeps for those.
    ///
    /// Batches that free less than they add use that room up, and then removals fail too.
    ///
    /// # Errors
    ///
    /// As for [`commit`](Self::commit), but the limit is 16 KiB.
    #[doc(hidden)]
    pub fn commit_as_removal(mut self) -> Result<()> {
        self.writes.count_as_removal(MAX_REMOVAL_BYTES)?;
        self.commit()
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Batch")
            .field("writes", &self.writes.count())
            .finish_non_exhaustive()
    }
}

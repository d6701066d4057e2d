//! Running totals of what a die has spent its time on.
//!
//! A die is never idle while a command is queued at it. So the growth of these totals between a
//! command's submission and its start is exactly its wait, split by cause, at a constant cost.

use super::{Class, Operation, Origin};
use crate::WaitCause;

/// The causes of [`QueueWaits`], in its order.
pub(super) const CAUSES: [WaitCause; 6] = [
    WaitCause::OwnReads,
    WaitCause::OwnWrites,
    WaitCause::Erase,
    WaitCause::Neighbor,
    WaitCause::Gc,
    WaitCause::Migration,
];
/// How many of the causes are the viewer's own work.
const OWN: usize = 2;
const OWN_READS: usize = 0;
const OWN_WRITES: usize = 1;
const ERASE: usize = 2;
const NEIGHBOR: usize = 3;
const GC: usize = 4;
const MIGRATION: usize = 5;

/// Nanoseconds by cause, as one owner sees them.
pub(super) type QueueWaits = [u64; CAUSES.len()];

/// Where in [`QueueWaits`] a command's time goes, for `viewer`.
#[inline]
pub(super) fn cause_index(origin: Origin, operation: Operation, viewer: u32) -> usize {
    match (origin.class, operation) {
        (Class::Gc, _) => GC,
        (Class::Migration, _) => MIGRATION,
        (_, Operation::Erase) => ERASE,
        _ if origin.owner != viewer => NEIGHBOR,
        (_, Operation::Read) => OWN_READS,
        (_, Operation::Program | Operation::Copyback) => OWN_WRITES,
    }
}

#[derive(Default)]
pub(super) struct BusyTotals {
    erase_ns: u64,
    gc_ns: u64,
    migration_ns: u64,
    all_owners_ns: u64,
    /// Each owner's reads and programs.
    owners: Vec<(u32, [u64; OWN])>,
}

impl BusyTotals {
    #[inline]
    pub(super) fn add(&mut self, origin: Origin, operation: Operation, ns: u64) {
        match cause_index(origin, operation, origin.owner) {
            ERASE => self.erase_ns += ns,
            GC => self.gc_ns += ns,
            MIGRATION => self.migration_ns += ns,
            cause => {
                self.all_owners_ns += ns;
                let known = self.owners.iter().position(|(owner, _)| *owner == origin.owner);
                let index = known.unwrap_or_else(|| {
                    self.owners.push((origin.owner, [0; OWN]));
                    self.owners.len() - 1
                });
                self.owners[index].1[cause] += ns;
            }
        }
    }

    #[inline]
    pub(super) fn seen_by(&self, viewer: u32) -> QueueWaits {
        let own = self.owners.iter().find(|(owner, _)| *owner == viewer);
        let [reads, writes] = own.map_or([0; OWN], |(_, own)| *own);
        let neighbors = self.all_owners_ns - reads - writes;
        [reads, writes, self.erase_ns, neighbors, self.gc_ns, self.migration_ns]
    }
}

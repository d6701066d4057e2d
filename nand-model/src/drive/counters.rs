//! Counts of the work that a drive has been given.

use super::Drive;
use crate::{Class, Operation, Origin};

/// Pages and blocks submitted since the drive was powered on. A multi-plane command counts once
/// for each of its planes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Pages read, in whole or in part.
    pub page_reads: u64,
    /// Pages programmed with data from the channel.
    pub page_programs: u64,
    /// Pages copied within a plane.
    pub copybacks: u64,
    /// Blocks erased.
    pub erases: u64,
}

impl Counters {
    /// What has been added since an earlier reading.
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(&self, other: &Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            page_reads: with(self.page_reads, other.page_reads),
            page_programs: with(self.page_programs, other.page_programs),
            copybacks: with(self.copybacks, other.copybacks),
            erases: with(self.erases, other.erases),
        }
    }
}

/// One die's counters, by origin.
#[derive(Default)]
pub(super) struct DieCounters(Vec<(Origin, Counters)>);

impl DieCounters {
    pub(super) fn add(&mut self, origin: Origin, operation: Operation, planes: u64) {
        let index = self.0.iter().position(|(known, _)| *known == origin).unwrap_or_else(|| {
            self.0.push((origin, Counters::default()));
            self.0.len() - 1
        });
        let counters = &mut self.0[index].1;
        *match operation {
            Operation::Read => &mut counters.page_reads,
            Operation::Program => &mut counters.page_programs,
            Operation::Copyback => &mut counters.copybacks,
            Operation::Erase => &mut counters.erases,
        } += planes;
    }
}

impl Drive {
    /// The work of the whole drive.
    pub fn counters(&self) -> Counters {
        self.sum_counters(|_| true, |_| true)
    }

    /// The work of one die.
    pub fn die_counters(&self, die: u32) -> Counters {
        self.sum_counters(|other| other == die, |_| true)
    }

    /// The work of one channel's dies.
    pub fn channel_counters(&self, channel: u32) -> Counters {
        self.sum_counters(|die| self.geometry().channel_of(die) == channel, |_| true)
    }

    /// The work done for one owner, in all classes.
    pub fn owner_counters(&self, owner: u32) -> Counters {
        self.sum_counters(|_| true, |origin| origin.owner == owner)
    }

    /// The work of one class, for all owners.
    pub fn class_counters(&self, class: Class) -> Counters {
        self.sum_counters(|_| true, |origin| origin.class == class)
    }

    fn sum_counters(
        &self,
        wants_die: impl Fn(u32) -> bool,
        wants_origin: impl Fn(Origin) -> bool,
    ) -> Counters {
        let mut sum = Counters::default();
        for (_, die) in (0..).zip(&self.shared.dies).filter(|(die, _)| wants_die(*die)) {
            for (_, counters) in die.lock().counters.0.iter().filter(|(of, _)| wants_origin(*of)) {
                sum = sum.combine(counters, u64::saturating_add);
            }
        }
        sum
    }
}

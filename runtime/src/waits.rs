//! Each task's account of what it has waited for.

use std::cell::Cell;

/// What a task spent time on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum WaitCause {
    /// The flash operation itself, with its transfer.
    Flash,
    /// The same tenant's other reads.
    OwnReads,
    /// The same tenant's programs.
    OwnWrites,
    /// Another tenant's reads and programs.
    Neighbor,
    /// An erase.
    Erase,
    /// The firmware's garbage collection.
    Gc,
    /// A wear-levelling swap.
    Migration,
    /// A channel that carried another transfer.
    Channel,
    /// The token bucket.
    RateLimiter,
    /// Work on the host.
    Cpu,
}

impl WaitCause {
    /// Every cause, in the order of declaration.
    pub const ALL: &[WaitCause] = &[
        Self::Flash,
        Self::OwnReads,
        Self::OwnWrites,
        Self::Neighbor,
        Self::Erase,
        Self::Gc,
        Self::Migration,
        Self::Channel,
        Self::RateLimiter,
        Self::Cpu,
    ];
}

/// Nanoseconds for each [`WaitCause`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Waits([u64; WaitCause::ALL.len()]);

impl Waits {
    /// Adds `ns` nanoseconds to `cause`.
    #[doc(hidden)]
    #[inline]
    pub fn add(&mut self, cause: WaitCause, ns: u64) {
        self.0[cause as usize] = self.0[cause as usize].saturating_add(ns);
    }

    /// The nanoseconds put down to `cause`.
    #[inline]
    pub fn get_ns(&self, cause: WaitCause) -> u64 {
        self.0[cause as usize]
    }

    /// The nanoseconds of all causes together.
    pub fn total_ns(&self) -> u64 {
        self.0.iter().fold(0, |sum, ns| sum.saturating_add(*ns))
    }

    /// What has been added since the account stood at `earlier`.
    #[must_use]
    #[inline]
    pub fn since(&self, earlier: &Waits) -> Waits {
        Waits(std::array::from_fn(|i| self.0[i].saturating_sub(earlier.0[i])))
    }
}

thread_local! {
    /// The executor swaps this as it switches coroutines, so it is always the running task's.
    static ACCOUNT: Cell<Waits> = const { Cell::new(Waits([0; WaitCause::ALL.len()])) };
}

pub(crate) fn current() -> Waits {
    ACCOUNT.get()
}

pub(crate) fn replace(waits: Waits) -> Waits {
    ACCOUNT.replace(waits)
}

pub(crate) fn record(waits: &Waits) {
    let account = current();
    ACCOUNT.set(Waits(std::array::from_fn(|i| account.0[i].saturating_add(waits.0[i]))));
}

//! Lets a transaction that keeps meeting conflicts hold other tasks' writes back for a while.
//!
//! A turn only makes a commit likely. The transaction is validated as any other.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use flashblox::{Lock, LockGuard, Runtime, Signal, TaskId};
use parking_lot::Mutex;

use super::Engine;

const CONFLICTS_BEFORE_A_TURN: u32 = 3;
const MIN_TURN_NS: u64 = 10_000_000;
const MAX_TURN_NS: u64 = 10_000_000_000;

#[derive(Default)]
pub(super) struct Turns {
    /// Whether `state` has a holder, so that a write seldom needs its lock.
    is_taken: AtomicBool,
    state: Mutex<State>,
    changed: Signal,
}

#[derive(Default)]
struct State {
    holder: Option<Holder>,
    /// They all write before the next turn begins, so none waits for two.
    held_writers: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Holder {
    task: TaskId,
    until_ns: u64,
}

/// Ends its turn when it is dropped.
struct Turn<'a>(&'a Turns, Holder);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.end(self.1);
    }
}

impl Turns {
    /// Locks `writer`, after another task's turn if there is one.
    #[inline]
    pub(super) fn admit<'a, T>(&self, runtime: &Runtime, writer: &'a Lock<T>) -> LockGuard<'a, T> {
        let guard = writer.lock();
        if self.is_taken.load(SeqCst) { self.hold_back(runtime, writer, guard) } else { guard }
    }

    #[cold]
    fn hold_back<'a, T>(
        &self,
        runtime: &Runtime,
        writer: &'a Lock<T>,
        guard: LockGuard<'a, T>,
    ) -> LockGuard<'a, T> {
        let mut state = self.state.lock();
        let Some(holder) = state.holder.filter(|holder| holder.task != runtime.task_id()) else {
            return guard;
        };
        state.held_writers += 1;
        drop((state, guard));
        self.wait_out(runtime, holder);
        let guard = writer.lock();
        self.state.lock().held_writers -= 1;
        self.changed.notify_all();
        guard
    }

    fn wait_out(&self, runtime: &Runtime, holder: Holder) {
        let has_ended = || (self.state.lock().holder != Some(holder)).then_some(());
        self.changed.wait_until_deadline(runtime, holder.until_ns, has_ended);
        self.end(holder);
    }

    fn end(&self, holder: Holder) {
        let mut state = self.state.lock();
        if state.holder.take_if(|current| *current == holder).is_some() {
            self.is_taken.store(false, SeqCst);
            drop(state);
            self.changed.notify_all();
        }
    }

    /// `None` if the calling task has the turn already.
    fn take(&self, runtime: &Runtime, length_ns: u64) -> Option<Turn<'_>> {
        let task = runtime.task_id();
        loop {
            let outcome = self.changed.wait_until(|| {
                let mut state = self.state.lock();
                match state.holder {
                    Some(other) => Some(Err(other)),
                    None if state.held_writers > 0 => None,
                    None => {
                        self.is_taken.store(true, SeqCst);
                        let until_ns = runtime.now_ns() + length_ns;
                        Some(Ok(*state.holder.insert(Holder { task, until_ns })))
                    }
                }
            });
            match outcome {
                Ok(holder) => return Some(Turn(self, holder)),
                Err(holder) if holder.task == task => return None,
                Err(other) => self.wait_out(runtime, other),
            }
        }
    }
}

/// The attempts of one transaction.
#[derive(Default)]
pub(crate) struct Contender {
    attempts: u32,
    /// Of those without a turn. An attempt in a turn may have waited for a writer that it held.
    longest_ns: u64,
}

impl Contender {
    /// Runs the next attempt, in a turn if it has earned one.
    pub(crate) fn attempt<T>(&mut self, engine: &Engine, attempt: impl FnOnce() -> T) -> T {
        let (runtime, turn_ns) = (engine.runtime(), self.turn_ns());
        self.attempts = self.attempts.saturating_add(1);
        if let Some(turn_ns) = turn_ns {
            let _turn = engine.turns.take(runtime, turn_ns);
            // A write that was admitted before the turn must land before the attempt reads.
            drop(engine.writer.lock());
            return attempt();
        }
        // Most transactions commit at once, and need not read the clock.
        let start_ns = (self.attempts > 1).then(|| runtime.now_ns());
        let outcome = attempt();
        self.longest_ns = self.longest_ns.max(start_ns.map_or(0, |ns| runtime.now_ns() - ns));
        outcome
    }

    /// Twice as long as an attempt takes, and twice that after each turn that was too short.
    fn turn_ns(&self) -> Option<u64> {
        let turns = self.attempts.checked_sub(CONFLICTS_BEFORE_A_TURN)?;
        let first_ns = (2 * self.longest_ns).max(MIN_TURN_NS);
        Some(first_ns.saturating_mul(1 << turns.min(16)).min(MAX_TURN_NS))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_begin_after_three_conflicts_and_grow_to_a_limit() {
        let turn_ms = |attempts| {
            Contender { attempts, longest_ns: 30_000_000 }.turn_ns().map(|ns| ns / 1_000_000)
        };
        assert_eq!([2, 3, 4, u32::MAX].map(turn_ms), [None, Some(60), Some(120), Some(10_000)]);
    }
}

//! Tasks, locks and timers that work alike on the wall clock and a simulated one.
//!
//! Code that spawns, sleeps and waits only through a [`Runtime`], a [`Lock`] and a [`Signal`] runs
//! unchanged on every [`Clock`]: as threads in production, and as coroutines in a simulation, where
//! sleeping takes no real time and every run is the same.
//!
//! ```
//! use flashblox_runtime::{Lock, Runtime};
//! use std::{io, sync::Arc, time::Duration};
//!
//! /// Two tasks each hold a lock for a millisecond. Gives the time when both are done.
//! fn take_turns(runtime: Runtime) -> io::Result<u64> {
//!     let lock = Arc::new(Lock::new(()));
//!     let clock = runtime.clone();
//!     let turn = move || {
//!         let _held = lock.lock();
//!         clock.sleep(Duration::from_millis(1));
//!     };
//!     let other = runtime.spawn("other", turn.clone())?;
//!     turn();
//!     other.join();
//!     Ok(runtime.now_ns())
//! }
//!
//! assert!(take_turns(Runtime::native())? >= 2_000_000);
//! assert_eq!(Runtime::simulate(take_turns)??, 2_000_000);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The tasks of a simulation share one thread. A task that waits while it holds any other kind of
//! lock blocks that thread for good as soon as a second task wants the lock.

mod executor;
mod fork;
mod huge_pages;
mod prefetch;
mod priority;
mod signal;
mod task;
#[cfg(test)]
mod tests;
mod waits;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

pub use executor::SimulationError;
#[doc(hidden)]
pub use fork::{Forked, Process};
#[doc(hidden)]
pub use huge_pages::prefer_huge_pages;
#[doc(hidden)]
pub use prefetch::prefetch_bytes;
pub use signal::{Lock, LockGuard, Signal};
pub use task::Task;
#[doc(hidden)]
pub use task::TaskId;
pub use waits::{WaitCause, Waits};

/// The calendar time at which every simulation starts: 2020-01-01T00:00:00Z.
const VIRTUAL_EPOCH_UNIX_MS: u64 = 1_577_836_800_000;

/// A paced wait ends by spinning this long, because the kernel oversleeps by about half as much.
const PACED_SPIN_NS: u64 = 120_000;

/// A native wait up to this long spins, because the kernel cannot sleep so briefly.
const NATIVE_SPIN_NS: u64 = 40_000;

/// How time passes for a [`Runtime`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Clock {
    /// Tasks are threads, and flash operations add no time.
    Native,
    /// Tasks are coroutines on one thread, and time is simulated.
    Virtual,
    /// Tasks are threads, and modelled time is waited out on the wall clock.
    Paced,
}

/// A clock, and a way to run tasks on it.
///
/// ```
/// use flashblox_runtime::Runtime;
/// use std::time::Duration;
///
/// let elapsed_ns = Runtime::simulate(|runtime| {
///     runtime.sleep(Duration::from_secs(3600)); // takes no real time
///     runtime.now_ns()
/// })?;
/// assert_eq!(elapsed_ns, 3_600_000_000_000);
/// # Ok::<(), flashblox_runtime::SimulationError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Runtime(Time, Arc<AtomicI64>);

#[derive(Clone, Debug)]
enum Time {
    Native(Instant),
    Paced(Instant),
    Virtual(Arc<AtomicU64>),
}

impl Runtime {
    /// Threads on the wall clock, with flash that takes no added time.
    pub fn native() -> Self {
        Runtime(Time::Native(Instant::now()), Arc::default())
    }

    /// Threads on the wall clock, with flash that takes its modelled time.
    pub fn paced() -> Self {
        Runtime(Time::Paced(Instant::now()), Arc::default())
    }

    /// Runs `main` and the tasks it spawns on this thread, under a simulated clock.
    ///
    /// Tasks that are still running when `main` returns are unwound. A panic in any task ends
    /// the simulation and continues in the caller. The runtime, and whatever is built on it, is
    /// of use only inside the simulation.
    ///
    /// # Errors
    ///
    /// Every task waits, and nothing is left to wake one.
    pub fn simulate<T>(main: impl FnOnce(Runtime) -> T) -> Result<T, SimulationError> {
        let now_ns = Arc::new(AtomicU64::new(0));
        let runtime = Runtime(Time::Virtual(now_ns.clone()), Arc::default());
        executor::run(now_ns, move || main(runtime))
    }

    /// Which clock this is.
    pub fn clock(&self) -> Clock {
        match self.0 {
            Time::Native(_) => Clock::Native,
            Time::Paced(_) => Clock::Paced,
            Time::Virtual(_) => Clock::Virtual,
        }
    }

    /// Nanoseconds since the runtime was made.
    #[inline]
    pub fn now_ns(&self) -> u64 {
        match &self.0 {
            Time::Native(start) | Time::Paced(start) => saturating_ns(start.elapsed()),
            Time::Virtual(now_ns) => now_ns.load(Relaxed),
        }
    }

    /// Milliseconds since 1970. A simulation starts on 1 January 2020.
    pub fn unix_time_ms(&self) -> u64 {
        let unix_ms = match self.0 {
            Time::Virtual(_) => VIRTUAL_EPOCH_UNIX_MS + self.now_ns() / 1_000_000,
            _ => SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64),
        };
        unix_ms.saturating_add_signed(self.1.load(Relaxed))
    }

    /// Makes [`unix_time_ms`](Self::unix_time_ms) run `offset_ms` ahead, or behind, as a clock
    /// that was set wrongly does. It is for tests, and touches only this runtime and its clones.
    #[doc(hidden)]
    pub fn set_calendar_offset_ms(&self, offset_ms: i64) {
        self.1.store(offset_ms, Relaxed);
    }

    /// A secret for a hash table whose keys others may choose. It is random on the wall clock, and
    /// always the same in a simulation.
    #[doc(hidden)]
    pub fn hash_key(&self) -> u64 {
        match self.0 {
            Time::Virtual(_) => VIRTUAL_EPOCH_UNIX_MS,
            _ => RandomState::new().hash_one(()),
        }
    }

    /// Which task is calling.
    #[doc(hidden)]
    pub fn task_id(&self) -> TaskId {
        TaskId::current()
    }

    /// Suspends the calling task for `duration`.
    pub fn sleep(&self, duration: Duration) {
        self.sleep_until_ns(self.now_ns().saturating_add(saturating_ns(duration)));
    }

    /// Suspends the calling task until [`now_ns`](Self::now_ns) reaches `deadline_ns`.
    pub fn sleep_until_ns(&self, deadline_ns: u64) {
        let spin_ns = match &self.0 {
            Time::Virtual(now_ns) => return executor::sleep_until(now_ns, deadline_ns),
            Time::Native(_) if deadline_ns <= self.now_ns() + NATIVE_SPIN_NS => {
                while self.now_ns() < deadline_ns {
                    std::hint::spin_loop();
                }
                return;
            }
            Time::Native(_) => 0,
            Time::Paced(_) => PACED_SPIN_NS,
        };
        let sleep_ns = deadline_ns.saturating_sub(self.now_ns()).saturating_sub(spin_ns);
        if sleep_ns > 0 {
            std::thread::sleep(Duration::from_nanos(sleep_ns));
        }
        while self.now_ns() < deadline_ns {
            std::thread::yield_now();
        }
    }

    /// Charges host work to the virtual clock. On the wall clock the work took its own time.
    #[inline]
    pub fn charge_cpu(&self, cost: Duration) {
        if let Time::Virtual(_) = self.0 {
            let mut waits = Waits::default();
            waits.add(WaitCause::Cpu, saturating_ns(cost));
            self.record_waits(&waits);
            self.sleep(cost);
        }
    }

    /// Lets other tasks that are ready run first.
    pub fn yield_now(&self) {
        match self.0 {
            Time::Virtual(_) => executor::yield_now(),
            _ => std::thread::yield_now(),
        }
    }

    /// Starts a task.
    ///
    /// # Errors
    ///
    /// The host refused a thread or a stack, or the runtime's simulation is not running here.
    pub fn spawn<T: Send + 'static>(
        &self,
        name: &str,
        body: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Task<T>> {
        match &self.0 {
            Time::Virtual(now_ns) => Task::coroutine(now_ns, name, body),
            _ => Task::thread(name, body),
        }
    }

    /// As [`spawn`](Self::spawn), for work that no user is waiting for, such as a compaction. On a
    /// modelled drive, a virtual SSD serves other tasks' reads and writes before this one's.
    ///
    /// # Errors
    ///
    /// Those of [`spawn`](Self::spawn).
    pub fn spawn_background<T: Send + 'static>(
        &self,
        name: &str,
        body: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Task<T>> {
        self.spawn(name, move || {
            priority::mark_background();
            body()
        })
    }

    /// Whether [`spawn_background`](Self::spawn_background) started the calling task.
    #[doc(hidden)]
    pub fn is_background(&self) -> bool {
        priority::is_background()
    }

    /// Counts the calling task's simulation as deadlocked once, for this long, only background tasks
    /// have run and no other has a timer. Their periodic ticks would otherwise hide a deadlock.
    #[doc(hidden)]
    pub fn limit_idleness(&self, limit: Duration) {
        executor::limit_idleness(saturating_ns(limit));
    }

    /// Adds `waits` to the calling task's totals.
    #[doc(hidden)]
    pub fn record_waits(&self, waits: &Waits) {
        waits::record(waits);
    }

    /// All that the calling task has waited for so far.
    pub fn waits(&self) -> Waits {
        waits::current()
    }
}

fn saturating_ns(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

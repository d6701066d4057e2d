//! Waiting for a condition or a lock, as a thread or as a coroutine.
//!
//! `parking_lot` lists waiting threads in one table for the whole process. A forked child would
//! inherit entries for threads that it lacks, and whose memory its own threads reuse. So a signal
//! waits on the standard library's types, and the waiters of a lock leave the table for a fork.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{self, Condvar, PoisonError};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use crate::executor::{self, Waker};
use crate::{Runtime, fork};

/// Wakes tasks that wait for some state to change. Change the state, then notify.
///
/// ```
/// use flashblox_runtime::{Runtime, Signal};
/// use std::sync::{Arc, OnceLock};
///
/// let shared = Arc::new((OnceLock::new(), Signal::new()));
/// let theirs = shared.clone();
/// Runtime::native().spawn("answer", move || {
///     theirs.0.get_or_init(|| 42);
///     theirs.1.notify_all();
/// })?;
/// assert_eq!(shared.1.wait_until(|| shared.0.get().copied()), 42);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct Signal {
    notifications: AtomicU64,
    /// Lets `notify_all` skip the mutex while nobody waits.
    waiting: AtomicUsize,
    coroutines: sync::Mutex<Vec<Waker>>,
    threads: Condvar,
}

impl Signal {
    /// A signal that nobody waits on yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes every waiting task check its condition again. Never waits itself.
    #[inline]
    pub fn notify_all(&self) {
        self.notifications.fetch_add(1, SeqCst);
        if self.waiting.load(SeqCst) > 0 {
            self.coroutines().drain(..).for_each(executor::wake);
            self.threads.notify_all();
        }
    }

    /// Calls `ready` now and after each notification, until it gives a value.
    pub fn wait_until<T>(&self, mut ready: impl FnMut() -> Option<T>) -> T {
        loop {
            let seen = self.notifications.load(SeqCst);
            if let Some(value) = ready() {
                return value;
            }
            self.wait_for_notification(seen, None);
        }
    }

    /// Like [`wait_until`](Self::wait_until), but gives `None` once `runtime` reaches `deadline_ns`.
    pub fn wait_until_deadline<T>(
        &self,
        runtime: &Runtime,
        deadline_ns: u64,
        mut ready: impl FnMut() -> Option<T>,
    ) -> Option<T> {
        loop {
            let seen = self.notifications.load(SeqCst);
            if let Some(value) = ready() {
                return Some(value);
            }
            let left_ns = deadline_ns.checked_sub(runtime.now_ns()).filter(|ns| *ns > 0)?;
            self.wait_for_notification(seen, Some(left_ns));
        }
    }

    /// May return early; callers check again.
    fn wait_for_notification(&self, seen: u64, timeout_ns: Option<u64>) {
        self.waiting.fetch_add(1, SeqCst);
        let mut coroutines = self.coroutines();
        if self.notifications.load(SeqCst) == seen {
            if let Some(waker) = executor::current_waker() {
                coroutines.push(waker);
                drop(coroutines);
                executor::park(timeout_ns);
                if timeout_ns.is_some() {
                    self.coroutines().retain(|other| *other != waker);
                }
            } else if let Some(timeout_ns) = timeout_ns {
                drop(self.threads.wait_timeout(coroutines, Duration::from_nanos(timeout_ns)));
            } else {
                drop(self.threads.wait(coroutines));
            }
        }
        self.waiting.fetch_sub(1, SeqCst);
    }

    fn coroutines(&self) -> sync::MutexGuard<'_, Vec<Waker>> {
        self.coroutines.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The longest that a thread which waits for a lock delays a fork.
const MAX_PARK: Duration = Duration::from_millis(20);
const COLLISIONS_BEFORE_BACKOFF: usize = 2;
const BACKOFF: Duration = Duration::from_micros(50);

/// A mutex that may be held across a sleep or a flash operation, on any clock.
#[derive(Debug, Default)]
pub struct Lock<T> {
    value: Mutex<T>,
    /// Touched only by the coroutines of one simulation, which share a thread.
    coroutine_waits: AtomicBool,
    /// How many threads in a row have found it locked.
    collisions: AtomicUsize,
    released: Signal,
}

impl<T> Lock<T> {
    /// An unlocked lock around `value`.
    pub fn new(value: T) -> Self {
        let coroutine_waits = AtomicBool::new(false);
        Lock {
            value: Mutex::new(value),
            coroutine_waits,
            collisions: AtomicUsize::new(0),
            released: Signal::new(),
        }
    }

    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> LockGuard<'_, T> {
        let uncontended = self.value.try_lock().inspect(|_| self.collisions.store(0, Relaxed));
        let guard = uncontended.unwrap_or_else(|| self.lock_contended());
        LockGuard { guard, lock: self }
    }

    #[cold]
    fn lock_contended(&self) -> MutexGuard<'_, T> {
        if executor::current_waker().is_none() {
            return self.lock_as_thread();
        }
        self.released.wait_until(|| {
            self.coroutine_waits.store(true, Relaxed);
            self.value.try_lock()
        })
    }

    /// Backs off under steady contention. Otherwise the lock, and the data under it, would move
    /// between cores at every use. While this thread stays away, the holder uses it many times.
    fn lock_as_thread(&self) -> MutexGuard<'_, T> {
        if self.collisions.load(Relaxed) >= COLLISIONS_BEFORE_BACKOFF {
            let start = Instant::now();
            while start.elapsed() < BACKOFF {
                std::thread::yield_now();
            }
        }
        let guard = loop {
            if let Some(guard) = fork::between_forks(|| self.value.try_lock_for(MAX_PARK)) {
                break guard;
            }
        };
        self.collisions.store(self.collisions.load(Relaxed).saturating_add(1), Relaxed);
        guard
    }
}

/// Access to the value of a [`Lock`], until dropped.
#[derive(Debug)]
pub struct LockGuard<'a, T> {
    guard: MutexGuard<'a, T>,
    lock: &'a Lock<T>,
}

impl<T> Deref for LockGuard<'_, T> {
    type Target = T;
    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for LockGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

impl<T> Drop for LockGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // Notifying before the unlock is safe: no woken coroutine runs until this task waits.
        if self.lock.coroutine_waits.load(Relaxed) {
            self.lock.coroutine_waits.store(false, Relaxed);
            self.lock.released.notify_all();
        }
    }
}

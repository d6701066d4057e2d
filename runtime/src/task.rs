//! Handles to spawned tasks.

use std::io;
use std::panic::resume_unwind;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use crate::{Signal, executor};

/// Tells a task from all others that are running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TaskId {
    thread: std::thread::ThreadId,
    coroutine: Option<usize>,
}

impl TaskId {
    pub(crate) fn current() -> TaskId {
        TaskId { thread: std::thread::current().id(), coroutine: executor::running_task() }
    }
}

/// A task started by [`Runtime::spawn`](crate::Runtime::spawn). Dropping this detaches it.
#[derive(Debug)]
pub struct Task<T>(Kind<T>);

#[derive(Debug)]
enum Kind<T> {
    Thread(JoinHandle<T>),
    Coroutine(Arc<Outcome<T>>),
}

#[derive(Debug)]
struct Outcome<T> {
    /// `Some(None)` once the task has ended without a result.
    result: Mutex<Option<Option<T>>>,
    ended: Signal,
}

/// Reports the end of a coroutine, also when it is unwound.
struct EndNotifier<T>(Arc<Outcome<T>>);

impl<T> Drop for EndNotifier<T> {
    fn drop(&mut self) {
        self.0.result.lock().get_or_insert(None);
        self.0.ended.notify_all();
    }
}

impl<T: Send + 'static> Task<T> {
    pub(crate) fn thread(
        name: &str,
        body: impl FnOnce() -> T + Send + 'static,
    ) -> io::Result<Self> {
        // A thread name with a NUL in it makes the standard library panic.
        let builder = std::thread::Builder::new().name(name.replace('\0', " "));
        Ok(Task(Kind::Thread(builder.spawn(body)?)))
    }

    pub(crate) fn coroutine(
        clock: &Arc<AtomicU64>,
        name: &str,
        body: impl FnOnce() -> T + 'static,
    ) -> io::Result<Self> {
        let outcome = Arc::new(Outcome { result: Mutex::new(None), ended: Signal::new() });
        let notifier = EndNotifier(outcome.clone());
        executor::spawn(clock, name, move || {
            let result = body();
            *notifier.0.result.lock() = Some(Some(result));
            drop(notifier);
        })?;
        Ok(Task(Kind::Coroutine(outcome)))
    }
}

impl<T> Task<T> {
    /// Waits for the task's result. If the task panicked, the panic continues here.
    pub fn join(self) -> T {
        self.try_join().unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Waits for the task's result, or its panic. This is the one to call from a `Drop`.
    ///
    /// # Errors
    ///
    /// The task panicked, or was unwound because its simulation ended.
    #[doc(hidden)]
    pub fn try_join(self) -> std::thread::Result<T> {
        match self.0 {
            Kind::Thread(handle) => handle.join(),
            Kind::Coroutine(outcome) => {
                let result = outcome.ended.wait_until(|| outcome.result.lock().take());
                result.ok_or_else(|| Box::new(executor::Cancelled) as _)
            }
        }
    }
}

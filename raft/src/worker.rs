//! A task that does blocking work for async callers.
//!
//! It runs on the store's own runtime, so it suits any executor, and the crash-test kit drives the
//! same code that ships.

use std::sync::Arc;

use flashblox_kv::flashblox::{Runtime, Signal};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::error::{Error, Result};

type Job<S> = Box<dyn FnOnce(&mut S) + Send>;

/// Runs jobs in order on a state that it owns. The last clone to go ends the task, which then
/// drops the state. So a store never closes on the caller's thread.
pub(crate) struct Worker<S>(Arc<Sender<S>>);

struct Sender<S> {
    queue: Arc<Queue<S>>,
    ended: Ended,
}

struct Queue<S> {
    inbox: Mutex<Inbox<S>>,
    changed: Signal,
}

struct Inbox<S> {
    jobs: Vec<Job<S>>,
    is_open: bool,
}

/// Tells when a worker has dropped its state.
#[derive(Clone)]
pub(crate) struct Ended(watch::Receiver<()>);

impl Ended {
    pub(crate) async fn wait(mut self) {
        while self.0.changed().await.is_ok() {}
    }
}

impl<S: Send + 'static> Worker<S> {
    /// `finish_round` runs after each group of jobs that had been waiting together.
    pub(crate) fn start(
        runtime: &Runtime,
        name: &'static str,
        state: S,
        finish_round: fn(&mut S),
    ) -> Result<Worker<S>> {
        let inbox = Mutex::new(Inbox { jobs: Vec::new(), is_open: true });
        let queue = Arc::new(Queue { inbox, changed: Signal::new() });
        let (running, ended) = watch::channel(());
        let receiver = Receiver(queue.clone());
        let work = move || {
            // Locals drop in reverse order, so `Ended` fires only once the state is gone.
            let _running = running;
            let mut state = state;
            while let Some(jobs) = receiver.next_round() {
                jobs.into_iter().for_each(|job| job(&mut state));
                finish_round(&mut state);
            }
        };
        runtime.spawn(name, work).map_err(|error| Error::cannot(format!("start {name}"), error))?;
        Ok(Worker(Arc::new(Sender { queue, ended: Ended(ended) })))
    }

    /// Queues a job. It is dropped if the task has panicked.
    pub(crate) fn send(&self, job: impl FnOnce(&mut S) + Send + 'static) {
        self.defer(job);
        self.0.queue.changed.notify_all();
    }

    /// Queues a job without waking the task. It runs before the next job, or before the task ends.
    pub(crate) fn defer(&self, job: impl FnOnce(&mut S) + Send + 'static) {
        let mut inbox = self.0.queue.inbox.lock();
        if inbox.is_open {
            inbox.jobs.push(Box::new(job));
        }
    }

    /// Queues a job and gives its result.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut S) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (reply, result) = oneshot::channel();
        self.send(move |state| drop(reply.send(job(state))));
        result.await.unwrap_or_else(|_| Err(Error::stopped("its storage task panicked")))
    }

    pub(crate) fn ended(&self) -> Ended {
        self.0.ended.clone()
    }
}

impl<S> Clone for Worker<S> {
    fn clone(&self) -> Self {
        Worker(self.0.clone())
    }
}

impl<S> Drop for Sender<S> {
    fn drop(&mut self) {
        self.queue.inbox.lock().is_open = false;
        self.queue.changed.notify_all();
    }
}

struct Receiver<S>(Arc<Queue<S>>);

impl<S> Receiver<S> {
    fn next_round(&self) -> Option<Vec<Job<S>>> {
        self.0.changed.wait_until(|| match &mut *self.0.inbox.lock() {
            Inbox { jobs, .. } if !jobs.is_empty() => Some(Some(std::mem::take(jobs))),
            Inbox { is_open: false, .. } => Some(None),
            Inbox { is_open: true, .. } => None,
        })
    }
}

/// After a panic, the callers that wait get an error.
impl<S> Drop for Receiver<S> {
    fn drop(&mut self) {
        let closed = Inbox { jobs: Vec::new(), is_open: false };
        let _unserved = std::mem::replace(&mut *self.0.inbox.lock(), closed);
    }
}

/// Runs `work` on tokio's blocking pool.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::stopped)?
}

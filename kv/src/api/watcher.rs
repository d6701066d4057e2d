//! The receiving end of a watch.

use std::fmt;
use std::future;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use flashblox::Runtime;

use super::Keyspace;
use super::catalog::{self, KeyspaceState};
use crate::bytes::Bytes;
use crate::error::{Error, Result};
use crate::key::Span;
use crate::watch::{Change, Delivery, End, Subscription};

/// Makes a change of a watcher's own types, given the keyspace's name.
pub(super) type Decode<K, V> = fn(&str, Change) -> Result<Change<K, V>>;

/// The commits under a prefix, in order, one at a time. See [`Keyspace::watch`].
///
/// A commit is the list of its changes under the prefix, and readers see it before a watcher does.
/// It may not be synced yet.
///
/// Writers never wait for a watcher. One that falls behind by more than its
/// [`buffer_bytes`](Self::buffer_bytes) gets the commits that fitted, then [`Error::Lagged`], and
/// then those made after it was told. It should read the keys again when it gets that error.
///
/// A watcher does not keep the store open. After the last commit it gives [`Error::Closed`], or
/// [`Error::NotFound`] if the keyspace was dropped. As an iterator it waits for each commit, and
/// ends there instead.
#[must_use = "a watcher that is dropped is told nothing"]
pub struct Watcher<K = Bytes, V = Bytes> {
    subscription: Subscription,
    runtime: Runtime,
    keyspace: Arc<KeyspaceState>,
    decode: Decode<K, V>,
}

impl<K, V> Watcher<K, V> {
    pub(super) fn new(keyspace: &Keyspace, prefix: Span, decode: Decode<K, V>) -> Self {
        let engine = &keyspace.store.engine;
        // With writers shut out, each commit is either seen by the caller's next read or announced.
        let subscribe = || {
            let subscription = engine.watchers.subscribe(prefix);
            if keyspace.state.check_exists().is_err() {
                subscription.queue.end(End::KeyspaceDropped);
            }
            subscription
        };
        let subscription = match engine.process.is_current() {
            true => engine.between_commits(subscribe),
            false => Subscription::inherited(engine.process),
        };
        let (runtime, keyspace) = (engine.runtime().clone(), keyspace.state.clone());
        Watcher { subscription, runtime, keyspace, decode }
    }

    /// Sets the most memory that commits may take while they wait. The default is 16 MiB.
    /// One commit always fits, whatever its size.
    pub fn buffer_bytes(self, bytes: u64) -> Self {
        if self.subscription.end_by_fork().is_none() {
            self.subscription.queue.set_limit(bytes);
        }
        self
    }

    /// Waits for the next commit.
    pub fn recv(&mut self) -> Result<Vec<Change<K, V>>> {
        self.unpack(self.wait())
    }

    /// The next commit, if there is one already.
    pub fn try_recv(&mut self) -> Result<Option<Vec<Change<K, V>>>> {
        self.subscription.pop().map(|delivery| self.unpack(delivery)).transpose()
    }

    /// Waits for the next commit, but no longer than `timeout` on the store's clock. Then it gives `None`.
    pub fn recv_timeout(&mut self, timeout: Duration) -> Result<Option<Vec<Change<K, V>>>> {
        let timeout_ns = u64::try_from(timeout.as_nanos()).unwrap_or(u64::MAX);
        let (queue, runtime) = (&self.subscription.queue, &self.runtime);
        let deadline_ns = runtime.now_ns().saturating_add(timeout_ns);
        let delivery =
            queue.changed.wait_until_deadline(runtime, deadline_ns, || self.subscription.pop());
        delivery.map(|delivery| self.unpack(delivery)).transpose()
    }

    /// Awaits the next commit, on any executor. Dropping the future loses no commit.
    pub async fn recv_async(&mut self) -> Result<Vec<Change<K, V>>> {
        future::poll_fn(|context| self.poll_recv(context)).await
    }

    /// Polls for the next commit, as a `Stream` would.
    pub fn poll_recv(&mut self, context: &mut Context<'_>) -> Poll<Result<Vec<Change<K, V>>>> {
        let poll = || self.subscription.queue.poll(context.waker());
        self.subscription
            .end_by_fork()
            .map_or_else(poll, Poll::Ready)
            .map(|delivery| self.unpack(delivery))
    }

    fn wait(&self) -> Delivery {
        let queue = &self.subscription.queue;
        queue.changed.wait_until(|| self.subscription.pop())
    }

    fn unpack(&self, delivery: Delivery) -> Result<Vec<Change<K, V>>> {
        let name = &self.keyspace.name;
        match delivery {
            Delivery::Commit(notice) => {
                let damaged = || Error::damaged("a watcher's buffer", "a change is malformed");
                let changes = notice.changes().ok_or_else(damaged)?;
                changes.into_iter().map(|change| (self.decode)(name, change)).collect()
            }
            Delivery::Gap { missed_commits } => Err(Error::Lagged { missed_commits }),
            Delivery::End(End::Closed) => Err(Error::Closed),
            Delivery::End(End::Forked(forked)) => Err(flashblox::Error::from(forked).into()),
            Delivery::End(End::KeyspaceDropped) => Err(catalog::not_found(name)),
        }
    }
}

impl<K, V> Iterator for Watcher<K, V> {
    type Item = Result<Vec<Change<K, V>>>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.wait() {
            Delivery::End(_) => None,
            delivery => Some(self.unpack(delivery)),
        }
    }
}

impl<K, V> fmt::Debug for Watcher<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Watcher")
            .field("keyspace", &self.keyspace.name)
            .finish_non_exhaustive()
    }
}

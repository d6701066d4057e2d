//! Tells watchers of commits.
//!
//! A writer copies the part of its commit that lies under a watched prefix into a notice, and
//! queues that for each watcher of the prefix. It does so under the writer's lock, which gives the
//! order, and wakes the watchers only after it has let go.

mod change;
mod notice;
mod queue;

use std::collections::BTreeMap;
use std::ops::Bound::Excluded;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use flashblox::Process;
use parking_lot::Mutex;
use smallvec::SmallVec;

pub use self::change::{Change, KeySpan};
use self::notice::{Notice, SpanChange};
pub(crate) use self::queue::{Delivery, End, Queue};
use crate::commit::{Commit, Operation, Operations};
use crate::key::Span;
use crate::storage::{Extent, Stream};

/// The watchers of one store. They are told that it has closed when this is dropped.
#[derive(Default)]
pub(crate) struct Watchers(Arc<Registry>);

#[derive(Default)]
struct Registry {
    /// Whether there is a topic. It is all that a write looks at while there is none.
    is_watched: AtomicBool,
    topics: Mutex<Topics>,
}

#[derive(Default)]
struct Topics {
    by_prefix: BTreeMap<Vec<u8>, Topic>,
    /// How many prefixes there are of each length. A key is looked up once for each length.
    lengths: BTreeMap<usize, usize>,
}

/// The watchers of one prefix, which share their notices.
struct Topic {
    span: Span,
    queues: Vec<Arc<Queue>>,
}

/// A watcher's place among the topics, until it is dropped.
pub(crate) struct Subscription {
    pub(crate) queue: Arc<Queue>,
    registry: Arc<Registry>,
    prefix: Vec<u8>,
    process: Process,
}

impl Watchers {
    /// `span` is all the keys that start with its `start`.
    pub(crate) fn subscribe(&self, span: Span) -> Subscription {
        let (queue, prefix) = (Arc::new(Queue::default()), span.start.to_vec());
        let Topics { by_prefix, lengths } = &mut *self.0.topics.lock();
        let topic = by_prefix.entry(prefix.clone()).or_insert_with(|| {
            *lengths.entry(prefix.len()).or_default() += 1;
            Topic { span, queues: Vec::new() }
        });
        topic.queues.push(queue.clone());
        self.0.is_watched.store(true, Relaxed);
        Subscription { queue, registry: self.0.clone(), prefix, process: Process::current() }
    }

    #[inline]
    pub(crate) fn any(&self) -> bool {
        self.0.is_watched.load(Relaxed)
    }

    /// Announces a commit that readers can see, and drops the guard of the writer's lock.
    #[cold]
    pub(crate) fn announce<G>(&self, commit: &Commit<'_>, writer: G) {
        let Commit { operations, large_values, .. } = commit;
        let extent = Extent { stream: Stream::LOG, address: 0, bytes: large_values.len() as u64 };
        let removal =
            if commit.drops_keyspace { SpanChange::DropKeyspace } else { SpanChange::Remove };
        self.publish(writer, commit.drops_keyspace, |draft| {
            for operation in Operations::new(operations, extent).flatten() {
                match operation {
                    Operation::Put { key, value } => {
                        for topic in draft.topics.around(key) {
                            draft.add(topic, |notice| notice.put(key, &value, large_values));
                        }
                    }
                    Operation::RemoveSpan { start, end } => draft.add_span(removal, start, end),
                }
            }
        });
    }

    /// Announces, as one commit, that readers can see new contents in `spans`, which may cross
    /// keyspaces. Drops the guard of the writer's lock.
    pub(crate) fn announce_ingest<G>(&self, spans: &[Span], writer: G) {
        self.publish(writer, false, |draft| {
            for span in spans.iter().filter(|span| !span.is_empty()) {
                draft.add_span(SpanChange::Ingest, &span.start, &span.end);
            }
        });
    }

    fn publish<G>(&self, writer: G, is_last: bool, write: impl FnOnce(&mut Draft<'_>)) {
        let mut to_wake = SmallVec::<[_; 4]>::new();
        {
            let topics = self.0.topics.lock();
            let mut draft = Draft { topics: &topics, notices: BTreeMap::new() };
            write(&mut draft);
            for (topic, notice) in draft.notices.into_values() {
                let notice = notice.map(Notice::share);
                let idle = topic.queues.iter().filter(|queue| queue.push(notice.as_ref(), is_last));
                to_wake.extend(idle.cloned());
            }
        }
        // A waker runs the executor's code, which may well write to the store.
        drop(writer);
        to_wake.iter().for_each(|queue| queue.wake());
    }
}

impl Drop for Watchers {
    fn drop(&mut self) {
        let topics = std::mem::take(&mut *self.0.topics.lock());
        for queue in topics.by_prefix.values().flat_map(|topic| &topic.queues) {
            queue.end(End::Closed);
        }
    }
}

impl Subscription {
    /// For a store that `process` opened, in a child that it forked.
    pub(crate) fn inherited(process: Process) -> Subscription {
        Subscription {
            queue: Arc::default(),
            registry: Arc::default(),
            prefix: Vec::new(),
            process,
        }
    }

    /// In a forked child, the end that stands in for every delivery. It takes no lock.
    pub(crate) fn end_by_fork(&self) -> Option<Delivery> {
        self.process.check().err().map(|forked| Delivery::End(End::Forked(forked)))
    }

    pub(crate) fn pop(&self) -> Option<Delivery> {
        self.end_by_fork().or_else(|| self.queue.pop())
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        if !self.process.is_current() {
            return;
        }
        let Topics { by_prefix, lengths } = &mut *self.registry.topics.lock();
        let Some(topic) = by_prefix.get_mut(&self.prefix) else { return };
        topic.queues.retain(|queue| !Arc::ptr_eq(queue, &self.queue));
        if topic.queues.is_empty() {
            by_prefix.remove(&self.prefix);
            lengths.retain(|length, count| {
                *count -= usize::from(*length == self.prefix.len());
                *count > 0
            });
            self.registry.is_watched.store(!by_prefix.is_empty(), Relaxed);
        }
    }
}

impl Topics {
    /// The topics whose prefix `key` starts with.
    fn around(&self, key: &[u8]) -> impl Iterator<Item = &Topic> {
        let lengths = self.lengths.range(..=key.len());
        lengths.filter_map(|(length, _)| self.by_prefix.get(&key[..*length]))
    }
}

/// The notices of one commit.
struct Draft<'a> {
    topics: &'a Topics,
    /// Nothing is copied for a topic whose watchers have all fallen behind.
    notices: BTreeMap<&'a [u8], (&'a Topic, Option<Notice>)>,
}

impl<'a> Draft<'a> {
    fn add(&mut self, topic: &'a Topic, write: impl FnOnce(&mut Notice)) {
        let (_, notice) = self.notices.entry(&topic.span.start).or_insert_with(|| {
            (topic, topic.queues.iter().any(|queue| queue.keeps_up()).then(Notice::default))
        });
        if let Some(notice) = notice {
            write(notice);
        }
    }

    fn add_span(&mut self, change: SpanChange, start: &[u8], end: &[u8]) {
        let within = self.topics.by_prefix.range::<[u8], _>((Excluded(start), Excluded(end)));
        for topic in self.topics.around(start).chain(within.map(|(_, topic)| topic)) {
            let (start, end) = (start.max(&topic.span.start), end.min(&topic.span.end));
            self.add(topic, |notice| notice.span(change, start, end));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::in_keyspace;

    fn take(subscription: &Subscription) -> Option<Vec<Change>> {
        match subscription.queue.pop()? {
            Delivery::Commit(notice) => notice.changes(),
            _ => None,
        }
    }

    #[test]
    fn an_ingest_across_keyspaces_is_one_commit_cut_to_each_prefix() {
        let watchers = Watchers::default();
        let [first, second, third] = [(1, ""), (2, "b"), (2, "x")]
            .map(|(id, prefix)| watchers.subscribe(Span::of_prefix(id, prefix.as_bytes())));
        let span = Span { start: in_keyspace(1, b"m"), end: in_keyspace(2, b"k") };
        watchers.announce_ingest(&[Span::of_prefix(1, b"a"), span], ());
        let ingest = |start: &str, end: Option<&str>| Change::Ingest {
            range: KeySpan {
                start: start.as_bytes().into(),
                end: end.map(|end| end.as_bytes().into()),
            },
        };
        assert_eq!(take(&first).unwrap(), [ingest("a", Some("b")), ingest("m", None)]);
        assert_eq!(take(&second).unwrap(), [ingest("b", Some("c"))]);
        assert_eq!(take(&third), None);
    }

    #[test]
    fn writers_stop_looking_once_the_last_watcher_is_gone() {
        let watchers = Watchers::default();
        let [first, same, other] =
            [b"a", b"a", b"b"].map(|prefix| watchers.subscribe(Span::of_prefix(1, prefix)));
        drop((first, other));
        assert!(watchers.any());
        assert_eq!(watchers.0.topics.lock().around(&in_keyspace(1, b"ab")).count(), 1);
        drop(same);
        assert!(!watchers.any() && watchers.0.topics.lock().lengths.is_empty());
    }
}

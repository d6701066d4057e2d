//! The notices that one watcher has yet to take.
//!
//! A channel would not do: the bound is in bytes, and the wait must work on every clock.

use std::collections::VecDeque;
use std::task::{Poll, Waker};

use flashblox::Signal;
use parking_lot::Mutex;

use super::notice::SharedNotice;

const DEFAULT_LIMIT_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    pub(crate) changed: Signal,
}

#[derive(Default)]
struct State {
    notices: VecDeque<SharedNotice>,
    bytes: u64,
    limit_bytes: Option<u64>,
    /// Once a commit is missed, so are all until the watcher has been told. There is thus one gap
    /// at most, and it follows all the notices.
    missed_commits: u64,
    end: Option<End>,
    waker: Option<Waker>,
}

#[derive(Clone, Copy)]
pub(crate) enum End {
    Closed,
    KeyspaceDropped,
    Forked(flashblox::Forked),
}

pub(crate) enum Delivery {
    Commit(SharedNotice),
    Gap { missed_commits: u64 },
    End(End),
}

impl Queue {
    pub(crate) fn set_limit(&self, bytes: u64) {
        self.state.lock().limit_bytes = Some(bytes);
    }

    pub(super) fn keeps_up(&self) -> bool {
        self.state.lock().missed_commits == 0
    }

    /// Queues a commit, or counts it as missed. Says whether the watcher may be waiting.
    pub(super) fn push(&self, notice: Option<&SharedNotice>, is_last: bool) -> bool {
        let state = &mut *self.state.lock();
        let was_idle = state.notices.is_empty() && state.missed_commits == 0;
        let room_bytes =
            state.limit_bytes.unwrap_or(DEFAULT_LIMIT_BYTES).saturating_sub(state.bytes);
        // A watcher that keeps up misses no commit, however large.
        let fits = |notice: &&SharedNotice| {
            was_idle || (state.missed_commits == 0 && notice.memory_bytes() <= room_bytes)
        };
        match notice.filter(fits) {
            Some(notice) => {
                state.bytes += notice.memory_bytes();
                state.notices.push_back(notice.clone());
            }
            None => state.missed_commits += 1,
        }
        if is_last {
            state.end.get_or_insert(End::KeyspaceDropped);
        }
        was_idle
    }

    pub(crate) fn end(&self, end: End) {
        self.state.lock().end.get_or_insert(end);
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.changed.notify_all();
        let waker = self.state.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }

    pub(crate) fn pop(&self) -> Option<Delivery> {
        self.state.lock().pop()
    }

    pub(crate) fn poll(&self, waker: &Waker) -> Poll<Delivery> {
        // Cloning or dropping a waker runs the executor's code, so neither is done under the lock.
        let mut waker = Some(waker.clone());
        let mut state = self.state.lock();
        let delivery = state.pop();
        if delivery.is_none() {
            std::mem::swap(&mut state.waker, &mut waker);
        }
        drop(state);
        delivery.map_or(Poll::Pending, Poll::Ready)
    }
}

impl State {
    fn pop(&mut self) -> Option<Delivery> {
        if let Some(notice) = self.notices.pop_front() {
            self.bytes -= notice.memory_bytes();
            return Some(Delivery::Commit(notice));
        }
        match std::mem::take(&mut self.missed_commits) {
            0 => self.end.map(Delivery::End),
            missed_commits => Some(Delivery::Gap { missed_commits }),
        }
    }
}

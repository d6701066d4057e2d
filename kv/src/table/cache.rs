//! The block cache. A cached item sits in a slot of its owner, so a hit takes no lock or lookup.
//!
//! One queue of filled slots decides what to evict, by second chance.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arc_swap::{ArcSwapOption, Guard};
use parking_lot::Mutex;

use crate::counter::Counter;
use crate::error::Result;

/// What an item costs besides its own heap: its allocation, its place in the queue.
const ITEM_OVERHEAD_BYTES: usize = 160;

const MISSES_BEFORE_ADMISSION: u8 = 15;

pub(crate) struct Cache {
    capacity_bytes: usize,
    used_bytes: Arc<AtomicUsize>,
    queue: Mutex<VecDeque<(Weak<dyn Owner>, usize)>>,
    pub(crate) hits: Counter,
    pub(crate) misses: Counter,
}

/// Something with numbered slots.
pub(super) trait Owner: Send + Sync + 'static {
    fn holds_index(&self) -> bool {
        false
    }

    /// Calls `Slot::age` on a slot.
    fn age(&self, slot: usize) -> bool;
}

/// An item that counts against the cache for as long as it is alive.
pub(super) struct Cached<T> {
    item: T,
    charge: Option<(Arc<AtomicUsize>, usize)>,
}

impl<T> Cached<T> {
    pub(super) fn uncharged(item: T) -> Arc<Self> {
        Arc::new(Cached { item, charge: None })
    }
}

impl<T> Deref for Cached<T> {
    type Target = T;
    #[inline]
    fn deref(&self) -> &T {
        &self.item
    }
}

impl<T> Drop for Cached<T> {
    fn drop(&mut self) {
        if let Some((used_bytes, bytes)) = &self.charge {
            used_bytes.fetch_sub(*bytes, Relaxed);
        }
    }
}

pub(super) struct Slot<T> {
    item: ArcSwapOption<Cached<T>>,
    /// Set by a hit.
    wanted: AtomicBool,
    misses: AtomicU8,
}

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Slot { item: ArcSwapOption::empty(), wanted: false.into(), misses: 0.into() }
    }
}

impl<T> Slot<T> {
    /// Borrows the item without touching a reference count that other threads share.
    #[inline]
    pub(super) fn peek(&self) -> Guard<Option<Arc<Cached<T>>>> {
        let item = self.item.load();
        if item.is_some() && !self.wanted.load(Relaxed) {
            self.wanted.store(true, Relaxed);
        }
        item
    }

    /// Empties the slot unless it was wanted since the last call. Returns whether it stays filled.
    pub(super) fn age(&self) -> bool {
        let wanted = self.wanted.swap(false, Relaxed);
        if !wanted {
            self.item.store(None);
        }
        wanted
    }
}

impl Cache {
    pub(crate) fn new(capacity_bytes: u64) -> Cache {
        Cache {
            capacity_bytes: usize::try_from(capacity_bytes).unwrap_or(usize::MAX),
            used_bytes: Arc::default(),
            queue: Mutex::default(),
            hits: Counter::default(),
            misses: Counter::default(),
        }
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.used_bytes.load(Relaxed) as u64
    }

    /// Loads an item and its size for an empty slot.
    ///
    /// A full cache admits an item only after several misses, so that a scan does not flush it,
    /// and reads spread evenly over more than it holds do not keep it churning.
    pub(super) fn fill<T, O: Owner>(
        &self,
        (owner, index, slot): (&Arc<O>, usize, &Slot<T>),
        load: impl FnOnce() -> Result<(T, usize)>,
    ) -> Result<Arc<Cached<T>>> {
        self.misses.add(1);
        let (item, heap_bytes) = load()?;
        let bytes = heap_bytes + ITEM_OVERHEAD_BYTES;
        // Every read of a table needs its index.
        let misses_before_admission = if owner.holds_index() { 1 } else { MISSES_BEFORE_ADMISSION };
        let is_full = || self.used_bytes.load(Relaxed) + bytes > self.capacity_bytes;
        if bytes > self.capacity_bytes
            || (is_full() && slot.misses.fetch_add(1, Relaxed) < misses_before_admission)
        {
            return Ok(Cached::uncharged(item));
        }

        let mut queue = self.queue.lock();
        if let Some(filled) = slot.item.load_full() {
            return Ok(filled);
        }
        // Readers may keep evicted items alive, so two turns of the queue are the most to try.
        for _ in 0..2 * queue.len() {
            let Some((weak, index)) = queue.pop_front_if(|_| is_full()) else { break };
            if weak.upgrade().is_some_and(|owner| owner.age(index)) {
                queue.push_back((weak, index));
            }
        }
        // The slots of dead tables would otherwise pile up in a cache that never fills.
        if queue.len() == queue.capacity() {
            queue.retain(|(weak, _)| weak.strong_count() > 0);
            let living = queue.len();
            queue.reserve(living);
        }
        self.used_bytes.fetch_add(bytes, Relaxed);
        let cached = Arc::new(Cached { item, charge: Some((self.used_bytes.clone(), bytes)) });
        slot.misses.store(0, Relaxed);
        slot.wanted.store(false, Relaxed);
        slot.item.store(Some(cached.clone()));
        queue.push_back((Arc::downgrade(owner) as Weak<dyn Owner>, index));
        Ok(cached)
    }
}

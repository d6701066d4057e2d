//! The newest writes, in memory. One task writes; any number read without a lock.
//!
//! Nodes never change once written. A hash table finds them for point reads, and `order` sorts
//! them for scans. A memtable also holds the log blocks that its writes went to.

mod arena;
mod hasher;
mod key_sample;
mod node;
mod order;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};

pub(crate) use self::arena::ArenaPool;
use self::arena::{Appender, Arena};
pub(crate) use self::hasher::KeyHasher;
use self::key_sample::KeySamples;
use self::node::{NONE, Node};
pub(crate) use self::order::MemtableCursor;
use self::order::Order;
use crate::codec::Scratch;
use crate::commit::{Operation, Operations};
use crate::key::{Direction, Key, Span};
use crate::prefetch::prefetch;
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::storage::{BlockName, Held, Stream};
use crate::value::{Entry, Value};

/// A pointer's address grows by up to this much when it is made absolute.
const ADDRESS_BYTES: usize = 9;

const ARENA_BYTES_PER_BUCKET: usize = 256;

/// An upper bound on the arena bytes that a commit takes.
#[inline]
pub(crate) fn arena_bytes(operations_bytes: usize, count: u64) -> usize {
    operations_bytes + count as usize * (node::HEADER_BYTES + ADDRESS_BYTES)
}

pub(crate) struct Memtable {
    arena: Arc<Arena>,
    /// The low half is the first node. The high half is a filter of the keys in the chain.
    buckets: Box<[AtomicU64]>,
    order: Mutex<Order>,
    key_samples: Mutex<KeySamples>,
    /// The last sequence number of the last whole commit.
    visible_sequence: AtomicU64,
    logged_bytes: AtomicU64,
    /// The large values of each key's first write.
    first_value_bytes: AtomicU64,
    has_range_tombstones: AtomicBool,
    /// With the last sequence number of the commit that last changed them.
    range_tombstones: RwLock<ReadPoint>,
    first_serial: u64,
    log_blocks: Box<[OnceLock<Arc<Held>>]>,
}

/// All that a reader needs to see a memtable as it was at one moment.
#[derive(Clone, Default)]
pub(crate) struct ReadPoint {
    pub(crate) sequence: u64,
    pub(crate) range_tombstones: RangeTombstones,
}

impl Memtable {
    #[inline]
    pub(crate) fn read_point(&self) -> ReadPoint {
        let sequence = self.sequence();
        if !self.has_range_tombstones() {
            return ReadPoint { sequence, range_tombstones: RangeTombstones::default() };
        }
        // Tombstones are published after their commit's nodes, so a point that is ahead is safe.
        let point = self.range_tombstones.read().clone();
        ReadPoint { sequence: sequence.max(point.sequence), ..point }
    }

    #[inline]
    pub(crate) fn sequence(&self) -> u64 {
        self.visible_sequence.load(Acquire)
    }

    #[inline]
    pub(crate) fn has_range_tombstones(&self) -> bool {
        self.has_range_tombstones.load(Acquire)
    }

    /// `hash` is from the store's `KeyHasher`.
    #[inline]
    pub(crate) fn get(&self, key: &[u8], hash: u64, sequence: u64) -> Option<Entry<'_>> {
        let bucket = self.bucket(hash).load(Acquire);
        let newest = self.find(bucket, key, hash)?;
        Node::visible(self.arena.bytes(), newest, sequence)?.1.entry()
    }

    /// Readies the hash table for a key.
    #[inline]
    pub(crate) fn prefetch(&self, hash: u64) {
        prefetch(self.bucket(hash));
    }

    pub(crate) fn cursors(
        &self,
        sequence: u64,
        direction: Direction,
        mut add: impl FnMut(MemtableCursor),
    ) {
        self.order.lock().cursors(&self.arena, sequence, direction).for_each(&mut add);
    }

    /// How many keys of a keyspace it has, up to `sequence` at least, and a sample of them.
    pub(crate) fn sample_keys(&self, keyspace: u32, sequence: u64) -> (u64, Vec<&[u8]>) {
        self.key_samples.lock().of(self.arena.bytes(), keyspace, sequence)
    }

    pub(crate) fn bytes(&self) -> u64 {
        let range_bytes = if self.has_range_tombstones() {
            self.read_point().range_tombstones.total()
        } else {
            0
        };
        self.arena.bytes().len() as u64 + range_bytes
    }

    /// The operations and large values that went to the log for this memtable.
    pub(crate) fn logged_bytes(&self) -> u64 {
        self.logged_bytes.load(Relaxed)
    }

    /// Whether its flush is likely to keep nearly all blocks of its log, for their large values.
    pub(crate) fn keeps_its_log(&self) -> bool {
        self.first_value_bytes.load(Relaxed) > self.logged_bytes() / 3
    }

    #[inline]
    pub(crate) fn log_block(&self, name: BlockName) -> Option<&Arc<Held>> {
        self.log_slot(name)?.get()
    }

    pub(crate) fn log_blocks_from(&self, serial: u64) -> impl Iterator<Item = &Arc<Held>> {
        let skipped = serial.saturating_sub(self.first_serial) as usize;
        self.log_blocks.iter().skip(skipped).filter_map(OnceLock::get)
    }

    #[inline]
    fn log_slot(&self, name: BlockName) -> Option<&OnceLock<Arc<Held>>> {
        let index = name.serial().checked_sub(self.first_serial)?;
        self.log_blocks.get(index as usize).filter(|_| name.stream() == Stream::LOG)
    }

    #[inline]
    fn bucket(&self, hash: u64) -> &AtomicU64 {
        &self.buckets[hash as usize & (self.buckets.len() - 1)]
    }

    #[inline]
    fn find(&self, bucket: u64, key: &[u8], hash: u64) -> Option<u32> {
        if bucket & filter_bits(hash) != filter_bits(hash) {
            return None;
        }
        let (arena, mut offset) = (self.arena.bytes(), bucket as u32);
        loop {
            let node = Node::at(arena, offset)?;
            if node.key == key {
                return Some(offset);
            }
            offset = node.next;
        }
    }
}

#[inline]
fn filter_bits(hash: u64) -> u64 {
    1 << (32 + (hash >> 59)) | 1 << (32 + (hash >> 54 & 31))
}

/// The right to add to a memtable.
pub(crate) struct MemtableWriter {
    pub(crate) memtable: Arc<Memtable>,
    appender: Appender,
    hasher: KeyHasher,
    /// The memory of the range tombstones, which counts against the arena.
    range_tombstone_bytes: usize,
    /// The log address beyond which the memtable has no slot for a block.
    log_limit: u64,
}

/// What all memtables of a store are made from.
pub(crate) struct MemtableParts {
    pub(crate) arenas: Arc<ArenaPool>,
    pub(crate) hasher: KeyHasher,
}

impl MemtableWriter {
    /// A memtable for the writes after `sequence`, which go to the addresses `log`.
    pub(crate) fn new(
        MemtableParts { arenas, hasher }: &MemtableParts,
        arena_bytes: usize,
        sequence: u64,
        log: std::ops::Range<u64>,
        block_bytes: u64,
    ) -> Self {
        let (arena, appender) = Arena::with_capacity(arenas, arena_bytes.min(NONE as usize));
        let buckets = (arena_bytes / ARENA_BYTES_PER_BUCKET).next_power_of_two();
        let first_serial = log.start / block_bytes;
        let memtable = Memtable {
            arena,
            buckets: (0..buckets).map(|_| AtomicU64::new(0)).collect(),
            order: Mutex::new(Order::new(sequence)),
            key_samples: Mutex::default(),
            visible_sequence: AtomicU64::new(sequence),
            logged_bytes: AtomicU64::new(0),
            first_value_bytes: AtomicU64::new(0),
            has_range_tombstones: AtomicBool::new(false),
            range_tombstones: RwLock::default(),
            first_serial,
            log_blocks: (first_serial..=log.end / block_bytes).map(|_| OnceLock::new()).collect(),
        };
        let memtable = Arc::new(memtable);
        MemtableWriter {
            memtable,
            appender,
            hasher: hasher.clone(),
            range_tombstone_bytes: 0,
            log_limit: log.end,
        }
    }

    #[inline]
    pub(crate) fn sequence(&self) -> u64 {
        self.memtable.visible_sequence.load(Relaxed)
    }

    #[inline]
    pub(crate) fn has_room(&self, arena_bytes: usize, log_end: u64) -> bool {
        arena_bytes + self.range_tombstone_bytes <= self.appender.room()
            && log_end <= self.log_limit
    }

    #[inline]
    pub(crate) fn hold(&self, held: &Arc<Held>) {
        if let Some(slot) = self.memtable.log_slot(held.name()) {
            slot.get_or_init(|| held.clone());
        }
    }

    /// Adds well-formed operations for which there is room, and shows them all at once.
    #[inline]
    pub(crate) fn apply(&mut self, operations: Operations<'_>) {
        self.memtable
            .logged_bytes
            .store(self.memtable.logged_bytes() + operations.bytes(), Relaxed);
        let (mut sequence, mut removed) = (self.sequence(), Vec::new());
        for operation in operations.flatten() {
            sequence += 1;
            match operation {
                Operation::Put { key, value } => self.put(key, sequence, value),
                Operation::RemoveSpan { start, end } => {
                    let span = Span { start: Key::from_slice(start), end: Key::from_slice(end) };
                    removed.push(RangeTombstone { span, sequence });
                }
            }
        }
        if !removed.is_empty() {
            self.remove_spans(removed, sequence);
        }
        self.memtable.visible_sequence.store(sequence, Release);
    }

    #[inline]
    fn put(&mut self, key: &[u8], sequence: u64, value: Value<'_>) {
        let mut encoded_value = Scratch::new();
        value.encode(&mut encoded_value);

        let hash = self.hasher.hash(key);
        let slot = self.memtable.bucket(hash);
        let bucket = slot.load(Relaxed);
        let older = self.memtable.find(bucket, key, hash);
        let next = match bucket as u32 {
            _ if bucket == 0 => NONE,
            // A hot key replaces itself at the head, so its versions do not lengthen the chain.
            first if Some(first) == older => {
                Node::at(self.memtable.arena.bytes(), first).map_or(NONE, |node| node.next)
            }
            first => first,
        };
        if older.is_none() {
            let bytes = &self.memtable.first_value_bytes;
            bytes.store(bytes.load(Relaxed) + value.pointed_bytes(), Relaxed);
        }
        let older = older.unwrap_or(NONE);
        let (depth, far_older) = Node::links_after(self.memtable.arena.bytes(), older);
        let node =
            Node { next, older, depth, far_older, sequence, key, encoded_value: &encoded_value };
        let offset = self.appender.append([&node.header(), key, &encoded_value]);
        debug_assert!(offset.is_some(), "the caller checks for room");
        if let Some(offset) = offset {
            slot.store(bucket & !u64::from(u32::MAX) | filter_bits(hash) | offset as u64, Release);
        }
    }

    #[cold]
    fn remove_spans(&mut self, removed: Vec<RangeTombstone>, sequence: u64) {
        let mut range_tombstones = self.memtable.read_point().range_tombstones;
        removed.into_iter().for_each(|tombstone| range_tombstones.lay_over(tombstone));
        self.range_tombstone_bytes = range_tombstones.total() as usize;
        let point = ReadPoint { sequence, range_tombstones };
        // The old point is dropped after the lock is let go.
        let _old = std::mem::replace(&mut *self.memtable.range_tombstones.write(), point);
        self.memtable.has_range_tombstones.store(true, Release);
    }
}

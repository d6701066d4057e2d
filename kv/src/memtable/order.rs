//! The key order of a memtable, worked out only when a scan or a flush asks for it.
//!
//! Nodes added since the last request are sorted into a run, and runs of like size are merged.
//! Writers pay nothing, and each node is moved a logarithmic number of times.

use std::cmp::Ordering;
use std::sync::Arc;

use super::arena::{Arena, prefetch_node};
use super::node::Node;
use crate::key::{self, Direction};
use crate::value::Entry;

/// A run is merged into the one before it, unless that one is this many times longer.
const RUN_RATIO: usize = 16;

/// Key order is no order in the arena, so a cursor asks for nodes this far ahead.
const PREFETCHED_NODES: usize = 6;

/// How many items, or groups of the tier below, make a group.
const GROUP_SIZE: usize = 32;

#[derive(Clone, Copy)]
struct Item {
    /// Decides most comparisons without a visit to the arena.
    head: [u64; 2],
    offset: u32,
    /// The sequence number of the key's first node in the run, less the memtable's first.
    birth: u32,
}

fn head(key: &[u8]) -> [u64; 2] {
    let head = key::long_head(key);
    [(head >> 64) as u64, head as u64]
}

impl Item {
    fn key<'a>(&self, arena: &'a [u8]) -> &'a [u8] {
        Node::at(arena, self.offset).map_or(&[], |node| node.key)
    }

    #[inline]
    fn compare(&self, other: &Item, arena: &[u8]) -> Ordering {
        self.head.cmp(&other.head).then_with(|| self.key(arena).cmp(other.key(arena)))
    }
}

/// The newest node of each key among some stretch of the arena.
struct Run {
    items: Vec<Item>,
    /// The earliest birth in each group of items, then in each group of those, and so on. A reader
    /// passes over groups that are all newer than it.
    earliest_births: Vec<Vec<u32>>,
    max_sequence: u64,
}

impl Run {
    fn new(items: Vec<Item>, max_sequence: u64) -> Run {
        let earliest = |group: &[Item]| group.iter().map(|item| item.birth).min();
        let lowest: Vec<u32> = items.chunks(GROUP_SIZE).filter_map(earliest).collect();
        let above = |tier: &Vec<u32>| {
            let groups = tier.chunks(GROUP_SIZE).filter_map(|group| group.iter().copied().min());
            (tier.len() > 1).then(|| groups.collect())
        };
        let earliest_births = std::iter::successors(Some(lowest), above).collect();
        Run { items, earliest_births, max_sequence }
    }

    /// The position after the largest group around `index` that was born after `last_birth`.
    #[cold]
    fn pass_unborn(&self, index: usize, last_birth: u32, direction: Direction) -> usize {
        let mut size = 1;
        for tier in &self.earliest_births {
            if tier[index / (size * GROUP_SIZE)] <= last_birth {
                break;
            }
            size *= GROUP_SIZE;
        }
        let first = index / size * size;
        if direction == Direction::Forward { first + size } else { first.wrapping_sub(1) }
    }
}

pub(super) struct Order {
    /// Oldest first.
    runs: Vec<Arc<Run>>,
    sorted_bytes: usize,
    /// The sequence number before the memtable's first.
    base_sequence: u64,
}

impl Order {
    pub(super) fn new(base_sequence: u64) -> Order {
        Order { runs: Vec::new(), sorted_bytes: 0, base_sequence }
    }

    /// Cursors over all that a reader at `sequence` sees of `arena`, newest first.
    pub(super) fn cursors(
        &mut self,
        arena: &Arc<Arena>,
        sequence: u64,
        direction: Direction,
    ) -> impl Iterator<Item = MemtableCursor> {
        self.catch_up(arena.bytes(), sequence);
        let last_birth = self.birth_of(sequence);
        self.runs.iter().rev().map(move |run| MemtableCursor {
            arena: arena.clone(),
            run: run.clone(),
            sequence,
            last_birth,
            direction,
            index: usize::MAX,
            offset: super::node::NONE,
        })
    }

    /// An arena has room for fewer than 2^32 operations.
    fn birth_of(&self, sequence: u64) -> u32 {
        sequence.saturating_sub(self.base_sequence).try_into().unwrap_or(u32::MAX)
    }

    fn catch_up(&mut self, arena: &[u8], sequence: u64) {
        let (mut items, mut max_sequence) = (Vec::new(), 0);
        while let Some(node) = Node::at(arena, self.sorted_bytes as u32)
            && node.sequence <= sequence
        {
            let (offset, birth) = (self.sorted_bytes as u32, self.birth_of(node.sequence));
            items.push(Item { head: head(node.key), offset, birth });
            max_sequence = node.sequence;
            self.sorted_bytes += node.size();
        }
        if items.is_empty() {
            return;
        }
        items.sort_unstable_by(|a, b| a.compare(b, arena).then(b.offset.cmp(&a.offset)));
        items.dedup_by(|older, newest| {
            let is_same = older.compare(newest, arena).is_eq();
            if is_same {
                newest.birth = older.birth;
            }
            is_same
        });
        while let Some(older) =
            self.runs.pop_if(|run| run.items.len() <= RUN_RATIO * items.len().max(8))
        {
            items = merge(&older.items, &items, arena);
        }
        self.runs.push(Arc::new(Run::new(items, max_sequence)));
    }
}

fn merge(mut older: &[Item], newer: &[Item], arena: &[u8]) -> Vec<Item> {
    let mut merged = Vec::with_capacity(older.len() + newer.len());
    for item in newer {
        let below = older.iter().take_while(|old| old.compare(item, arena).is_lt()).count();
        merged.extend_from_slice(&older[..below]);
        let replaced = older.get(below).filter(|old| old.compare(item, arena).is_eq());
        merged.push(Item { birth: replaced.unwrap_or(item).birth, ..*item });
        older = &older[below + usize::from(replaced.is_some())..];
    }
    merged.extend_from_slice(older);
    merged
}

/// Walks one run, and gives each key as a reader at `sequence` sees it.
pub(crate) struct MemtableCursor {
    arena: Arc<Arena>,
    run: Arc<Run>,
    sequence: u64,
    last_birth: u32,
    direction: Direction,
    index: usize,
    offset: u32,
}

impl MemtableCursor {
    pub(crate) fn max_sequence(&self) -> u64 {
        self.run.max_sequence.min(self.sequence)
    }

    pub(crate) fn seek(&mut self, boundary: &[u8]) {
        let (arena, head) = (self.arena.bytes(), head(boundary));
        let is_below =
            |item: &Item| item.head.cmp(&head).then_with(|| item.key(arena).cmp(boundary)).is_lt();
        self.index = self.direction.land(self.run.items.partition_point(is_below));
        self.find_visible();
    }

    #[inline]
    pub(crate) fn advance(&mut self) {
        self.index = self.direction.step(self.index);
        let ahead = (0..PREFETCHED_NODES).fold(self.index, |index, _| self.direction.step(index));
        if let Some(item) = self.run.items.get(ahead) {
            prefetch_node(self.arena.bytes(), item.offset as usize);
        }
        self.find_visible();
    }

    #[inline]
    fn find_visible(&mut self) {
        self.offset = super::node::NONE;
        while let Some(item) = self.run.items.get(self.index) {
            if item.birth <= self.last_birth {
                let visible = Node::visible(self.arena.bytes(), item.offset, self.sequence);
                self.offset = visible.map_or(self.offset, |(offset, _)| offset);
                return;
            }
            self.index = self.run.pass_unborn(self.index, self.last_birth, self.direction);
        }
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        Some(Node::at(self.arena.bytes(), self.offset)?.key)
    }

    #[inline]
    pub(crate) fn entry(&self) -> Option<Entry<'_>> {
        Node::at(self.arena.bytes(), self.offset)?.entry()
    }
}

//! How many keys of each keyspace a memtable has, and a sample of them.
//!
//! Like the order, it is worked out only on request, and each node is visited once.

use std::collections::BTreeMap;

use super::node::{NONE, Node};
use crate::key;

/// A sample that outgrows this loses half its keys.
const MAX_SAMPLED_KEYS: usize = 512;

#[derive(Default)]
pub(super) struct KeySamples {
    by_keyspace: BTreeMap<u32, Sample>,
    visited_bytes: usize,
}

#[derive(Default)]
struct Sample {
    keys: u64,
    halvings: u32,
    /// The rank and the node of each key whose rank has at least `halvings` leading zeros.
    nodes: Vec<(u64, u32)>,
}

impl KeySamples {
    /// The count of the keyspace's keys, up to `sequence` at least, and some of them.
    pub(super) fn of<'a>(
        &mut self,
        arena: &'a [u8],
        keyspace: u32,
        sequence: u64,
    ) -> (u64, Vec<&'a [u8]>) {
        while let Some(node) = Node::at(arena, self.visited_bytes as u32)
            && node.sequence <= sequence
        {
            if node.older == NONE {
                let sample = self.by_keyspace.entry(key::keyspace_of(node.key)).or_default();
                sample.add(self.visited_bytes as u32);
            }
            self.visited_bytes += node.size();
        }
        let Some(sample) = self.by_keyspace.get(&keyspace) else { return (0, Vec::new()) };
        let nodes = sample.nodes.iter().filter_map(|(_, offset)| Node::at(arena, *offset));
        (sample.keys, nodes.map(|node| node.key).collect())
    }
}

impl Sample {
    fn add(&mut self, offset: u32) {
        let rank = key::spread(self.keys);
        self.keys += 1;
        if rank.leading_zeros() >= self.halvings {
            self.nodes.push((rank, offset));
        }
        if self.nodes.len() > MAX_SAMPLED_KEYS {
            self.halvings += 1;
            self.nodes.retain(|(rank, _)| rank.leading_zeros() >= self.halvings);
        }
    }
}

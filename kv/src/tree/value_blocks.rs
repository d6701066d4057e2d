//! The blocks of the value log, by name.
//!
//! Every read of a large value looks one up, so each stream has a radix tree over its serial numbers,
//! which needs no comparison. Clones share all nodes that neither changed.

use std::sync::Arc;

use crate::storage::{BlockName, ReadyBlock, Stream};

const DIGIT_BITS: u32 = 5;
const WIDTH: usize = 1 << DIGIT_BITS;

#[derive(Clone, Default)]
pub(crate) struct ValueBlocks {
    streams: Vec<(Stream, RadixTree<ReadyBlock>)>,
    count: u64,
}

impl ValueBlocks {
    #[inline]
    pub(crate) fn total(&self) -> u64 {
        self.count
    }

    #[inline]
    pub(crate) fn get(&self, name: BlockName) -> Option<&ReadyBlock> {
        self.of_stream(name.stream())?.get(name.serial())
    }

    pub(crate) fn last_of(&self, stream: Stream) -> Option<&ReadyBlock> {
        self.of_stream(stream)?.root.as_ref()?.last()
    }

    pub(crate) fn insert(&mut self, block: ReadyBlock) {
        self.set(block.held.name(), Some(block));
    }

    pub(crate) fn remove(&mut self, name: BlockName) {
        self.set(name, None);
    }

    #[inline]
    fn of_stream(&self, stream: Stream) -> Option<&RadixTree<ReadyBlock>> {
        self.streams.iter().find(|(other, _)| *other == stream).map(|(_, tree)| tree)
    }

    fn set(&mut self, name: BlockName, block: Option<ReadyBlock>) {
        self.count = self.count + u64::from(block.is_some()) - u64::from(self.get(name).is_some());
        let index = self.streams.iter().position(|(stream, _)| *stream == name.stream());
        let index = index.unwrap_or_else(|| {
            self.streams.push((name.stream(), RadixTree { root: None, root_shift: 0 }));
            self.streams.len() - 1
        });
        self.streams[index].1.set(name.serial(), block);
    }
}

impl FromIterator<ReadyBlock> for ValueBlocks {
    fn from_iter<I: IntoIterator<Item = ReadyBlock>>(blocks: I) -> Self {
        let mut all = ValueBlocks::default();
        blocks.into_iter().for_each(|block| all.insert(block));
        all
    }
}

#[derive(Clone)]
struct RadixTree<T> {
    root: Option<Node<T>>,
    /// How many bits of a number lie below the root's digit.
    root_shift: u32,
}

/// Never empty.
#[derive(Clone)]
enum Node<T> {
    Items(Arc<[Option<T>; WIDTH]>),
    Nodes(Arc<[Option<Node<T>>; WIDTH]>),
}

#[inline]
fn digit(number: u64, shift: u32) -> usize {
    (number >> shift) as usize % WIDTH
}

fn vacant<T>() -> Arc<[Option<T>; WIDTH]> {
    Arc::new([const { None }; WIDTH])
}

impl<T: Clone> RadixTree<T> {
    #[inline]
    fn reaches(&self, number: u64) -> bool {
        number >> self.root_shift < WIDTH as u64
    }

    #[inline]
    fn get(&self, number: u64) -> Option<&T> {
        let mut node = self.root.as_ref().filter(|_| self.reaches(number))?;
        let mut shift = self.root_shift;
        loop {
            match node {
                Node::Items(items) => return items[digit(number, 0)].as_ref(),
                Node::Nodes(nodes) => node = nodes[digit(number, shift)].as_ref()?,
            }
            shift -= DIGIT_BITS;
        }
    }

    fn set(&mut self, number: u64, item: Option<T>) {
        while !self.reaches(number) {
            self.root_shift += DIGIT_BITS;
            self.root = self.root.take().map(|old| {
                let mut nodes = vacant();
                Arc::make_mut(&mut nodes)[0] = Some(old);
                Node::Nodes(nodes)
            });
        }
        Node::set(&mut self.root, self.root_shift, number, item);
    }
}

impl<T: Clone> Node<T> {
    fn set(place: &mut Option<Node<T>>, shift: u32, number: u64, item: Option<T>) {
        let new = || if shift == 0 { Node::Items(vacant()) } else { Node::Nodes(vacant()) };
        let is_empty = match place.get_or_insert_with(new) {
            Node::Items(items) => {
                Arc::make_mut(items)[digit(number, 0)] = item;
                items.iter().all(Option::is_none)
            }
            Node::Nodes(nodes) => {
                let child = &mut Arc::make_mut(nodes)[digit(number, shift)];
                Node::set(child, shift - DIGIT_BITS, number, item);
                nodes.iter().all(Option::is_none)
            }
        };
        if is_empty {
            *place = None;
        }
    }

    fn last(&self) -> Option<&T> {
        match self {
            Node::Items(items) => items.iter().flatten().next_back(),
            Node::Nodes(nodes) => nodes.iter().flatten().next_back()?.last(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn number() -> impl Strategy<Value = u64> {
        (0..40u64, 0..9u32).prop_map(|(low, digits)| low << (4 * digits))
    }

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn is_a_map_whose_clones_stay_as_they_were(changes in vec((number(), any::<Option<u8>>()), 0..200)) {
            let (mut tree, mut model) = (RadixTree { root: None, root_shift: 0 }, BTreeMap::new());
            let mut states = Vec::new();
            for &(number, item) in &changes {
                tree.set(number, item);
                match item {
                    Some(item) => model.insert(number, item),
                    None => model.remove(&number),
                };
                states.push((tree.clone(), model.clone()));
            }
            for (tree, model) in &states {
                prop_assert!(changes.iter().all(|(number, _)| tree.get(*number) == model.get(number)));
                prop_assert_eq!(tree.root.as_ref().map(Node::last), model.values().next_back().map(Some));
            }
        }
    }
}

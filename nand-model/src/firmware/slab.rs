//! Small containers for the hot path.

use std::ops::{Index, IndexMut};

/// Values addressed by index. A released value is reused without being reset, so it keeps its
/// allocations.
#[derive(Default)]
pub(super) struct Slab<T> {
    values: Vec<T>,
    released: Vec<u32>,
}

impl<T: Default> Slab<T> {
    pub(super) fn take(&mut self) -> u32 {
        self.released.pop().unwrap_or_else(|| {
            self.values.push(T::default());
            self.values.len() as u32 - 1
        })
    }

    pub(super) fn release(&mut self, index: u32) {
        self.released.push(index);
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    fn index(&self, index: u32) -> &T {
        &self.values[index as usize]
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    fn index_mut(&mut self, index: u32) -> &mut T {
        &mut self.values[index as usize]
    }
}

/// A map from page or stripe numbers. It is never iterated, so its order cannot affect a result.
pub(super) type NumberMap<V> = rustc_hash::FxHashMap<u32, V>;

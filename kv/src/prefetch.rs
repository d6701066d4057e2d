//! Hints that let several cache misses overlap.

pub(crate) use flashblox::nand_model::prefetch_bytes;

/// Starts loading the first cache line of `item`.
#[inline]
pub(crate) fn prefetch<T>(item: &T) {
    prefetch_bytes(std::ptr::from_ref(item).addr(), 1);
}

/// Starts loading all of `items`.
#[inline]
pub(crate) fn prefetch_slice<T>(items: &[T]) {
    prefetch_bytes(items.as_ptr().addr(), size_of_val(items));
}

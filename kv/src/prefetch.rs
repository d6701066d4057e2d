//! A hint that lets several cache misses overlap.

/// Starts loading the cache line of `item`.
#[inline]
pub(crate) fn prefetch<T>(item: &T) {
    flashblox::nand_model::prefetch_line(std::ptr::from_ref(item).cast());
}

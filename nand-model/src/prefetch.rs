//! A hint to the CPU's cache.

/// Starts loading the cache line that holds `address`. Any address is safe.
#[inline]
pub(crate) fn prefetch_line(address: *const u8) {
    flashblox_runtime::prefetch_bytes(address.addr(), 1);
}

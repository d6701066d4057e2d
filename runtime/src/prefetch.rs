//! A hint to the CPU's cache.

#![allow(unsafe_code)]

const CACHE_LINE_BYTES: usize = 64;

/// Beyond this the processor's own prefetcher has seen the pattern.
const MAX_PREFETCH_BYTES: usize = 2048;

/// Asks the CPU to load `len` bytes at `address` into its cache, up to 2 KiB. It is only a hint,
/// so any address is safe.
///
/// ```
/// let table = vec![7_u8; 4096];
/// flashblox_runtime::prefetch_bytes(table[1024..].as_ptr().addr(), 128);
/// ```
#[inline]
pub fn prefetch_bytes(address: usize, len: usize) {
    let lines =
        (address % CACHE_LINE_BYTES + len.min(MAX_PREFETCH_BYTES)).div_ceil(CACHE_LINE_BYTES);
    for line in 0..lines {
        prefetch_line(std::ptr::without_provenance(address.wrapping_add(line * CACHE_LINE_BYTES)));
    }
}

#[inline]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), expect(unused_variables))]
fn prefetch_line(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing and never faults, and every x86-64 has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch changes nothing and never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
}

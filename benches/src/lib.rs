//! What the benchmarks share.

/// Sixteen hexadecimal digits. Different numbers give different keys, in no useful order.
pub fn scattered_key(number: u64) -> [u8; 16] {
    let scattered = scatter(number);
    std::array::from_fn(|digit| b"0123456789abcdef"[(scattered >> (4 * digit)) as usize & 15])
}

/// Mixes the bits of `number`, one to one.
pub fn scatter(number: u64) -> u64 {
    let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    let mixed = mix(mix(number));
    mixed ^ mixed >> 32
}

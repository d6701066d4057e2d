//! The key that a cursor stands on: its block's prefix, then its own suffix.

use crate::key::{self, PaddedKey};

/// A suffix up to this long is copied with the bytes after it, as a copy of fixed size is quicker.
const SHORT_SUFFIX_BYTES: usize = 32;

#[derive(Default)]
pub(super) struct CurrentKey {
    /// At least `PaddedKey::BYTES` longer than the prefix, once there is one.
    buffer: Vec<u8>,
    prefix_bytes: usize,
    length: usize,
    prefix_head: u128,
    head: u128,
}

impl CurrentKey {
    pub(super) fn set_prefix(&mut self, prefix: &[u8]) {
        self.grow_to(prefix.len() + PaddedKey::BYTES);
        self.buffer[..prefix.len()].copy_from_slice(prefix);
        (self.prefix_bytes, self.prefix_head) = (prefix.len(), key::long_head(prefix));
    }

    /// The suffix is the first `suffix_bytes` of `bytes`.
    #[inline(always)]
    pub(super) fn set_suffix(&mut self, bytes: &[u8], suffix_bytes: usize) {
        let (start, suffix) = (self.prefix_bytes, &bytes[..suffix_bytes]);
        self.length = start + suffix_bytes;
        self.head =
            self.prefix_head | key::long_head(suffix).unbounded_shr(8 * start.min(16) as u32);
        match bytes.first_chunk::<SHORT_SUFFIX_BYTES>() {
            Some(padded) if suffix_bytes <= SHORT_SUFFIX_BYTES => {
                self.buffer[start..][..SHORT_SUFFIX_BYTES].copy_from_slice(padded);
            }
            _ => {
                self.grow_to(self.length);
                self.buffer[start..self.length].copy_from_slice(suffix);
            }
        }
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    #[inline(always)]
    pub(super) fn head(&self) -> u128 {
        self.head
    }

    #[inline(always)]
    pub(super) fn padded(&self) -> Option<PaddedKey> {
        let padded = *self.buffer.first_chunk().filter(|_| self.length <= PaddedKey::BYTES)?;
        Some(PaddedKey { padded, length: self.length })
    }

    fn grow_to(&mut self, bytes: usize) {
        if self.buffer.len() < bytes {
            self.buffer.resize(bytes.next_power_of_two(), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joins_prefixes_and_suffixes_of_every_length() {
        let (bytes, mut current) = (Vec::from_iter(1..=200u8), CurrentKey::default());
        for (prefix_bytes, suffix_bytes) in (0..50).flat_map(|a| (0..90).map(move |b| (a, b))) {
            let key = &bytes[..prefix_bytes + suffix_bytes];
            current.set_prefix(&key[..prefix_bytes]);
            for source in [&bytes[prefix_bytes..], &key[prefix_bytes..]] {
                current.set_suffix(source, suffix_bytes);
                assert_eq!((current.bytes(), current.head()), (key, key::long_head(key)));
                let user_part = current.padded().map(|padded| padded.user_part().to_vec());
                assert_eq!(user_part, (key.len() <= 44).then(|| key::user_part(key).to_vec()));
            }
        }
    }
}

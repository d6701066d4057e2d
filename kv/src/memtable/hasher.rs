//! The hash of the memtables' tables. It has a secret, so nobody can choose keys that collide.

use std::sync::Arc;

use xxhash_rust::xxh3::{xxh3_64_with_secret, xxh3_64_with_seed};

const SECRET_BYTES: usize = 192;

#[derive(Clone)]
pub(crate) struct KeyHasher(Arc<[u8; SECRET_BYTES]>);

impl KeyHasher {
    /// A whole secret is derived, since some inputs collide under every seed of the default one.
    pub(crate) fn new(hash_key: u64) -> KeyHasher {
        let mut secret = [0; SECRET_BYTES];
        for (index, word) in (0u8..).zip(secret.as_chunks_mut().0) {
            *word = xxh3_64_with_seed(&[index], hash_key).to_le_bytes();
        }
        KeyHasher(Arc::new(secret))
    }

    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_secret(key, &*self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn keys_that_collide_under_one_secret_spread_under_another() {
        let bucket = |hasher: &KeyHasher, number: u32| hasher.hash(&number.to_be_bytes()) % 1024;
        let (known, other) = (KeyHasher::new(1), KeyHasher::new(2));
        let chosen = (0..).filter(|number| bucket(&known, *number) == 0).take(200);
        let buckets: BTreeSet<_> = chosen.map(|number| bucket(&other, number)).collect();
        assert!(buckets.len() > 160, "{}", buckets.len());
    }
}

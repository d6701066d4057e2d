//! What the unit tests share.

use std::sync::Arc;

use flashblox::{Device, Isolation, Runtime, SimulatedFile, VirtualSsdSpec};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::storage::Space;
use crate::table::{Cache, TableReader};

pub(crate) fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

/// An empty virtual SSD in memory, with blocks of 4 KiB.
pub(crate) fn space() -> Space {
    let device = Device::simulated_image(&Runtime::native(), &SimulatedFile::new(0))
        .block_bytes(4096)
        .open()
        .unwrap();
    let ssd = device.alloc_virtual_ssd("test", VirtualSsdSpec::new(Isolation::Unisolated)).unwrap();
    Space::open(ssd, Arc::default()).unwrap().0
}

pub(crate) fn tables() -> TableReader {
    TableReader { space: space(), cache: Cache::new(1 << 20) }
}

/// Bytes to overwrite, and perhaps a place to cut.
#[derive(Clone, Debug)]
pub(crate) struct Mutation(Vec<(Index, u8)>, Option<Index>);

pub(crate) fn mutation() -> impl Strategy<Value = Mutation> {
    let byte = prop_oneof![Just(0), Just(0xff), Just(0xfd), any::<u8>()];
    (
        prop::collection::vec((any::<Index>(), byte), 1..4),
        prop::option::weighted(0.2, any::<Index>()),
    )
        .prop_map(|(changes, cut)| Mutation(changes, cut))
}

impl Mutation {
    pub(crate) fn of(&self, original: &[u8]) -> Vec<u8> {
        let mut bytes = original.to_vec();
        self.0.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
        bytes.truncate(self.1.map_or(bytes.len(), |cut| cut.index(bytes.len())));
        bytes
    }
}

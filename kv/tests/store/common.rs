//! Stores on small simulated images, where background work runs all the time.

use flashblox::{Device, Isolation, Runtime, SimulatedFile, VirtualSsdSpec};
use flashblox_kv::{Builder, Bytes, Db, Result};

pub(crate) type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// All that is needed to open the same store again.
pub(crate) struct Rig {
    pub(crate) runtime: Runtime,
    pub(crate) file: SimulatedFile,
    pub(crate) block_bytes: u64,
    pub(crate) spec: VirtualSsdSpec,
    pub(crate) builder: Builder,
}

impl Rig {
    pub(crate) fn new(runtime: &Runtime, block_bytes: u64, write_buffer_bytes: u64) -> Rig {
        Rig {
            runtime: runtime.clone(),
            file: SimulatedFile::new(0),
            block_bytes,
            spec: VirtualSsdSpec::new(Isolation::Unisolated),
            builder: Db::builder().write_buffer_bytes(write_buffer_bytes),
        }
    }

    pub(crate) fn open(&self) -> Db {
        let image = Device::simulated_image(&self.runtime, &self.file);
        let device = image.block_bytes(self.block_bytes).open().unwrap();
        let found = device.find_virtual_ssd("store");
        let ssd = found.unwrap_or_else(|| device.alloc_virtual_ssd("store", self.spec).unwrap());
        self.builder.open_on(ssd).unwrap()
    }
}

pub(crate) fn pairs(iter: impl Iterator<Item = Result<(Bytes, Bytes)>>) -> Pairs {
    iter.map(|entry| entry.map(|(key, value)| (key.into(), value.into())).unwrap()).collect()
}

/// Bytes that do not compress, the same for the same seed.
pub(crate) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let words =
        (0u64..).map(|index| xxhash_rust::xxh3::xxh3_64_with_seed(&index.to_le_bytes(), seed));
    words.flat_map(u64::to_le_bytes).take(length).collect()
}

/// A number below `limit`, the same for the same seed.
pub(crate) fn draw(seed: u64, limit: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&seed.to_le_bytes()) % limit
}

/// A store in a real file, with default settings. The folder must outlive it.
pub(crate) fn on_file() -> (tempfile::TempDir, Db) {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::open(folder.path().join("store.blox")).unwrap();
    (folder, db)
}

pub(crate) fn simulate<T>(test: impl FnOnce(Runtime) -> T) -> T {
    Runtime::simulate(test).unwrap()
}

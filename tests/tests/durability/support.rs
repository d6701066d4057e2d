use std::path::PathBuf;

use flashblox::{Device, Isolation, Runtime, SimulatedFile, VirtualSsd, VirtualSsdSpec};
use flashblox_kv::{Builder, DEFAULT_VIRTUAL_SSD, Db};
use nand_model::{Drive, DriveConfig, Medium};
use tempfile::TempDir;

pub(crate) const BLOCK_BYTES: u64 = 32 << 10;

pub(crate) fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.blox");
    (folder, path)
}

pub(crate) fn small_store() -> Builder {
    Db::builder().write_buffer_bytes(64 << 10).cache_bytes(64 << 10)
}

/// The virtual SSD on which `Db::open` keeps a store, made with this quota if it is absent.
pub(crate) fn ssd_on(device: &Device, quota_blocks: Option<u64>) -> VirtualSsd {
    let spec = VirtualSsdSpec::new(Isolation::Channel);
    let spec = quota_blocks.map_or(spec, |blocks| spec.capacity_bytes(blocks * BLOCK_BYTES));
    let found = device.find_virtual_ssd(DEFAULT_VIRTUAL_SSD);
    found.unwrap_or_else(|| device.alloc_virtual_ssd(DEFAULT_VIRTUAL_SSD, spec).unwrap())
}

/// A simulated host with one image file.
pub(crate) struct Host {
    pub(crate) runtime: Runtime,
    pub(crate) file: SimulatedFile,
    pub(crate) quota_blocks: Option<u64>,
}

impl Host {
    pub(crate) fn run(seed: u64, test: impl FnOnce(Host)) {
        let file = SimulatedFile::new(seed);
        Runtime::simulate(|runtime| test(Host { runtime, file, quota_blocks: None })).unwrap();
    }

    pub(crate) fn open(&self) -> Db {
        let options = Device::simulated_image(&self.runtime, &self.file).block_bytes(BLOCK_BYTES);
        small_store().open_on(ssd_on(&options.open().unwrap(), self.quota_blocks)).unwrap()
    }

    pub(crate) fn cut_power(&self, db: Db) -> Db {
        self.file.cut_power();
        drop(db);
        self.file.reboot();
        self.open()
    }
}

/// Runs a test on a modelled drive whose one channel has erase blocks of `BLOCK_BYTES`.
pub(crate) fn on_drive(blocks: u32, test: impl FnOnce(Drive)) {
    let mut config = DriveConfig::default();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel, geometry.planes_per_die) = (1, 2, 1);
    (geometry.blocks_per_plane, geometry.pages_per_block, geometry.page_bytes) = (blocks, 4, 4096);
    let medium = Medium::memory(config).unwrap();
    Runtime::simulate(|runtime| test(Drive::new(&runtime, medium))).unwrap();
}

pub(crate) fn open_on_drive(drive: &Drive) -> Db {
    small_store().open_on(ssd_on(&Device::on_drive(drive.clone()).unwrap(), None)).unwrap()
}

pub(crate) fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

/// Bytes that do not compress, and differ for each seed.
pub(crate) fn value(seed: u32, len: usize) -> Vec<u8> {
    let mut state = u64::from(seed) + 1;
    let mut next = || {
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 56) as u8
    };
    (0..len).map(|_| next()).collect()
}

#[track_caller]
pub(crate) fn assert_holds(db: &Db, numbers: impl IntoIterator<Item = u32>, len: usize) {
    for number in numbers {
        let found = db.get(key(number)).unwrap();
        assert!(found.as_deref() == Some(&value(number, len)), "key {number} is wrong or missing");
    }
}

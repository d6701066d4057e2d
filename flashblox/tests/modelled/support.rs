//! Small drives, and bytes that show where they came from.

use flashblox::{
    Block, Device, Drive, DriveConfig, Isolation, Medium, Runtime, VirtualSsd, VirtualSsdSpec,
};
use nand_model::{BlockAddress, PageAddress};

/// The `flashblox` preset's timings on 2 channels of 2 dies, with segments of 8 KiB.
pub(crate) fn tiny() -> DriveConfig {
    let mut config = DriveConfig::default();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel, geometry.planes_per_die) = (2, 2, 2);
    (geometry.blocks_per_plane, geometry.pages_per_block, geometry.page_bytes) = (11, 8, 512);
    config
}

/// The `flashblox` preset with fewer and shorter blocks.
pub(crate) fn small(channels: u32) -> DriveConfig {
    let mut config = DriveConfig::default();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.blocks_per_plane, geometry.pages_per_block) = (channels, 35, 8);
    config
}

pub(crate) fn with_drive<T>(config: DriveConfig, body: impl FnOnce(Drive) -> T) -> T {
    boot(Medium::memory(config).unwrap(), body)
}

pub(crate) fn boot<T>(medium: Medium, body: impl FnOnce(Drive) -> T) -> T {
    Runtime::simulate(|runtime| body(Drive::new(&runtime, medium))).unwrap()
}

/// Switches the drive off and on again.
pub(crate) fn reboot(drive: &Drive) -> Drive {
    Drive::new(drive.runtime(), drive.take_medium())
}

pub(crate) fn open(drive: &Drive) -> Device {
    Device::on_drive(drive.clone()).unwrap()
}

pub(crate) fn units(isolation: Isolation, count: u32) -> VirtualSsdSpec {
    VirtualSsdSpec::new(isolation).throughput_level(count)
}

pub(crate) fn channel(device: &Device, name: &str) -> VirtualSsd {
    device.alloc_virtual_ssd(name, units(Isolation::Channel, 1)).unwrap()
}

/// Bytes that differ from tag to tag and from page to page, and are never zero.
pub(crate) fn pattern(tag: u64, offset: u64, len: u64) -> Vec<u8> {
    let byte = |at: u64| ((at ^ tag << 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56) as u8 | 1;
    (offset..offset + len).map(byte).collect()
}

pub(crate) fn synced_block(ssd: &VirtualSsd, tag: u64, len: u64) -> Block {
    let block = ssd.alloc_block(tag).unwrap();
    ssd.write_data(&block, &pattern(tag, 0, len)).unwrap();
    ssd.pad(&block).unwrap();
    ssd.sync(&[&block]).unwrap();
    block
}

pub(crate) fn full_block(ssd: &VirtualSsd, tag: u64) -> Block {
    synced_block(ssd, tag, ssd.block_size())
}

pub(crate) fn contents(ssd: &VirtualSsd, block: &Block) -> Vec<u8> {
    let mut bytes = vec![0xAA; block.written_bytes() as usize];
    ssd.read_data(block, 0, &mut bytes).unwrap();
    bytes
}

pub(crate) fn assert_intact(ssd: &VirtualSsd, block: &Block) {
    let expected = pattern(block.tag(), 0, block.written_bytes());
    assert!(contents(ssd, block) == expected, "{block:?} of {ssd:?} has changed");
}

/// How long `work` takes on the drive's clock.
pub(crate) fn time_ns(ssd: &VirtualSsd, work: impl FnOnce()) -> u64 {
    let start_ns = ssd.runtime().now_ns();
    work();
    ssd.runtime().now_ns() - start_ns
}

pub(crate) fn blocks_of_die(drive: &Drive, die: u32, plane: u32) -> Vec<BlockAddress> {
    (0..drive.geometry().blocks_per_plane).map(|n| BlockAddress::new(die, plane, n)).collect()
}

/// The page that starts with `bytes`.
pub(crate) fn find_page(drive: &Drive, bytes: &[u8]) -> PageAddress {
    let origin = nand_model::Origin::new(99, nand_model::Class::Foreground);
    let geometry = drive.geometry();
    for (die, plane) in
        (0..geometry.dies()).flat_map(|die| (0..geometry.planes_per_die).map(move |p| (die, p)))
    {
        for block in blocks_of_die(drive, die, plane) {
            for page in
                (0..drive.block_info(block).unwrap().programmed_pages).map(|n| block.page(n))
            {
                let mut found = vec![0; bytes.len()];
                let read = nand_model::PageRead::new(page, 0, &mut found);
                if drive.submit_read(origin, &mut [read]).unwrap().wait().is_ok() && found == bytes
                {
                    return page;
                }
            }
        }
    }
    panic!("no page holds those bytes");
}

/// Latencies of 4 KiB reads all over `block`, one every `gap_us`, sorted.
pub(crate) fn read_latencies_ns(
    ssd: &VirtualSsd,
    block: &Block,
    count: u64,
    gap_us: u64,
) -> Vec<u64> {
    let sectors = block.written_bytes() / 4096;
    let read = |n: u64| {
        ssd.runtime().sleep(std::time::Duration::from_micros(gap_us));
        let (offset, mut bytes) = (n * 7919 % sectors * 4096, [0; 4096]);
        let latency_ns = time_ns(ssd, || ssd.read_data(block, offset, &mut bytes).unwrap());
        assert_eq!(bytes[..64], pattern(block.tag(), offset, 64));
        latency_ns
    };
    let mut latencies_ns: Vec<_> = (0..count).map(read).collect();
    latencies_ns.sort_unstable();
    latencies_ns
}

/// Fills and frees blocks in the background until the simulation ends.
pub(crate) fn spawn_writer(ssd: VirtualSsd) {
    let runtime = ssd.runtime().clone();
    let write = move || {
        let bytes = vec![0; ssd.block_size() as usize];
        while let Ok(block) = ssd.alloc_block(0) {
            if ssd.write_data(&block, &bytes).and_then(|()| ssd.free_block(block)).is_err() {
                break;
            }
        }
    };
    runtime.spawn("writer", write).unwrap();
}

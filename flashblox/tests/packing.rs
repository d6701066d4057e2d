//! Shortening an image by moving its outlying blocks.
#![allow(clippy::unwrap_used)]

use flashblox::{Device, Isolation, VirtualSsdSpec};

const BLOCK_BYTES: u64 = 16 << 10;
const HEADER_AND_DIRECTORY_BYTES: u64 = 256 << 10;

#[test]
fn moving_the_outlying_blocks_leaves_a_file_as_long_as_its_data() {
    for (tenants, reserved) in [(1, 0), (1, 5), (2, 5)] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("test.blox");
        let open = || Device::image(&path).block_bytes(BLOCK_BYTES).open().unwrap();
        let (device, spec) = (open(), VirtualSsdSpec::new(Isolation::Unisolated));
        let ssd = device.alloc_virtual_ssd("a", spec).unwrap();
        if tenants > 1 {
            device.alloc_virtual_ssd("b", VirtualSsdSpec::new(Isolation::Unisolated)).unwrap();
        }
        let blocks = Vec::from_iter((0..400).map(|tag| ssd.alloc_block(tag).unwrap()));
        let doomed = blocks.into_iter().filter(|block| block.tag() % 4 != 3);
        doomed.for_each(|block| ssd.free_block(block).unwrap());
        drop((ssd, device));

        let ssd = open().find_virtual_ssd("a").unwrap();
        ssd.reserve_blocks(reserved).unwrap();
        ssd.trim().unwrap();
        let outlying = ssd.outlying_blocks();
        assert!((70..=78).contains(&outlying.len()), "{}", outlying.len());
        for block in outlying {
            ssd.alloc_block(block.tag()).unwrap();
            ssd.free_block(block).unwrap();
            ssd.reserve_blocks(reserved).unwrap();
        }
        ssd.trim().unwrap();
        let blocks = (path.metadata().unwrap().len() - HEADER_AND_DIRECTORY_BYTES) / BLOCK_BYTES;
        // A slot that was being prepared ahead of the writer may stay as a gap.
        assert!((100 + reserved..=102 + reserved).contains(&blocks), "{blocks}");
    }
}

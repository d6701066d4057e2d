//! What the next open finds, after a close or a crash.

use flashblox::{Block, Error};

use crate::backends::*;

const LENGTHS: [u64; 6] = [0, 1, 512, 5000, BLOCK_BYTES - 1, BLOCK_BYTES];

fn identities(blocks: &[Block]) -> Vec<(u64, u64)> {
    blocks.iter().map(|block| (block.tag(), block.generation())).collect()
}

pub(crate) fn a_close_keeps_exact_lengths_and_seals_the_blocks(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    // These handles outlive their device, and must not keep it open.
    let written = LENGTHS.map(|len| written_block(&ssd, len, len));
    drop(ssd);

    let ssd = backend.open().find_virtual_ssd("a").unwrap();
    let found = ssd.list_blocks();
    assert_eq!(identities(&found), identities(&written));
    for block in &found {
        assert_invalid(ssd.write_data(block, b"x"), "takes no more writes");
        ssd.pad(block).unwrap();
        ssd.sync(&[block]).unwrap();
        assert_holds(&ssd, block, block.tag());
    }
    assert_invalid(ssd.read_data(&written[1], 0, &mut [0]), "belongs to another virtual SSD");
    let new = ssd.alloc_block(0).unwrap();
    assert!(found.iter().all(|old| old.generation() < new.generation()));
}

pub(crate) fn a_close_keeps_quotas_and_removals(backend: &mut Backend) {
    let device = backend.open();
    let small = device.alloc_virtual_ssd("small", backend.spec().capacity_bytes(BLOCK_BYTES));
    let (small, gone) = (small.unwrap(), device.alloc_virtual_ssd("gone", backend.spec()).unwrap());
    small.free_block(written_block(&small, 1, 5000)).unwrap();
    written_block(&small, 2, 5000);
    written_block(&gone, 3, 5000);
    device.dealloc_virtual_ssd(gone).unwrap();
    drop((device, small));

    let [small] = &backend.open().virtual_ssds()[..] else { panic!("not one virtual SSD") };
    let [block] = &small.list_blocks()[..] else { panic!("not one block") };
    assert_eq!((small.name(), block.tag()), ("small", 2));
    assert!(matches!(small.alloc_block(4), Err(Error::NoSpace { .. })));
    small.free_block(block.clone()).unwrap();
    small.alloc_block(4).unwrap();
}

pub(crate) fn a_crash_keeps_what_was_synced(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    let written = LENGTHS.map(|len| written_block(&ssd, len, len));
    written.iter().for_each(|block| ssd.pad(block).unwrap());
    ssd.sync(&written.each_ref()).unwrap();
    for block in &written[..4] {
        ssd.write_data(block, &[0xFF; 3000]).unwrap();
    }
    backend.crash();
    drop(ssd);

    let ssd = backend.open().find_virtual_ssd("a").unwrap();
    let found = ssd.list_blocks();
    assert_eq!(identities(&found), identities(&written));
    for block in &found {
        assert!(contents(&ssd, block).starts_with(&pattern(block.tag(), block.tag())), "{block:?}");
        assert_invalid(ssd.write_data(block, b"x"), "takes no more writes");
    }
}

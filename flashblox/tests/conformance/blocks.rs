//! The life of blocks and virtual SSDs while their device stays open.

use std::time::Duration;

use flashblox::{Block, Error};

use crate::backends::*;

pub(crate) fn appends_of_any_length_read_back_at_once(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    assert_eq!(ssd.block_size(), BLOCK_BYTES);
    let (block, expected) = (ssd.alloc_block(u64::MAX).unwrap(), pattern(u64::MAX, BLOCK_BYTES));
    let mut start = 0;
    for end in [0, 1, 2, 511, 512, 1025, 1025, 9000, 16_383, 16_384] {
        ssd.write_data(&block, &expected[start..end]).unwrap();
        assert_holds(&ssd, &block, end as u64);
        let mut part = vec![0; end - start];
        ssd.read_data(&block, start as u64, &mut part).unwrap();
        assert!(part == expected[start..end]);
        ssd.read_ahead(&block, start as u64, u64::MAX);
        let mut so_far = expected[..start].to_vec();
        ssd.read_onto(&block, start as u64, end - start, &mut so_far).unwrap();
        assert!(ssd.read_onto(&block, start as u64, end - start + 1, &mut so_far).is_err());
        assert!(so_far == expected[..end]);
        start = end;
    }
}

pub(crate) fn misuse_is_refused_and_changes_nothing(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    let other = ssd.device().alloc_virtual_ssd("b", backend.spec()).unwrap();
    let block = written_block(&ssd, 1, 100);
    for len in [BLOCK_BYTES - 99, BLOCK_BYTES + 1] {
        assert_invalid(ssd.write_data(&block, &pattern(0, len)), "has no room");
    }
    for offset in [100, u64::MAX] {
        assert_invalid(ssd.read_data(&block, offset, &mut [0]), "cannot give 1 bytes");
    }
    for outcome in [
        other.write_data(&block, b"x"),
        other.read_data(&block, 0, &mut [0]),
        other.read_onto(&block, 0, 1, &mut Vec::new()),
        other.pad(&block),
        other.sync(&[&block]),
        other.free_block(block.clone()),
    ] {
        assert_invalid(outcome, "belongs to another virtual SSD");
    }
    ssd.write_data(&block, &pattern(1, BLOCK_BYTES)[100..]).unwrap();
    assert_holds(&ssd, &block, BLOCK_BYTES);
}

pub(crate) fn a_freed_block_fails_through_every_clone(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    let [kept, freed] = [1, 2].map(|tag| written_block(&ssd, tag, 5000));
    ssd.free_block(freed.clone()).unwrap();
    let next = written_block(&ssd, 3, 700);
    for outcome in [
        ssd.write_data(&freed, b"x"),
        ssd.read_data(&freed, 0, &mut [0]),
        ssd.read_onto(&freed, 0, 1, &mut Vec::new()),
        ssd.pad(&freed),
        ssd.sync(&[&kept, &freed]),
        ssd.free_block(freed.clone()),
    ] {
        assert!(matches!(outcome, Err(Error::NotFound { .. })), "{outcome:?}");
    }
    assert!(kept.generation() < freed.generation() && freed.generation() < next.generation());
    assert_eq!(Vec::from_iter(ssd.list_blocks().iter().map(Block::tag)), [1, 3]);
    assert_holds(&ssd, &kept, 5000);
    assert_holds(&ssd, &next, 700);
}

pub(crate) fn padding_adds_only_zeros_and_only_once(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    for len in [0, 10, BLOCK_BYTES - 1, BLOCK_BYTES] {
        let block = written_block(&ssd, len, len);
        ssd.pad(&block).unwrap();
        let padded_bytes = block.written_bytes();
        assert!((len..=BLOCK_BYTES).contains(&padded_bytes));
        ssd.sync(&[&block]).unwrap();
        ssd.pad(&block).unwrap();
        let mut expected = pattern(len, len);
        expected.resize(padded_bytes as usize, 0);
        if padded_bytes < BLOCK_BYTES {
            ssd.write_data(&block, b"x").unwrap();
            expected.push(b'x');
        }
        assert!(contents(&ssd, &block) == expected, "{block:?}");
    }
}

pub(crate) fn the_quota_counts_blocks_in_use(backend: &mut Backend) {
    let spec = backend.spec().capacity_bytes(3 * BLOCK_BYTES);
    let ssd = backend.open().alloc_virtual_ssd("a", spec).unwrap();
    assert_eq!(ssd.capacity_blocks(), 3);
    assert!(matches!(ssd.reserve_blocks(4), Err(Error::NoSpace { .. })));
    ssd.reserve_blocks(3).unwrap();
    let mut blocks = Vec::from_iter((0..3).map(|tag| written_block(&ssd, tag, BLOCK_BYTES)));
    // Enough rounds for every medium to reuse its space.
    for tag in 3..200 {
        assert!(matches!(ssd.alloc_block(0), Err(Error::NoSpace { .. })));
        ssd.free_block(blocks.remove(1)).unwrap();
        blocks.push(written_block(&ssd, tag, BLOCK_BYTES));
    }
    ssd.trim().unwrap();
    blocks.iter().for_each(|block| assert_holds(&ssd, block, BLOCK_BYTES));
}

pub(crate) fn names_are_unique_and_claims_exclusive(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    let alloc = |name: &str| ssd.device().alloc_virtual_ssd(name, backend.spec()).map(drop);
    assert!(matches!(alloc("a"), Err(Error::AlreadyExists { .. })));
    assert_invalid(alloc(""), "1 to 64 bytes");
    assert_invalid(alloc(&"x".repeat(65)), "1 to 64 bytes");

    let (claim, same) = (ssd.claim().unwrap(), ssd.device().find_virtual_ssd("a").unwrap());
    assert!(matches!(same.claim(), Err(Error::Locked { .. })));
    assert!(matches!(ssd.device().dealloc_virtual_ssd(same.clone()), Err(Error::Locked { .. })));
    drop(claim);
    assert!(same.claim().is_ok());
}

pub(crate) fn a_removed_virtual_ssd_fails_through_every_handle(backend: &mut Backend) {
    let ssd = backend.new_ssd();
    let (device, block) = (ssd.device(), written_block(&ssd, 1, 5000));
    device.dealloc_virtual_ssd(ssd.clone()).unwrap();
    assert!(device.virtual_ssds().is_empty() && ssd.list_blocks().is_empty());

    let successor = device.alloc_virtual_ssd("a", backend.spec()).unwrap();
    for outcome in [
        ssd.alloc_block(2).map(drop),
        ssd.read_data(&block, 0, &mut [0]),
        ssd.write_data(&block, b"x"),
        device.dealloc_virtual_ssd(ssd.clone()),
    ] {
        assert!(matches!(outcome, Err(Error::NotFound { .. })), "{outcome:?}");
    }
    assert!(successor.list_blocks().is_empty());
    assert_holds(&successor, &written_block(&successor, 3, 10), 10);
}

pub(crate) fn racing_appends_are_whole_or_refused(backend: &mut Backend) {
    const RECORD_BYTES: usize = 64;
    const RECORDS_EACH: usize = BLOCK_BYTES as usize / RECORD_BYTES / 2;
    let ssd = backend.new_ssd();
    let block = ssd.alloc_block(0).unwrap();
    let writers = [1, 2].map(|byte| {
        let (theirs, block) = (ssd.clone(), block.clone());
        let write = move || {
            for _ in 0..RECORDS_EACH {
                while let refusal @ Err(_) = theirs.write_data(&block, &[byte; RECORD_BYTES]) {
                    assert_invalid(refusal, "is being written by another task");
                    theirs.runtime().sleep(Duration::from_micros(50));
                }
                let last = block.written_bytes() - RECORD_BYTES as u64;
                let mut record = [0; RECORD_BYTES];
                theirs.read_data(&block, last, &mut record).unwrap();
                assert!(record == [1; RECORD_BYTES] || record == [2; RECORD_BYTES]);
            }
        };
        ssd.runtime().spawn("writer", write).unwrap()
    });
    writers.into_iter().for_each(|writer| writer.join());
    let bytes = contents(&ssd, &block);
    let count = |byte| bytes.chunks(RECORD_BYTES).filter(|r| *r == [byte; RECORD_BYTES]).count();
    assert_eq!([1, 2].map(count), [RECORDS_EACH; 2]);
}

//! Calls that arrive while a rate limit holds another task in the middle of its own.

use std::time::Duration;

use flashblox::{Block, Error, Task, VirtualSsd};

use crate::backends::*;

/// Moving 1,000 bytes takes a second.
fn slow_ssd(backend: &mut Backend) -> VirtualSsd {
    backend.open().alloc_virtual_ssd("a", backend.spec().rate_limit_bytes_per_s(1000)).unwrap()
}

/// Returns once `call` has begun to wait.
fn start<T: Send + 'static>(
    ssd: &VirtualSsd,
    block: &Block,
    call: fn(&VirtualSsd, &Block) -> T,
) -> Task<T> {
    let (theirs, block) = (ssd.clone(), block.clone());
    let task = ssd.runtime().spawn("slow", move || call(&theirs, &block)).unwrap();
    ssd.runtime().sleep(Duration::from_millis(1));
    task
}

fn write_up_to_1000(ssd: &VirtualSsd, block: &Block) {
    ssd.write_data(block, &pattern(block.tag(), 1000)[block.written_bytes() as usize..]).unwrap();
}

pub(crate) fn a_block_being_written_can_only_be_read(backend: &mut Backend) {
    let ssd = slow_ssd(backend);
    let block = written_block(&ssd, 1, 10);
    let writer = start(&ssd, &block, write_up_to_1000);
    for outcome in [ssd.write_data(&block, b"x"), ssd.pad(&block), ssd.free_block(block.clone())] {
        assert_invalid(outcome, "is being written by another task");
    }
    assert_holds(&ssd, &block, 10);
    writer.join();
    assert_holds(&ssd, &block, 1000);
}

pub(crate) fn a_refused_removal_leaves_every_block_readable(backend: &mut Backend) {
    let ssd = slow_ssd(backend);
    let [idle, busy] = [1, 2].map(|tag| written_block(&ssd, tag, 10));
    let writer = start(&ssd, &busy, write_up_to_1000);
    assert!(matches!(ssd.device().dealloc_virtual_ssd(ssd.clone()), Err(Error::Locked { .. })));
    writer.join();
    assert_holds(&ssd, &idle, 10);
    assert_holds(&ssd, &busy, 1000);
    ssd.free_block(idle).unwrap();
    ssd.device().dealloc_virtual_ssd(ssd.clone()).unwrap();
}

pub(crate) fn a_read_overtaken_by_a_free_gives_no_bytes(backend: &mut Backend) {
    let ssd = slow_ssd(backend);
    let block = written_block(&ssd, 1, 1000);
    let reader = start(&ssd, &block, |ssd, block| {
        let mut bytes = [0xAA; 1000];
        (ssd.read_data(block, 0, &mut bytes), bytes)
    });
    ssd.free_block(block).unwrap();
    let (outcome, bytes) = reader.join();
    assert!(matches!(outcome, Err(Error::NotFound { .. })), "{outcome:?}");
    assert_eq!(bytes, [0; 1000]);
}

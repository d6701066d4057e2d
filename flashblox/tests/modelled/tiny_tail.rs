//! Parity, rotation and rebuilt reads.

use std::time::Duration;

use flashblox::{Device, Error, Isolation, VirtualSsd};
use nand_model::{Fault, Operation};

use crate::support::*;

/// Sensing, then 4 KiB at 333 MB/s.
const IDLE_READ_NS: u64 = 87_300;

fn four_channels(device: &Device, tiny_tail: bool) -> VirtualSsd {
    device.alloc_virtual_ssd("a", units(Isolation::Channel, 4).tiny_tail(tiny_tail)).unwrap()
}

#[test]
fn parity_takes_one_lane_of_each_group() {
    with_drive(small(4), |drive| {
        let ssd = four_channels(&open(&drive), true);
        assert_eq!((ssd.block_size(), ssd.capacity_blocks()), (12 * (512 << 10), 32));
        full_block(&ssd, 1);
        let stats = ssd.flash_stats().unwrap();
        assert_eq!((stats.data_pages, stats.parity_pages), (384, 128));
        assert_eq!(drive.owner_counters(ssd.owner_tag().unwrap()).page_programs, 512);
    });
}

#[test]
fn at_most_one_die_of_a_group_programs_or_erases() {
    with_drive(small(4), |drive| {
        spawn_writer(four_channels(&open(&drive), true));
        drive.record_timeline(0, u64::MAX, 10_000);
        drive.runtime().sleep(Duration::from_millis(200));
        let spans = drive.take_timeline();
        drive.cut_power();
        assert!(spans.iter().any(|span| span.operation == Operation::Erase));
        for group in 0..4 {
            let spans: Vec<_> = spans.iter().filter(|span| span.die % 4 == group).collect();
            assert!(spans.len() > 100);
            assert!(spans.is_sorted_by(|earlier, later| earlier.end_ns <= later.start_ns));
        }
    });
}

#[test]
fn a_read_during_an_erase_takes_an_idle_drives_time() {
    for (tiny_tail, slowest_ns) in [(true, IDLE_READ_NS), (false, 3_800_000 + IDLE_READ_NS)] {
        with_drive(small(4), |drive| {
            let ssd = four_channels(&open(&drive), tiny_tail);
            let (kept, freed) = (full_block(&ssd, 1), full_block(&ssd, 2));
            ssd.free_block(freed).unwrap();
            assert_eq!(read_latencies_ns(&ssd, &kept, 100, 0).pop(), Some(slowest_ns));
            assert_eq!(ssd.flash_stats().unwrap().rebuilt_pages > 10, tiny_tail);
        });
    }
}

#[test]
fn reads_beside_the_tenants_own_writes_wait_for_one_transfer_at_most() {
    let slowest_ns = |tiny_tail| {
        with_drive(small(4), |drive| {
            let ssd = four_channels(&open(&drive), tiny_tail);
            let block = full_block(&ssd, 1);
            spawn_writer(ssd.clone());
            let slowest_ns = read_latencies_ns(&ssd, &block, 400, 137).pop().unwrap();
            drive.cut_power();
            slowest_ns
        })
    };
    assert!(slowest_ns(true) <= IDLE_READ_NS + 196_805, "{}", slowest_ns(true));
    assert!(slowest_ns(false) > 3_000_000);
}

#[test]
fn one_unreadable_page_of_a_stripe_is_rebuilt_and_a_swap_restores_it() {
    let mut config = tiny();
    (config.geometry.channels, config.geometry.dies_per_channel) = (4, 1);
    with_drive(config, |drive| {
        let spec = units(Isolation::Die, 3).tiny_tail(true);
        let device = Device::modelled(drive.clone()).shared_channels(3).open().unwrap();
        let ssd = device.alloc_virtual_ssd("a", spec).unwrap();
        let block = full_block(&ssd, 1);
        let damage = |offset| {
            let page = find_page(&drive, &pattern(1, offset, 512));
            drive.inject(Fault::UnreadablePage(page)).unwrap();
            page.block.die
        };
        let die = damage(0);
        assert_intact(&ssd, &block);
        device.swap_channels(die, 3).unwrap();
        damage(1024);
        assert_intact(&ssd, &block);
        damage(0);
        assert!(matches!(ssd.read_data(&block, 0, &mut [0]), Err(Error::Damaged { .. })));
    });
}

//! Parity, rotation and rebuilt reads.

use std::time::Duration;

use flashblox::{Device, Error, Isolation, VirtualSsd};
use nand_model::{BlockAddress, Class, Fault, Faults, Operation, Origin};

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
        assert_eq!(drive.owner_counters(ssd.owner().unwrap()).page_programs, 512);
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

#[test]
fn parity_that_a_power_cut_may_have_torn_rebuilds_nothing() {
    let mut config = tiny();
    (config.geometry.dies_per_channel, config.capacitor, config.pair_distance) = (1, false, 0);
    for seed in 0..40 {
        with_drive(config.clone(), |drive| {
            let spec = units(Isolation::Channel, 2).tiny_tail(true);
            let ssd = open(&drive).alloc_virtual_ssd("a", spec).unwrap();
            let block = synced_block(&ssd, 1, 512);
            let data_die = find_page(&drive, &pattern(1, 0, 512)).block.die;
            ssd.write_data(&block, &pattern(1, 512, 512)).unwrap();
            // By now the stripe's data is programmed, and its parity is under way.
            drive.runtime().sleep(Duration::from_micros(1000));
            drive.set_faults(Faults::new(seed).silent_tears(true));
            drive.cut_power();

            let drive = reboot(&drive);
            let ssd = open(&drive).find_virtual_ssd("a").unwrap();
            let unused = BlockAddress::new(data_die, 0, 10);
            drive.submit_erase(Origin::new(0, Class::Foreground), &[unused]).unwrap();
            let mut synced = [0; 512];
            ssd.read_data(&ssd.list_blocks()[0], 0, &mut synced).unwrap();
            assert_eq!(synced[..], pattern(1, 0, 512), "seed {seed}");
        });
    }
}

#[test]
fn parity_costs_bandwidth() {
    let write_and_read_mb_per_s = |tiny_tail| {
        let mut config = small(4);
        config.geometry.pages_per_block = 32;
        with_drive(config, |drive| {
            let ssd = four_channels(&open(&drive), tiny_tail);
            let (block, mut bytes) =
                (ssd.alloc_block(1).unwrap(), vec![0; ssd.block_size() as usize]);
            let write =
                || ssd.write_data(&block, &bytes).and_then(|()| ssd.sync(&[&block])).unwrap();
            let write_ns = time_ns(&ssd, write);
            let read_ns = time_ns(&ssd, || ssd.read_data(&block, 0, &mut bytes).unwrap());
            [write_ns, read_ns].map(|ns| ssd.block_size() * 1000 / ns)
        })
    };
    // A die takes 64 KiB in 947 µs: all 16 at once, or 4 of which a quarter is parity.
    assert_eq!([false, true].map(write_and_read_mb_per_s), [[1086, 1328], [207, 395]]);
}

//! Writing, reading and freeing blocks, and what that costs.

use flashblox::{Drive, Error, Isolation, Medium, Runtime, WaitCause};

use crate::history::History;
use crate::support::*;

/// Sending a row of four 16 KiB pages at 333 MB/s.
const ROW_TRANSFER_NS: u64 = 196_805;

#[test]
fn appends_of_any_length_read_back_at_once_and_after_a_close() {
    for capacitor in [true, false] {
        let mut config = tiny();
        config.capacitor = capacitor;
        with_drive(config, |drive| {
            let ssd = channel(&open(&drive), "a");
            let lengths = [0, 1, 511, 512, 1025, 5000, 16_383, 16_384];
            for length in lengths {
                let block = ssd.alloc_block(length).unwrap();
                for chunk in pattern(length, 0, length).chunks(700) {
                    ssd.write_data(&block, chunk).unwrap();
                    assert_intact(&ssd, &block);
                }
            }
            drop(ssd);
            assert_eq!(drive.buffers(), []);

            let ssd = open(&reboot(&drive)).find_virtual_ssd("a").unwrap();
            let blocks = ssd.list_blocks();
            assert_eq!(blocks.iter().map(|b| b.written_bytes()).collect::<Vec<_>>(), lengths);
            blocks.iter().for_each(|block| assert_intact(&ssd, block));
            assert!(matches!(ssd.write_data(&blocks[1], b"x"), Err(Error::Invalid { .. })));
        });
    }
}

#[test]
fn a_full_virtual_ssd_waits_for_its_erases() {
    with_drive(tiny(), |drive| {
        let ssd = channel(&open(&drive), "a");
        let blocks: Vec<_> = (0..8).map(|tag| full_block(&ssd, tag)).collect();
        assert!(matches!(ssd.alloc_block(8), Err(Error::NoSpace { .. })));
        assert!(matches!(ssd.reserve_blocks(1), Err(Error::NoSpace { .. })));
        assert_eq!(time_ns(&ssd, || ssd.free_block(blocks[0].clone()).unwrap()), 0);
        ssd.reserve_blocks(1).unwrap();
        assert_eq!(time_ns(&ssd, || drop(ssd.alloc_block(8).unwrap())), 3_800_000);
    });
}

#[test]
fn programs_are_buffered_within_a_bound_and_dies_work_in_parallel() {
    with_drive(small(1), |drive| {
        let ssd = channel(&open(&drive), "a");
        let (block, row) = (ssd.alloc_block(0).unwrap(), vec![1; 64 << 10]);
        let write_row = || time_ns(&ssd, || ssd.write_data(&block, &row).unwrap());
        let waits_ns: Vec<_> = (0..9).map(|_| write_row()).collect();
        assert_eq!(waits_ns[..8], [0; 8]);
        assert_eq!(waits_ns[8], ROW_TRANSFER_NS + 750_000);
        ssd.sync(&[&block]).unwrap();

        // Four dies sense at once, then take turns on their channel.
        let before = ssd.runtime().waits();
        let read_ns = time_ns(&ssd, || ssd.read_data(&block, 0, &mut vec![0; 256 << 10]).unwrap());
        assert_eq!(read_ns, 75_000 + 4 * ROW_TRANSFER_NS);
        let waits = ssd.runtime().waits().since(&before);
        assert_eq!(
            (waits.total_ns(), waits.get_ns(WaitCause::Channel)),
            (read_ns, 3 * ROW_TRANSFER_NS)
        );
    });
}

#[test]
fn a_sync_pads_only_as_far_as_the_medium_needs() {
    for (capacitor, pair_distance, padded) in [(true, 1, 10), (false, 0, 512), (false, 1, 4096)] {
        let mut config = tiny();
        (config.capacitor, config.pair_distance) = (capacitor, pair_distance);
        with_drive(config, |drive| {
            let ssd = channel(&open(&drive), "a");
            let block = synced_block(&ssd, 1, 10);
            ssd.pad(&block).unwrap();
            assert_eq!(block.written_bytes(), padded);
            assert_eq!(ssd.flash_stats().unwrap().padding_bytes, padded - 10);
        });
    }
}

#[test]
fn blocks_of_a_die_wear_evenly_and_nothing_is_copied() {
    with_drive(tiny(), |drive| {
        let ssd = channel(&open(&drive), "a");
        for tag in 0..200 {
            ssd.free_block(full_block(&ssd, tag)).unwrap();
        }
        let wear = |block| drive.block_info(block).unwrap().erase_count;
        let erases: Vec<_> = blocks_of_die(&drive, 1, 0).into_iter().map(wear).collect();
        assert!(erases.iter().all(|count| (18..=19).contains(count)), "{erases:?}");
        let programs = drive.owner_counters(ssd.owner().unwrap()).page_programs;
        assert_eq!(programs * ssd.page_size(), 200 * ssd.block_size());
        assert_eq!(ssd.flash_stats().unwrap().write_amplification(), 1.0);
    });
}

#[test]
fn generations_do_not_come_again_after_a_reopen() {
    with_drive(tiny(), |drive| {
        let ssd = channel(&open(&drive), "a");
        let first = full_block(&ssd, 0);
        ssd.free_block(first.clone()).unwrap();
        drop(ssd);
        let ssd = open(&reboot(&drive)).find_virtual_ssd("a").unwrap();
        assert!(ssd.list_blocks().is_empty());
        assert!(ssd.alloc_block(0).unwrap().generation() > first.generation());
    });
}

#[test]
fn threads_share_a_drive_through_swaps_and_bad_blocks() {
    let mut config = tiny();
    config.geometry.blocks_per_plane = 60;
    (config.timing.program_us, config.timing.erase_us, config.timing.read_us) = (20.0, 50.0, 5.0);
    for runtime in [Runtime::native(), Runtime::paced()] {
        let drive = Drive::new(&runtime, Medium::memory(config.clone()).unwrap());
        drive.set_faults(nand_model::Faults::new(1).program_failures(0.002));
        let device = open(&drive);
        let work = |(seed, name)| {
            let spec = units(Isolation::Channel, 1).capacity_bytes(128 << 10);
            let ssd = device.alloc_virtual_ssd(name, spec).unwrap();
            let mut history = History::new(seed);
            runtime.spawn(name, move || history.extend(&ssd, 1000)).unwrap()
        };
        let tenants = [(0, "a"), (1, "b")].map(work);
        (0..4).for_each(|_| device.swap_channels(0, 1).unwrap());
        tenants.into_iter().for_each(|tenant| tenant.join().unwrap());
    }
}

#[test]
fn a_slow_writer_does_not_wait_behind_a_fast_one() {
    with_drive(small(1), |drive| {
        let ssd = channel(&open(&drive), "a");
        let log = ssd.alloc_block(1).unwrap();
        spawn_writer(ssd.clone());
        for _ in 0..32 {
            ssd.runtime().sleep(std::time::Duration::from_millis(3));
            assert_eq!(time_ns(&ssd, || ssd.write_data(&log, &[1; 64 << 10]).unwrap()), 0);
        }
        drive.cut_power();
    });
}

//! Bad blocks and damaged pages.

use flashblox::{Device, Error};
use nand_model::{Fault, Faults};

use crate::support::*;

#[test]
fn a_failed_program_retires_its_block_and_keeps_the_data() {
    with_drive(tiny(), |drive| {
        let device = open(&drive);
        let ssd = channel(&device, "a");
        let block = synced_block(&ssd, 1, 5000);
        let failing = find_page(&drive, &pattern(1, 0, 512)).block;
        drive.inject(Fault::BadBlock(failing)).unwrap();
        ssd.write_data(&block, &pattern(1, 5000, 11_000)).unwrap();
        assert_intact(&ssd, &block);
        ssd.sync(&[&block]).unwrap();
        assert!(ssd.flash_stats().unwrap().moved_pages > 0);
        drive.cut_power();

        let drive = reboot(&drive);
        let device = open(&drive);
        let ssd = device.find_virtual_ssd("a").unwrap();
        assert_eq!(ssd.list_blocks()[0].written_bytes(), 16_000);
        assert_intact(&ssd, &ssd.list_blocks()[0]);
        assert_eq!(device.wear().unwrap().retired_blocks, 2);
        (1..ssd.capacity_blocks()).for_each(|tag| drop(full_block(&ssd, tag)));
    });
}

#[test]
fn a_block_whose_erase_failed_does_not_come_back() {
    with_drive(tiny(), |drive| {
        let ssd = channel(&open(&drive), "a");
        let block = full_block(&ssd, 1);
        drive.set_faults(Faults::new(0).erase_failures(1.0));
        ssd.free_block(block).unwrap();
        drop(ssd);

        let device = open(&reboot(&drive));
        assert!(device.find_virtual_ssd("a").unwrap().list_blocks().is_empty());
        assert_eq!(device.wear().unwrap().retired_blocks, 4);
    });
}

#[test]
fn a_die_with_no_spares_left_says_so_and_never_reports_the_bytes_durable() {
    with_drive(tiny(), |drive| {
        let ssd = channel(&open(&drive), "a");
        let (old, block) = (full_block(&ssd, 1), ssd.alloc_block(2).unwrap());
        drive.set_faults(Faults::new(0).program_failures(1.0));
        ssd.write_data(&block, &pattern(2, 0, 1024)).unwrap();
        let error = ssd.sync(&[&block]).unwrap_err();
        assert!(error.to_string().contains("die 0 has no spare blocks left"), "{error}");

        drive.set_faults(Faults::new(0));
        assert!(ssd.sync(&[&block]).is_err());
        assert!(matches!(ssd.reserve_blocks(1), Err(Error::NoSpace { .. })));
        assert!(matches!(ssd.alloc_block(3), Err(Error::NoSpace { .. })));
        assert_intact(&ssd, &block);
        assert_intact(&ssd, &old);
    });
}

#[test]
fn an_unreadable_page_is_an_error_that_names_it_even_after_a_swap_and_a_reopen() {
    with_drive(tiny(), |drive| {
        let check = |device: &Device| {
            let ssd = device.find_virtual_ssd("a").unwrap();
            let block = &ssd.list_blocks()[0];
            assert_eq!(block.written_bytes(), ssd.block_size());
            let error = ssd.read_data(block, 2000, &mut [0; 1000]).unwrap_err().to_string();
            assert!(error.contains("\"a\", block with tag 7, page at offset 2560"), "{error}");
            let mut before = [0; 2560];
            ssd.read_data(block, 0, &mut before).unwrap();
            assert_eq!(before[..], pattern(7, 0, 2560));
        };
        let device = open(&drive);
        full_block(&channel(&device, "a"), 7);
        drive.inject(Fault::UnreadablePage(find_page(&drive, &pattern(7, 2560, 512)))).unwrap();
        check(&device);
        device.swap_channels(0, 1).unwrap();
        check(&device);
        drop(device);
        check(&open(&reboot(&drive)));
    });
}

#[test]
fn damage_to_a_blocks_only_page_does_not_make_it_vanish() {
    with_drive(tiny(), |drive| {
        synced_block(&channel(&open(&drive), "a"), 7, 100);
        drive.inject(Fault::UnreadablePage(find_page(&drive, &pattern(7, 0, 100)))).unwrap();
        let blocks = open(&reboot(&drive)).find_virtual_ssd("a").unwrap().list_blocks();
        assert_eq!((blocks.len(), blocks[0].tag(), blocks[0].written_bytes()), (1, 7, 100));
    });
}

#[test]
fn the_catalog_outlives_one_damaged_copy_and_reports_two() {
    with_drive(tiny(), |drive| {
        full_block(&channel(&open(&drive), "a"), 7);
        let copies = [0, 1].map(|plane| blocks_of_die(&drive, 0, plane)[0].page(0));
        drive.inject(Fault::FlippedBit { page: copies[0], bit: 200 }).unwrap();
        let drive = reboot(&drive);
        assert_eq!(open(&drive).find_virtual_ssd("a").unwrap().list_blocks().len(), 1);

        drive.inject(Fault::UnreadablePage(copies[1])).unwrap();
        let drive = reboot(&drive);
        assert!(matches!(Device::on_drive(drive.clone()), Err(Error::Damaged { .. })));
        assert_eq!(drive.counters().erases, 0);
    });
}

//! Sizing and placing virtual SSDs.

use flashblox::Isolation::{Channel, Conventional, Die, SoftPlane, Unisolated};
use flashblox::{Device, DriveConfig, Error, VirtualSsdSpec};
use nand_model::{BlockAddress, Class, Origin, PageWrite};

use crate::support::*;

#[test]
fn the_papers_figure_4_can_be_laid_out() {
    with_drive(small(5), |drive| {
        let device = open(&drive);
        let dies = |name, spec| device.alloc_virtual_ssd(name, spec).unwrap().dies();
        assert_eq!(dies("a", units(Channel, 1)), [0, 1, 2, 3]);
        assert_eq!(dies("b", units(Channel, 2)), [4, 5, 6, 7, 8, 9, 10, 11]);
        assert_eq!(dies("c", units(Die, 2)), [12, 16]);
        assert_eq!(dies("d", units(Die, 3)), [13, 14, 17]);
        assert_eq!(dies("e", units(SoftPlane, 3)), [15, 18, 19]);
        assert_eq!(dies("f", units(SoftPlane, 3)), [15, 18, 19]);
    });
}

#[test]
fn equal_shares_have_equal_capacity_and_share_as_their_level_says() {
    let all: &[u32] = &[0, 1, 2, 3, 4, 5, 6, 7];
    for (spec, first, second) in [
        (units(Channel, 1), &all[..4], &all[4..]),
        (units(Die, 4), &[0, 1, 4, 5], &[2, 3, 6, 7]),
        (units(SoftPlane, 16), all, all),
        (units(Unisolated, 16), all, all),
    ] {
        with_drive(small(2), |drive| {
            let device = open(&drive);
            for (name, dies) in [("first", first), ("second", second)] {
                let ssd = device.alloc_virtual_ssd(name, spec).unwrap();
                assert_eq!(ssd.dies(), dies);
                assert_eq!(ssd.block_size(), dies.len() as u64 * (512 << 10));
                assert_eq!(ssd.block_size() * ssd.capacity_blocks(), 64 << 20);
            }
        });
    }
}

#[test]
fn capacity_adds_units_and_sets_the_quota() {
    with_drive(DriveConfig::default(), |drive| {
        let spec = VirtualSsdSpec::new(Channel).capacity_bytes(100 << 30);
        let ssd = open(&drive).alloc_virtual_ssd("big", spec).unwrap();
        assert_eq!(
            (ssd.dies().len(), ssd.block_size(), ssd.capacity_blocks()),
            (8, 128 << 20, 800)
        );
    });
}

#[test]
fn freed_soft_planes_and_dies_join_into_a_channel() {
    with_drive(tiny(), |drive| {
        let device = open(&drive);
        let soft = device.alloc_virtual_ssd("soft", units(SoftPlane, 1)).unwrap();
        let die = device.alloc_virtual_ssd("die", units(Die, 1)).unwrap();
        let block = full_block(&die, 1);
        for ssd in [soft, die.clone()] {
            let refusal = device.alloc_virtual_ssd("all", units(Channel, 2)).unwrap_err();
            assert_eq!(
                refusal.to_string(),
                "out of space: too few whole channels: 2 needed, 1 free"
            );
            device.dealloc_virtual_ssd(ssd).unwrap();
        }
        assert!(matches!(die.read_data(&block, 0, &mut [0]), Err(Error::NotFound { .. })));
        assert!(matches!(die.alloc_block(0), Err(Error::NotFound { .. })));
        let all = device.alloc_virtual_ssd("all", units(Channel, 2)).unwrap();
        (0..all.capacity_blocks()).for_each(|tag| drop(full_block(&all, tag)));
    });
}

#[test]
fn a_request_that_cannot_be_met_says_why() {
    let mut three_blocks = tiny();
    three_blocks.geometry.blocks_per_plane = 3;
    for (config, name, spec, says) in [
        (tiny(), "a", units(Die, 5), "too few whole dies: 5 needed, 4 free"),
        (tiny(), "a", units(SoftPlane, u32::MAX), "4294967295 needed, 16 free"),
        (tiny(), "a", units(Channel, 1).capacity_bytes(u64::MAX), "too few whole channels"),
        (tiny(), "a", units(Channel, 0), "throughput_level must be at least 1"),
        (tiny(), "", units(Channel, 1), "1 to 64 bytes, not 0"),
        (tiny(), "a", units(Channel, 1).tiny_tail(true), "at least 2 channels"),
        (tiny(), "a", units(SoftPlane, 4).tiny_tail(true), "needs channel or die isolation"),
        (tiny(), "a", units(Conventional, 1), "Device::conventional"),
        (
            three_blocks,
            "a",
            units(Die, 1),
            "blocks_per_plane is 3, but die isolation needs at least 4",
        ),
    ] {
        let error = with_drive(config, |drive| open(&drive).alloc_virtual_ssd(name, spec).err());
        let message = error.unwrap().to_string();
        assert!(message.contains(says), "{message}");
    }
}

#[test]
fn names_are_unique_and_a_claim_keeps_others_out() {
    with_drive(tiny(), |drive| {
        let device = open(&drive);
        let ssd = channel(&device, "a");
        let again = device.alloc_virtual_ssd("a", units(Die, 1));
        assert!(matches!(again, Err(Error::AlreadyExists { .. })));

        let claim = ssd.claim().unwrap();
        assert!(matches!(device.find_virtual_ssd("a").unwrap().claim(), Err(Error::Locked { .. })));
        assert!(matches!(device.dealloc_virtual_ssd(ssd.clone()), Err(Error::Locked { .. })));
        drop(claim);
        device.dealloc_virtual_ssd(ssd).unwrap();
        assert!(device.virtual_ssds().is_empty());
    });
}

#[test]
fn a_cut_leaves_a_virtual_ssd_whole_or_absent() {
    for cut_after in 0.. {
        let was_cut = with_drive(tiny(), |drive| {
            let device = open(&drive);
            let old = channel(&device, "old");
            (0..3).for_each(|tag| drop(full_block(&old, tag)));
            drive.cut_power_at(drive.operations() + cut_after);
            let is_removed = device.dealloc_virtual_ssd(old).is_ok();
            let is_made = device.alloc_virtual_ssd("new", units(Die, 2)).is_ok();

            let device = open(&reboot(&drive));
            if let Some(old) = device.find_virtual_ssd("old") {
                assert!(!is_removed);
                assert_eq!(old.list_blocks().len(), 3);
                old.list_blocks().iter().for_each(|block| assert_intact(&old, block));
            }
            match device.find_virtual_ssd("new") {
                Some(new) => assert!(new.list_blocks().is_empty()),
                None => assert!(!is_made),
            }
            !is_made
        });
        if !was_cut {
            assert!(cut_after > 6);
            break;
        }
    }
}

#[test]
fn a_drive_that_something_else_wrote_is_left_alone() {
    with_drive(tiny(), |drive| {
        let block = BlockAddress::new(1, 0, 3);
        let write = PageWrite::new(block.page(0), b"not ours");
        drive.submit_program(Origin::new(0, Class::Foreground), &[write]).unwrap();
        assert!(matches!(Device::on_drive(drive.clone()), Err(Error::NotAnImage { .. })));
        assert_eq!(drive.block_info(block).unwrap().programmed_pages, 1);
    });
}

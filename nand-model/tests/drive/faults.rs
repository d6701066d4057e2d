use nand_model::DriveError::*;
use nand_model::{Fault, Faults};

use super::*;

#[test]
fn a_bad_block_fails_for_good_and_keeps_its_earlier_pages() {
    let drive = native(Medium::memory(small()).unwrap());
    program(&drive, BLOCK.page(0), b"kept").unwrap();
    drive.inject(Fault::BadBlock(BLOCK)).unwrap();
    assert!(!drive.block_info(BLOCK).unwrap().is_bad);

    let failed = program(&drive, BLOCK.page(1), b"lost").unwrap().wait();
    assert!(matches!(failed, Err(ProgramFailed { page, .. }) if page == BLOCK.page(1)));
    let drive = native(drive.take_medium());
    assert!(matches!(drive.submit_erase(HOST, &[BLOCK]).unwrap().wait(), Err(EraseFailed { .. })));
    assert!(matches!(read(&drive, BLOCK.page(1), 4), Err(Unreadable { .. })));
    assert_eq!(read(&drive, BLOCK.page(0), 4).unwrap(), b"kept");
    let info = drive.block_info(BLOCK).unwrap();
    assert_eq!((info.programmed_pages, info.erase_count, info.is_bad), (2, 1, true));
}

#[test]
fn placed_faults_hit_only_their_page_and_medium() {
    let drive = native(Medium::memory(small()).unwrap());
    program(&drive, BLOCK.page(0), &[1]).unwrap();
    program(&drive, BLOCK.page(1), &[2]).unwrap();
    let medium = drive.take_medium();
    let drive = native(medium.clone());
    drive.inject(Fault::FlippedBit { page: BLOCK.page(0), bit: 10 }).unwrap();
    drive.inject(Fault::UnreadablePage(BLOCK.page(1))).unwrap();
    assert!(drive.inject(Fault::FlippedBit { page: BLOCK.page(0), bit: 4096 * 8 }).is_err());
    assert!(drive.inject(Fault::UnreadablePage(BLOCK.page(2))).is_err());

    assert_eq!(read(&drive, BLOCK.page(0), 2).unwrap(), [1, 4]);
    let copy = drive.submit_copyback(HOST, BLOCK.page(1), BLOCK.page(2), None).unwrap().wait();
    assert!(matches!(copy, Err(Unreadable { page, .. }) if page == BLOCK.page(1)));
    assert!(matches!(read(&drive, BLOCK.page(2), 1), Err(Unreadable { .. })));
    assert_eq!(read(&native(medium), BLOCK.page(0), 2).unwrap(), [1, 0]);
}

/// Which of 1,000 blocks of die 0 fail to be erased, programmed and read back right.
fn victims(faults: Faults, busy_neighbor: bool) -> Vec<u32> {
    let mut config = small();
    config.geometry.blocks_per_plane = 1000;
    let drive = native(Medium::memory(config).unwrap());
    drive.set_faults(faults);
    let survives = |block: BlockAddress| -> Result<bool, DriveError> {
        drive.submit_erase(HOST, &[block])?.wait()?;
        program(&drive, block.page(0), b"data")?.wait()?;
        Ok(read(&drive, block.page(0), 4)? == b"data")
    };
    let is_victim = |block: &u32| {
        if busy_neighbor {
            drop(survives(BlockAddress::new(1, 0, *block)));
        }
        !survives(BlockAddress::new(0, 0, *block)).unwrap_or(false)
    };
    (0..1000).filter(is_victim).collect()
}

#[test]
fn seeded_faults_keep_their_rate_and_repeat() {
    assert_eq!(victims(Faults::new(1), false), [0; 0]);
    for with_chance in [
        Faults::program_failures,
        Faults::erase_failures,
        Faults::unreadable_pages,
        Faults::flipped_bits,
    ] {
        let first = victims(with_chance(Faults::new(1), 0.1), false);
        assert!((65..135).contains(&first.len()), "{}", first.len());
        assert_eq!(victims(with_chance(Faults::new(1), 0.1), true), first);
        assert_ne!(victims(with_chance(Faults::new(2), 0.1), false), first);
    }
}

#[test]
fn reads_begin_to_fail_at_the_onset_of_wear() {
    let mut config = small();
    config.endurance.read_failure_onset_cycles = 100;
    config.endurance.read_failure_growth_per_cycle = 0.001;
    let drive = native(Medium::memory(config).unwrap());
    let failures = |erase_count| {
        drive.age_block(BLOCK, 1, erase_count).unwrap();
        (0..1000).filter(|_| read(&drive, BLOCK.page(0), 1).is_err()).count()
    };
    assert_eq!(failures(100), 0);
    assert!((250..350).contains(&failures(400)));
}

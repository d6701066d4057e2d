use nand_model::DriveError::*;

use super::*;

fn drive() -> Drive {
    native(Medium::memory(small()).unwrap())
}

#[test]
fn pages_are_programmed_in_order_once_between_erases() {
    let drive = drive();
    assert!(matches!(read(&drive, BLOCK.page(0), 1), Err(NotProgrammed { .. })));
    assert!(matches!(program(&drive, BLOCK.page(1), b"a"), Err(OutOfOrder { expected: 0, .. })));
    program(&drive, BLOCK.page(0), b"a").unwrap();
    assert!(matches!(program(&drive, BLOCK.page(0), b"b"), Err(NotErased { .. })));
    assert_eq!(read(&drive, BLOCK.page(0), 2).unwrap(), b"a\0");

    drive.submit_erase(HOST, &[BLOCK]).unwrap();
    assert!(matches!(read(&drive, BLOCK.page(0), 1), Err(NotProgrammed { .. })));
    program(&drive, BLOCK.page(0), b"").unwrap();
    assert_eq!(read(&drive, BLOCK.page(0), 1).unwrap(), [0]);
    let info = drive.block_info(BLOCK).unwrap();
    assert_eq!((info.programmed_pages, info.erase_count, info.is_bad), (1, 1, false));
}

#[test]
fn addresses_and_lengths_are_checked() {
    let drive = drive();
    for (page, wrong_part) in [
        (BlockAddress::new(4, 0, 0).page(0), "die"),
        (BlockAddress::new(0, 99, 0).page(0), "plane"),
        (BlockAddress::new(0, 0, u32::MAX).page(0), "block"),
        (BLOCK.page(8), "page"),
    ] {
        let result = program(&drive, page, b"");
        assert!(matches!(result, Err(OutOfRange { part, .. }) if part == wrong_part));
    }
    let page = BLOCK.page(0);
    assert!(matches!(program(&drive, page, &[0; 4097]), Err(BadCommand { .. })));
    let long_oob = [PageWrite::new(page, b"").oob(&[0; 129])];
    assert!(matches!(drive.submit_program(HOST, &long_oob), Err(BadCommand { .. })));
    program(&drive, page, b"").unwrap();
    for (offset, len) in [(4096, 1), (u32::MAX, u32::MAX)] {
        let result = drive.submit_read(HOST, &mut [PageRead::discard(page, offset, len)]);
        assert!(matches!(result, Err(BadCommand { .. })));
    }
    assert!(matches!(drive.submit_erase(HOST, &[]), Err(BadCommand { .. })));
    assert_eq!(drive.operations(), 1);
}

#[test]
fn a_refused_multi_plane_command_changes_no_plane() {
    let drive = drive();
    let used = BlockAddress::new(0, 1, 2);
    program(&drive, used.page(0), b"x").unwrap();
    let other_die = BlockAddress::new(1, 1, 0).page(0);
    let same_plane = BlockAddress::new(0, 0, 1).page(0);
    for second in [other_die, same_plane, used.page(1), used.page(0)] {
        let writes = [PageWrite::new(BLOCK.page(0), b"a"), PageWrite::new(second, b"b")];
        assert!(drive.submit_program(HOST, &writes).is_err());
        assert_eq!(drive.block_info(BLOCK).unwrap().programmed_pages, 0);
    }
}

#[test]
fn copyback_keeps_data_may_replace_oob_and_stays_in_its_plane() {
    let drive = drive();
    let (from, to) = (BLOCK.page(0), BlockAddress::new(0, 0, 1));
    drive.submit_program(HOST, &[PageWrite::new(from, b"abcdef").oob(b"old")]).unwrap();
    drive.submit_copyback(HOST, from, to.page(0), None).unwrap();
    drive.submit_copyback(HOST, from, to.page(1), Some(b"new")).unwrap();
    let across = drive.submit_copyback(HOST, from, BlockAddress::new(0, 1, 0).page(0), None);
    assert!(matches!(across, Err(BadCommand { .. })));
    drive.submit_erase(HOST, &[BLOCK]).unwrap();

    for (page, wanted_oob) in [(0, b"old\0"), (1, b"new\0")] {
        let (mut data, mut oob) = ([9; 4], [9; 4]);
        let part = PageRead::new(to.page(page), 3, &mut data).oob(&mut oob);
        drive.submit_read(HOST, &mut [part]).unwrap();
        assert_eq!((&data, &oob), (b"def\0", wanted_oob));
    }
}

#[test]
fn a_timing_only_medium_keeps_the_rules_and_no_data() {
    let drive = native(Medium::timing_only(small()).unwrap());
    drive.age_block(BLOCK, 3, 70).unwrap();
    assert!(matches!(program(&drive, BLOCK.page(2), b"a"), Err(NotErased { .. })));
    program(&drive, BLOCK.page(3), b"a").unwrap();
    assert_eq!(read(&drive, BLOCK.page(3), 1).unwrap(), [0]);
    assert_eq!(drive.block_info(BLOCK).unwrap().erase_count, 70);
    assert!(drive.age_block(BLOCK, 9, 0).is_err());
}

#[test]
fn counters_go_by_die_channel_owner_and_class() {
    let drive = drive();
    let planes = [BlockAddress::new(3, 0, 0), BlockAddress::new(3, 1, 0)];
    program(&drive, BLOCK.page(0), b"").unwrap();
    let before = drive.counters();
    read(&drive, BLOCK.page(0), 1).unwrap();
    drive.submit_erase(Origin::new(5, Class::Gc), &planes).unwrap();

    let all = drive.counters().since(&before);
    assert_eq!((all.page_reads, all.page_programs, all.erases), (1, 0, 2));
    let erases = drive.die_counters(3);
    assert_eq!((erases.page_reads, erases.erases), (0, 2));
    assert_eq!(drive.channel_counters(1), erases);
    assert_eq!(drive.owner_counters(5), erases);
    assert_eq!(drive.class_counters(Class::Gc), erases);
}

#[test]
fn threads_work_on_their_own_dies() {
    let drive = drive();
    std::thread::scope(|scope| {
        for die in 0..4 {
            let (drive, block) = (&drive, BlockAddress::new(die, 0, 0));
            scope.spawn(move || {
                for round in 0..200 {
                    program(drive, block.page(0), &[round, die as u8]).unwrap();
                    assert_eq!(read(drive, block.page(0), 2).unwrap(), [round, die as u8]);
                    drive.submit_erase(HOST, &[block]).unwrap();
                }
            });
        }
    });
    assert_eq!(drive.operations(), 2400);
}

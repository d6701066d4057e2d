use std::fs;
use std::path::Path;

use flashblox_image::ImageOptions;
use nand_model::Fault;

use super::*;

fn reopen(path: &Path) -> Drive {
    native(Medium::open_image(path).unwrap())
}

#[test]
fn a_saved_medium_comes_back_whole_and_can_be_written_on() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("flash");
    Runtime::simulate(|runtime| {
        let drive = Drive::new(&runtime, Medium::create_image(&path, small()).unwrap());
        drive.submit_erase(HOST, &[BLOCK]).unwrap();
        drive.submit_program(HOST, &[PageWrite::new(BLOCK.page(0), b"data").oob(b"oob")]).unwrap();
        drive.submit_copyback(HOST, BLOCK.page(0), BLOCK.page(1), None).unwrap().wait().unwrap();
        assert_eq!(runtime.now_ns(), 3740 * US);
        drive.inject(Fault::FlippedBit { page: BLOCK.page(1), bit: 0 }).unwrap();
        drive.append_to_buffer(3, b"open page").unwrap();
        drive.take_medium().save().unwrap();
    })
    .unwrap();

    let drive = reopen(&path);
    assert_eq!((drive.config(), drive.block_info(BLOCK).unwrap().erase_count), (&small(), 1));
    assert_eq!(drive.buffers(), [(3, b"open page".to_vec())]);
    program(&drive, BLOCK.page(2), b"more").unwrap().wait().unwrap();
    let (mut data, mut oob) = ([9; 3], [9; 3]);
    let part = PageRead::new(BLOCK.page(0), 2, &mut data).oob(&mut oob);
    drive.submit_read(HOST, &mut [part]).unwrap();
    assert_eq!((&data, &oob), (b"ta\0", b"oob"));
    assert_eq!([1, 2].map(|page| read(&drive, BLOCK.page(page), 4).unwrap()), [b"eata", b"more"]);
}

#[test]
fn unsaved_work_reuses_its_space_and_leaves_the_saved_state_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("flash");
    let drive = native(Medium::create_image(&path, small()).unwrap());
    program(&drive, BLOCK.page(0), b"saved").unwrap();
    let medium = drive.take_medium();
    medium.save().unwrap();
    drop(drive);

    let drive = native(medium);
    for _ in 0..1000 {
        drive.submit_erase(HOST, &[BLOCK]).unwrap();
        for page in 0..8 {
            program(&drive, BLOCK.page(page), &[7; 4096]).unwrap().wait().unwrap();
        }
    }
    assert!(fs::metadata(&path).unwrap().len() < 8 << 20, "32 MB were written");
    drop(drive);
    assert_eq!(read(&reopen(&path), BLOCK.page(0), 5).unwrap(), b"saved");
}

#[test]
fn damage_in_the_file_is_an_unreadable_page_or_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("flash");
    let drive = native(Medium::create_image(&path, small()).unwrap());
    program(&drive, BLOCK.page(0), b"page data").unwrap();
    drive.append_to_buffer(0, b"in the catalog").unwrap();
    drive.take_medium().save().unwrap();
    drop(drive);
    let intact = fs::read(&path).unwrap();
    let damage = |text: &[u8]| {
        let mut bytes = intact.clone();
        bytes[intact.windows(text.len()).position(|window| window == text).unwrap()] ^= 1;
        fs::write(&path, bytes).unwrap();
    };
    damage(b"page data");
    assert!(matches!(read(&reopen(&path), BLOCK.page(0), 1), Err(DriveError::Unreadable { .. })));
    damage(b"in the catalog");
    assert!(Medium::open_image(&path).unwrap_err().to_string().contains("flash is damaged"));
}

#[test]
fn other_files_are_refused_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let (text, image) = (folder.path().join("text"), folder.path().join("image"));
    fs::write(&text, "notes").unwrap();
    ImageOptions::new().open(&Runtime::native(), &image).unwrap().0.add_owner(b"store").unwrap();
    for path in [&text, &image] {
        let before = fs::read(path).unwrap();
        assert!(Medium::open_image(path).is_err() && Medium::create_image(path, small()).is_err());
        assert_eq!(fs::read(path).unwrap(), before);
    }
    assert!(Medium::open_image(folder.path().join("absent")).is_err());
    assert!(Medium::memory(small()).unwrap().save().is_err());
}

//! What other programs do to a real file.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use super::real_files::{make, open, scratch};
use super::{content, options};
use crate::format::REGION_BYTES;
use crate::{ImageError, ImageOptions};

const SLOT: u64 = 64 << 10;

fn allocated_slots(path: &Path) -> u64 {
    (path.metadata().unwrap().blocks() * 512).saturating_sub(2 * REGION_BYTES) / SLOT
}

/// Rewrites a file with a hole for each page of zeros, or with none.
fn copy_over(path: &Path, sparsely: bool) {
    let bytes = fs::read(path).unwrap();
    let file = File::create(path).unwrap();
    file.set_len(bytes.len() as u64).unwrap();
    for (offset, page) in (0..).step_by(4096).zip(bytes.chunks(4096)) {
        if !sparsely || page.iter().any(|&byte| byte != 0) {
            file.write_all_at(page, offset).unwrap();
        }
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "only Linux punches holes")]
fn a_copy_with_more_or_fewer_holes_gives_freed_space_back() {
    for sparsely in [true, false] {
        let (_folder, path) = scratch();
        let (image, _) = open(options().slot_bytes(SLOT), &path).unwrap();
        let owner = image.add_owner(b"").unwrap();
        let mut extents = Vec::from_iter((0..100).map(|tag| image.alloc(owner, tag).unwrap()));
        extents.iter().for_each(|extent| extent.append(&[7; SLOT as usize - 5000]).unwrap());
        extents.drain(..30).for_each(|extent| extent.free().unwrap());
        drop((extents, image));
        copy_over(&path, sparsely);

        let (image, mut found) = open(options(), &path).unwrap();
        // The last one stays, so that shortening the file cannot do the work.
        found.drain(..60).for_each(|extent| extent.free().unwrap());
        image.trim().unwrap();
        assert!(allocated_slots(&path) <= 10, "{} slots", allocated_slots(&path));
        assert!(found.iter().all(|extent| content(extent) == [7; SLOT as usize - 5000]));
    }
}

#[test]
fn a_file_cut_short_under_the_map_gives_errors_and_no_wrong_bytes() {
    let (_folder, path) = scratch();
    make(options().slot_bytes(SLOT), &path, 20);
    let (_image, found) = open(options().read_only(true), &path).unwrap();
    assert!(found[19].mapped_address().is_some());
    File::options().write(true).open(&path).unwrap().set_len(2 * REGION_BYTES + 10 * SLOT).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for extent in found.iter().rev() {
                    let (tag, mut bytes) = (extent.tag() as usize, vec![]);
                    match extent.read_onto(0, tag + 1, &mut bytes) {
                        Ok(()) => assert!(tag < 10 && bytes == vec![tag as u8; tag + 1]),
                        Err(ImageError::Io { .. }) => assert!(tag >= 10 && bytes.is_empty()),
                        Err(error) => panic!("{error}"),
                    }
                }
            });
        }
    });
}

#[test]
fn an_append_whose_page_faults_reaches_the_file_all_the_same() {
    let (_folder, path) = scratch();
    let (image, _) = open(options().slot_bytes(SLOT), &path).unwrap();
    let extent = image.alloc(image.add_owner(b"").unwrap(), 0).unwrap();
    extent.append(&[1; 4096]).unwrap();
    File::options().write(true).open(&path).unwrap().set_len(2 * REGION_BYTES + 4096).unwrap();
    extent.append(&[2; 5000]).unwrap();
    extent.append(&[3; 10]).unwrap();
    let expected = [&[1; 4096][..], &[2; 5000], &[3; 10]].concat();
    assert!(content(&extent) == expected);
    assert!(fs::read(&path).unwrap()[2 * REGION_BYTES as usize..] == expected);
}

#[test]
fn every_slot_is_mapped_as_the_file_grows_through_several_pieces() {
    let (_folder, path) = scratch();
    let (image, _) = open(ImageOptions::new().slot_bytes(5 << 20), &path).unwrap();
    let owner = image.add_owner(b"").unwrap();
    for tag in 0..10 {
        let extent = image.alloc(owner, tag).unwrap();
        extent.append(&[tag as u8; 9]).unwrap();
        image.sync(&[&extent]).unwrap();
        assert!(extent.mapped_address().is_some() && content(&extent) == [tag as u8; 9]);
    }
}

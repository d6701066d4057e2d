//! The header and the labels of an image, which both format versions of the store share.
//!
//! An input is a byte of flags, the file's length, and records: each a number, and 96 bytes for the
//! record with that number and what follows it.

use std::fs::File;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use flashblox_image::{Image, ImageOptions};
use flashblox_kv::flashblox::{Device, Runtime};

use crate::samples::VERSION_1;

const DIRECTORY_OFFSET: usize = 128 << 10;
const PATCH_BYTES: usize = 96;

const WRITABLE: u8 = 1;
const MAPPED: u8 = 2;
const RESCUED: u8 = 4;
/// In a record's number: its checksum is left as it is.
const UNFIXED: u8 = 0x80;

static SAMPLE: LazyLock<Vec<u8>> = LazyLock::new(|| std::fs::read(VERSION_1).unwrap());

/// The identity, the superblock, six owner entries, and then labels.
fn place_of(number: u8) -> std::ops::Range<usize> {
    let (start, bytes) = match usize::from(number & !UNFIXED) {
        number @ 0..2 => (number * 64, 64),
        number @ 2..8 => ((number - 1) * 512, PATCH_BYTES),
        number => (DIRECTORY_OFFSET + (number - 8) * 64, 64),
    };
    start..start + bytes
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |flags: u8, numbers: std::ops::Range<u8>| {
        let mut seed = [&[flags], &(SAMPLE.len() as u32).to_le_bytes()[..]].concat();
        for number in numbers {
            seed.push(number);
            seed.extend(&SAMPLE[place_of(number).start..][..PATCH_BYTES]);
        }
        seed
    };
    (0..8)
        .flat_map(|flags| [0..2, 1..5, 8..12, 30..36].map(|numbers| seed(flags, numbers)))
        .collect()
}

fn fix_checksums(offset: usize, record: &mut [u8]) {
    if offset == 0 {
        let checksum = crc32fast::hash(&record[..60]);
        return record[60..].copy_from_slice(&checksum.to_le_bytes());
    }
    let cell = if record[4] == 2 { 36 } else { 8 };
    if let Some(description) =
        record[64..].get(..record[cell + 8].into()).filter(|it| !it.is_empty())
    {
        let checksum = crc32fast::hash(description);
        record[cell + 12..][..4].copy_from_slice(&checksum.to_le_bytes());
    }
    let covered = [&(offset as u64).to_le_bytes(), &record[4..8], &record[cell..][..28]].concat();
    record[..4].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
}

pub fn fuzz(input: &[u8]) {
    let Some((&[flags, length @ ..], patches)) = input.split_first_chunk::<5>() else { return };
    // SAFETY: the name ends in a zero, and the descriptor is new.
    let file = unsafe { File::from_raw_fd(libc::memfd_create(c"image".as_ptr(), 0)) };
    file.write_all_at(&SAMPLE, 0).unwrap();
    for &[number, ref bytes @ ..] in patches.as_chunks::<{ 1 + PATCH_BYTES }>().0 {
        let place = place_of(number);
        let mut record = bytes[..place.len()].to_vec();
        if number & UNFIXED == 0 {
            fix_checksums(place.start, &mut record);
        }
        file.write_all_at(&record, place.start as u64).unwrap();
    }
    file.set_len(u64::from(u32::from_le_bytes(length)) % (2 << 20)).unwrap();

    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    if flags & RESCUED != 0 {
        if let Ok((_image, extents, _)) = Image::rescue(&Runtime::native(), path.as_ref()) {
            extents.iter().for_each(|extent| drop(extent.read(0, &mut [0; 8])));
        }
        return;
    }
    drop(Device::image(&path).read_only(true).open());
    let options = ImageOptions::new().slot_bytes(4096).read_only(flags & WRITABLE == 0);
    let options = options.memory_map(flags & MAPPED != 0);
    Runtime::simulate(|runtime| exercise(&options, &runtime, &path)).expect("the image hangs");
}

fn exercise(options: &ImageOptions, runtime: &Runtime, path: &str) {
    let Ok((image, extents)) = options.open(runtime, path) else { return };
    for extent in &extents {
        let _ = extent.read(extent.written_bytes().saturating_sub(8), &mut [0; 8]);
    }
    extents.iter().step_by(3).for_each(|extent| drop(extent.free()));
    drop(extents);
    let _ = image.add_owner(b"another");
    for (owner, _) in image.owners() {
        if let Ok(extent) = image.alloc(owner, 1) {
            let _ = extent.append(b"bytes").and_then(|()| image.sync(&[&extent]));
        }
    }
    let _ = image.trim();
}

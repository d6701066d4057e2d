use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use flashblox_runtime::Runtime;
use proptest::prelude::*;
use tempfile::TempDir;

use super::{SLOT, content, options};
use crate::format::{Layout, REGION_BYTES, SYNC_FAILED_OFFSET};
use crate::{Extent, Image, ImageError, ImageOptions};

pub(super) fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.blox");
    (folder, path)
}

pub(super) fn open(options: ImageOptions, path: &Path) -> Result<(Image, Vec<Extent>), ImageError> {
    options.open(&Runtime::native(), path)
}

/// Makes an image whose extent `n` has tag `n` and holds `n + 1` bytes of value `n`.
pub(super) fn make(options: ImageOptions, path: &Path, extents: u64) {
    let (image, _) = open(options, path).unwrap();
    let owner = image.add_owner(b"one").unwrap();
    for tag in 0..extents {
        image.alloc(owner, tag).unwrap().append(&vec![tag as u8; tag as usize + 1]).unwrap();
    }
}

fn summary(extents: &[Extent]) -> Vec<(u64, u64, u64)> {
    let mut found: Vec<_> =
        extents.iter().map(|e| (e.tag(), e.generation(), e.written_bytes())).collect();
    found.sort_unstable();
    found
}

#[test]
fn extents_in_two_groups_come_back_exactly_mapped_or_not() {
    for mapped in [true, false] {
        let (_folder, path) = scratch();
        make(options().memory_map(mapped), &path, 2100);
        let (image, found) = open(ImageOptions::new().memory_map(!mapped), &path).unwrap();
        assert_eq!((image.slot_bytes(), found.len()), (SLOT, 2100));
        for extent in &found {
            assert_eq!(content(extent), vec![extent.tag() as u8; extent.tag() as usize + 1]);
        }
        assert!(found[0].append(b"more").is_err());
        let new = image.alloc(found[0].owner(), 0).unwrap();
        assert!(found.iter().all(|old| old.generation() < new.generation()));
    }
}

#[test]
fn appends_and_reads_keep_within_bounds_and_end_at_the_close() {
    let (_folder, path) = scratch();
    let (image, _) = open(options(), &path).unwrap();
    let extent = image.alloc(image.add_owner(b"").unwrap(), 0).unwrap();
    extent.append(&[1; SLOT as usize - 1]).unwrap();
    assert!(extent.append(&[2, 2]).is_err());
    assert!(extent.read(SLOT - 1, &mut [0]).is_err());
    assert!(extent.read(u64::MAX, &mut [0]).is_err());

    drop(image);
    assert!(extent.append(&[2]).is_err() && extent.read(0, &mut [0]).is_err());
    assert_eq!(open(options(), &path).unwrap().1[0].written_bytes(), SLOT - 1);
}

#[test]
fn an_appender_serves_only_its_own_extent_and_a_free_counts_once() {
    let (_folder, path) = scratch();
    let (image, _) = open(options(), &path).unwrap();
    let owner = image.add_owner(b"").unwrap();
    let [one, other] = [1, 2].map(|tag| image.alloc(owner, tag).unwrap());
    let begin = || one.life_cycle().begin_append(1).unwrap();
    assert!(other.finish_append(begin(), b"x").is_err());
    assert!(one.finish_append(begin(), &[1; SLOT as usize + 1]).is_err());
    let appender = begin();
    assert!(one.free().is_err() && one.append(b"y").is_err());
    one.finish_append(appender, b"x").unwrap();
    assert_eq!((content(&one), content(&other)), (b"x".to_vec(), Vec::new()));

    one.life_cycle().mark_freed().unwrap();
    one.free().unwrap();
    assert!(one.free().is_err());
}

#[test]
fn small_syncs_keep_the_content_while_the_cache_is_rearranged() {
    let (_folder, path) = scratch();
    let (image, _) = open(ImageOptions::new(), &path).unwrap();
    let owner = image.add_owner(b"").unwrap();
    let _burst: Vec<_> = (0..10).map(|tag| image.alloc(owner, tag).unwrap()).collect();
    for _ in 0..3 {
        let extent = image.alloc(owner, 0).unwrap();
        for byte in 0..20 {
            extent.append(&[byte; 1000]).unwrap();
            image.sync(&[&extent]).unwrap();
        }
        assert_eq!(content(&extent), Vec::from_iter((0..20).flat_map(|byte| [byte; 1000])));
    }
}

#[test]
fn a_writer_excludes_everyone_and_readers_only_writers() {
    let (_folder, path) = scratch();
    let locked = |options| matches!(open(options, &path), Err(ImageError::Locked { .. }));
    let writer = open(options(), &path).unwrap();
    assert!(locked(options()) && locked(options().read_only(true)));
    drop(writer);
    let _reader = open(options().read_only(true), &path).unwrap();
    assert!(locked(options()) && !locked(options().read_only(true)));
}

#[test]
fn a_read_only_open_writes_nothing() {
    let (_folder, path) = scratch();
    assert!(matches!(open(options().read_only(true), &path), Err(ImageError::NotFound { .. })));
    assert!(matches!(open(options().create(false), &path), Err(ImageError::NotFound { .. })));
    assert!(!path.exists());
    make(options(), &path, 3);
    let before = fs::read(&path).unwrap();
    let (image, found) = open(options().read_only(true), &path).unwrap();
    assert_eq!(content(&found[2]), [2; 3]);
    assert!(matches!(image.alloc(found[0].owner(), 0), Err(ImageError::ReadOnly)));
    assert!(matches!(found[0].free(), Err(ImageError::ReadOnly)));
    drop(image);
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn foreign_newer_and_truncated_files_are_refused_untouched() {
    let (folder, path) = scratch();
    make(options(), &path, 3);
    let good = fs::read(&path).unwrap();
    let refusal = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let error = open(options(), &path).unwrap_err();
        assert!(fs::read(&path).unwrap() == bytes);
        error
    };
    for foreign in [&b"x"[..], b"SQLite format 3\0", &[0; 4096], &vec![0; 1 << 20]] {
        assert!(matches!(refusal(foreign), ImageError::NotAnImage { .. }));
    }
    let mut newer = good.clone();
    newer[8] = 3;
    assert!(matches!(refusal(&newer), ImageError::NewerFormat { found: 3, .. }));
    for len in [8, 127, 128, 5000, REGION_BYTES as usize, good.len() - 8192, good.len() - 1] {
        assert!(refusal(&good[..len]).to_string().contains("truncated"), "at {len}");
    }
    assert!(matches!(open(options(), folder.path()), Err(ImageError::NotAnImage { .. })));
}

#[test]
fn a_zeroed_label_is_damage_not_a_missing_extent() {
    let (_folder, path) = scratch();
    make(options(), &path, 3);
    let mut bytes = fs::read(&path).unwrap();
    let label = Layout::new(SLOT).unwrap().label(2);
    bytes[label.start as usize..label.end as usize].fill(0);
    fs::write(&path, bytes).unwrap();
    let error = open(options(), &path).unwrap_err();
    assert!(matches!(error, ImageError::Damaged { offset, .. } if offset == label.start));
}

#[test]
fn trim_returns_all_but_the_reservation_which_moves_down() {
    let (_folder, path) = scratch();
    make(options(), &path, 200);
    let (image, mut found) = open(options(), &path).unwrap();
    let owner = found[0].owner();
    found.drain(1..150).for_each(|extent| extent.free().unwrap());
    image.trim().unwrap();
    found.drain(1..).for_each(|extent| extent.free().unwrap());
    image.reserve(owner, 4).unwrap();
    image.trim().unwrap();
    let metadata = fs::metadata(&path).unwrap();
    assert_eq!(metadata.len(), 2 * REGION_BYTES + 5 * SLOT);
    assert!(metadata.blocks() * 512 >= metadata.len());
    drop(image);
    assert_eq!(open(options(), &path).unwrap().1.len(), 1);
    assert_eq!(fs::metadata(&path).unwrap().len(), metadata.len());
}

#[test]
fn mutated_metadata_is_refused_or_changes_nothing() {
    let (_folder, path) = scratch();
    make(options(), &path, 6);
    let good = fs::read(&path).unwrap();
    let look = || {
        let (image, found) = open(options().read_only(true), &path)?;
        Ok::<_, ImageError>((image.owners(), summary(&found)))
    };
    let expected = look().unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    let overwrite = |at: usize, byte| file.write_all_at(&[byte], at as u64).unwrap();
    let labels = REGION_BYTES as usize;
    let place = prop_oneof![0..SYNC_FAILED_OFFSET as usize, 512..1100_usize, labels..labels + 400];
    let config =
        ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() };
    proptest!(config, |(changes in prop::collection::vec((place, any::<u8>()), 1..4))| {
        changes.iter().for_each(|&(at, byte)| overwrite(at, byte));
        let found = look();
        changes.iter().for_each(|&(at, _)| overwrite(at, good[at]));
        if let Ok(found) = found {
            prop_assert_eq!(&found, &expected);
        }
    });
}

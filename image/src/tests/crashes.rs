use std::collections::BTreeMap;
use std::time::Duration;

use flashblox_runtime::Runtime;
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{SLOT, content, options};
use crate::{Extent, FileOperation, Image, ImageError, ImageOptions, SimulatedFile};

/// What a run was promised and what it may not see. Owner `n` writes only bytes whose top bit is
/// `n`, and never zeros.
#[derive(Default)]
struct Promises {
    synced: BTreeMap<u64, (u64, Vec<u8>)>,
    /// What the last open showed, with `None` for extents made since.
    shown: BTreeMap<u64, Option<Vec<u8>>>,
    last_generation: u64,
}

impl Promises {
    fn check(&mut self, image: &Image, found: &[Extent]) {
        let owners: BTreeMap<_, _> = image.owners().into_iter().collect();
        let mut shown = BTreeMap::new();
        for extent in found {
            let (bytes, owner) = (content(extent), owners[&extent.owner()][0]);
            assert!(bytes.iter().all(|&byte| byte == 0 || byte >> 7 == owner), "foreign bytes");
            match self.shown.get(&extent.generation()) {
                Some(Some(before)) => assert!(*before == bytes, "an extent changed"),
                Some(None) => {}
                None => assert!(extent.generation() > self.last_generation, "an extent came back"),
            }
            shown.insert(extent.generation(), Some(bytes));
        }
        for (generation, (tag, bytes)) in &self.synced {
            let extent = found.iter().find(|extent| extent.generation() == *generation);
            let extent = extent.expect("a synced extent is missing");
            assert!(
                extent.tag() == *tag && content(extent).starts_with(bytes),
                "synced bytes lost"
            );
        }
        self.synced = found.iter().map(|e| (e.generation(), (e.tag(), content(e)))).collect();
        self.last_generation = shown.keys().copied().fold(self.last_generation, u64::max);
        self.shown = shown;
    }
}

fn run(
    rt: &Runtime,
    file: &SimulatedFile,
    seed: u64,
    options: &ImageOptions,
    promises: &mut Promises,
) -> Result<(), ImageError> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let (image, mut extents) = options.open_simulated(rt, file)?;
    // An open can succeed although its host or process crashed at the very end.
    for extent in &extents {
        extent.read(0, &mut vec![0; extent.written_bytes() as usize])?;
    }
    promises.check(&image, &extents);
    for owner in image.owners().len() as u8..2 {
        image.add_owner(&[owner])?;
    }
    let owners = image.owners();
    for _ in 0..60 {
        let (owner, description) = &owners[random.random_range(0..2)];
        let chosen = random.random_range(0..extents.len().max(1));
        match random.random_range(0..20) {
            choice if choice < 5 || extents.is_empty() => {
                let extent = image.alloc(*owner, random.random())?;
                assert!(extent.generation() > promises.last_generation);
                promises.last_generation = extent.generation();
                promises.shown.insert(extent.generation(), None);
                let byte = description[0] << 7 | random.random_range(1..128);
                extent.append(&vec![byte; random.random_range(1..4000)])?;
                extents.push(extent);
            }
            5..8 => {
                let extent = &extents[chosen];
                if promises.shown[&extent.generation()].is_none() && extent.written_bytes() < 7000 {
                    let mut byte = [0];
                    extent.read(0, &mut byte)?;
                    extent.append(&[byte[0]; 700])?;
                }
            }
            8..12 => {
                let some = Vec::from_iter(extents.iter().filter(|_| random.random()));
                let lengths = Vec::from_iter(some.iter().map(|extent| extent.written_bytes()));
                let mut contents = Vec::from_iter(lengths.iter().map(|&len| vec![0; len as usize]));
                some.iter()
                    .zip(&mut contents)
                    .try_for_each(|(extent, bytes)| extent.read(0, bytes))?;
                image.sync(&some)?;
                for (extent, bytes) in some.iter().zip(contents) {
                    promises.synced.insert(extent.generation(), (extent.tag(), bytes));
                }
            }
            12..17 => {
                let extent = extents.swap_remove(chosen);
                promises.synced.remove(&extent.generation());
                promises.shown.insert(extent.generation(), None);
                extent.free()?;
            }
            17 => image.reserve(*owner, random.random_range(0..3))?,
            18 => image.trim()?,
            _ => rt.sleep(Duration::from_secs(9)),
        }
    }
    Ok(())
}

/// Interrupts three runs in a row, for each of many seeds. A third end in a kill, the rest in a cut.
/// Half run under the map.
fn campaign(seeds: u64, interrupt: fn(&SimulatedFile, bool, &mut Xoshiro256PlusPlus)) {
    for seed in 0..seeds {
        Runtime::simulate(move |rt| {
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let (file, mut promises) = (SimulatedFile::new(seed), Promises::default());
            for _ in 0..3 {
                let kills = random.random_ratio(1, 3);
                interrupt(&file, kills, &mut random);
                let _ = run(
                    &rt,
                    &file,
                    random.random(),
                    &options().memory_map(seed % 2 == 0),
                    &mut promises,
                );
                if kills { file.kill_process() } else { file.reboot() }
            }
            let (image, found) = options().open_simulated(&rt, &file).unwrap();
            promises.check(&image, &found);
        })
        .unwrap();
    }
}

#[test]
fn crashes_keep_what_was_synced_and_show_no_other_owners_bytes() {
    campaign(600, |file, kills, random| {
        let last = if random.random_ratio(1, 3) { 45 } else { 300 };
        let at = file.operations() + random.random_range(0..last);
        if kills { file.kill_process_at(at) } else { file.cut_power_at(at) }
    });
}

#[test]
fn failed_operations_keep_the_same_promises() {
    use FileOperation::{Allocate, Release, Sync, Write};
    campaign(500, |file, _, random| {
        let (kind, last) =
            [(Write, 150), (Sync, 70), (Allocate, 8), (Release, 5)][random.random_range(0..4)];
        file.fail_after(kind, random.random_range(0..last));
    });
}

fn simulate(test: fn(&Runtime, &SimulatedFile)) {
    Runtime::simulate(move |rt| test(&rt, &SimulatedFile::new(1))).unwrap();
}

/// A flush of a range keeps only the length that its own pages need, as on ext3.
#[test]
fn a_sync_of_a_few_bytes_keeps_the_whole_grown_file() {
    for seed in 0..40 {
        Runtime::simulate(|rt| {
            let file = SimulatedFile::new(seed);
            let (image, _) = options().open_simulated(&rt, &file).unwrap();
            let owner = image.add_owner(b"").unwrap();
            image.reserve(owner, 3).unwrap();
            let extent = image.alloc(owner, 0).unwrap();
            extent.append(b"synced").unwrap();
            image.sync(&[&extent]).unwrap();
            file.reboot();
            let (_image, found) = options().open_simulated(&rt, &file).unwrap();
            assert!(content(&found[0]).starts_with(b"synced"));
        })
        .unwrap();
    }
}

#[test]
fn a_failed_sync_is_sticky_and_the_next_open_reads_the_disk() {
    simulate(|rt, file| {
        let (image, _) = options().open_simulated(rt, file).unwrap();
        let extent = image.alloc(image.add_owner(b"").unwrap(), 0).unwrap();
        image.sync(&[&extent]).unwrap();
        extent.append(&[7; SLOT as usize]).unwrap();
        file.fail_after(FileOperation::Sync, 0);
        assert!(image.sync(&[&extent]).is_err() && image.sync(&[&extent]).is_err());
        assert!(image.alloc(extent.owner(), 0).is_err());
        assert_eq!(content(&extent), [7; SLOT as usize]);
        drop(image);
        let look = || {
            let (_image, found) = options().open_simulated(rt, file).unwrap();
            content(&found[0])
        };
        let shown = look();
        assert!(shown.contains(&0));
        file.reboot();
        assert!(look() == shown);
    });
}

#[test]
fn a_reservation_outlasts_a_full_disk_a_neighbour_and_a_crash() {
    simulate(|rt, file| {
        let (image, _) = options().open_simulated(rt, file).unwrap();
        let (careful, greedy) = (image.add_owner(b"").unwrap(), image.add_owner(b"").unwrap());
        image.reserve(careful, 3).unwrap();
        file.limit_space(Some(file.allocated_bytes() + 2 * SLOT + 4096));
        assert!(matches!(image.reserve(careful, 6), Err(ImageError::NoSpace { .. })));
        assert_eq!((0..9).filter(|&tag| image.alloc(greedy, tag).is_ok()).count(), 2);
        drop(image);
        file.reboot();
        let (image, _) = options().open_simulated(rt, file).unwrap();
        assert!(matches!(image.alloc(greedy, 0), Err(ImageError::NoSpace { .. })));
        assert_eq!((0..9).filter(|&tag| image.alloc(careful, tag).is_ok()).count(), 3);
        file.limit_space(None);
        image.alloc(greedy, 0).unwrap();
    });
}

#[test]
fn only_slots_that_stay_free_lose_their_space() {
    simulate(|rt, file| {
        let (image, _) = options().open_simulated(rt, file).unwrap();
        let owner = image.add_owner(b"").unwrap();
        let mut extents = Vec::from_iter((0..40).map(|tag| image.alloc(owner, tag).unwrap()));
        rt.sleep(Duration::from_secs(20));
        let full = file.allocated_bytes();
        extents.drain(..30).for_each(|extent| extent.free().unwrap());
        rt.sleep(Duration::from_secs(3));
        assert_eq!(file.allocated_bytes(), full);
        rt.sleep(Duration::from_secs(10));
        assert_eq!(file.allocated_bytes(), full - 30 * SLOT);
    });
}

#[test]
fn a_small_sync_is_one_flush_and_a_scattered_one_few() {
    simulate(|rt, file| {
        let (image, _) = options().open_simulated(rt, file).unwrap();
        let owner = image.add_owner(b"").unwrap();
        let extents = Vec::from_iter((0..100).map(|tag| image.alloc(owner, tag).unwrap()));
        rt.sleep(Duration::from_secs(20));
        image.sync(&[&extents[1]]).unwrap();
        let flushes = |extents: &[&Extent]| {
            extents.iter().for_each(|extent| extent.append(b"x").unwrap());
            let before = file.operations();
            image.sync(extents).unwrap();
            file.operations() - before
        };
        assert_eq!(flushes(&[&extents[1]]), 1);
        assert_eq!(flushes(&Vec::from_iter(extents.iter().step_by(2))), 1);
    });
}

#[test]
fn a_removed_owner_leaves_nothing_and_the_table_has_a_limit() {
    simulate(|rt, file| {
        let (image, _) = options().open_simulated(rt, file).unwrap();
        assert!(image.add_owner(&[0; 449]).is_err());
        let owners = Vec::from_iter((0..300).map_while(|_| image.add_owner(&[1; 448]).ok()));
        assert_eq!(owners.len(), 255);
        image.sync(&[&image.alloc(owners[0], 0).unwrap()]).unwrap();
        image.remove_owner(owners[0]).unwrap();
        assert!(image.alloc(owners[0], 0).is_err());
        assert!(!owners.contains(&image.add_owner(b"new").unwrap()));
        file.reboot();
        let (image, found) = options().open_simulated(rt, file).unwrap();
        assert_eq!((image.owners().len(), found.len()), (255, 0));
    });
}

#[test]
fn a_kill_frees_the_file_at_once_and_a_cut_only_after_a_reboot() {
    simulate(|rt, file| {
        let (killed, _) = options().open_simulated(rt, file).unwrap();
        assert!(options().open_simulated(rt, &file.fork(0)).is_ok());
        file.kill_process_at(0);
        assert!(matches!(killed.add_owner(&[0]), Err(ImageError::PowerCut)));

        let (cut, _) = options().open_simulated(rt, file).unwrap();
        file.cut_power_at(0);
        assert!(file.is_powered());
        assert!(matches!(cut.add_owner(&[0]), Err(ImageError::PowerCut)));
        file.kill_process();
        assert!(matches!(options().open_simulated(rt, file), Err(ImageError::PowerCut)));
        file.reboot();
        assert!(options().open_simulated(rt, file).is_ok());
    });
}

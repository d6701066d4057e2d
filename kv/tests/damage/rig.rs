//! A store in a real file, a model of what it should hold, and ways to damage the file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{Builder, Compression, DEFAULT_VIRTUAL_SSD, Db, Error, KeyspaceOptions};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(crate) const BLOCK_BYTES: usize = 16 << 10;
pub(crate) const LABELS_OFFSET: usize = 128 << 10;
pub(crate) const KEYSPACES: [&str; 2] = ["default", "packed"];
pub(crate) const TABLE_STREAMS: RangeInclusive<u8> = 3..=6;

/// A keyspace and the number of a key.
pub(crate) type Name = (&'static str, u32);

pub(crate) fn key(number: u32) -> Vec<u8> {
    format!("key{number:06}").into_bytes()
}

pub(crate) struct Random(pub(crate) u64);

impl Random {
    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.0 = xxh3_64_with_seed(b"next", self.0);
        (self.0 % limit as u64) as usize
    }

    /// Most are tiny, and a few are longer than a block.
    pub(crate) fn skewed_size(&mut self) -> usize {
        let limit = [30, 30, 30, 30, 30, 250, 250, 1500][self.below(8)];
        if self.below(300) == 0 { 2 * BLOCK_BYTES } else { 16 + self.below(limit) }
    }
}

pub(crate) struct Rig {
    pub(crate) folder: tempfile::TempDir,
    pub(crate) path: PathBuf,
    /// `None` for a key that was removed.
    pub(crate) model: BTreeMap<Name, Option<Vec<u8>>>,
    writes: u64,
}

impl Rig {
    pub(crate) fn new() -> Rig {
        // Syncs are not what is tested here, and in memory they cost nothing.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let path = folder.path().join("store.blox");
        let device = Device::image(&path).block_bytes(BLOCK_BYTES as u64).open().unwrap();
        let spec = VirtualSsdSpec::new(Isolation::Unisolated);
        let db = builder().open_on(device.alloc_virtual_ssd(DEFAULT_VIRTUAL_SSD, spec).unwrap());
        let packed = KeyspaceOptions::new().compression(Compression::Lz4);
        db.unwrap().keyspace_with(KEYSPACES[1], packed).unwrap();
        Rig { folder, path, model: BTreeMap::new(), writes: 0 }
    }

    pub(crate) fn open(&self) -> Db {
        builder().open(&self.path).unwrap()
    }

    pub(crate) fn open_to_read(&self) -> Db {
        builder().read_only(true).open(&self.path).unwrap()
    }

    /// No other write has the same first 16 bytes.
    pub(crate) fn insert(&mut self, db: &Db, name: Name, bytes: usize) {
        self.writes += 1;
        let mut value = format!("{:016x}", xxh3_64_with_seed(b"", self.writes)).into_bytes();
        value.resize(bytes.max(16), b'.');
        db.keyspace(name.0).unwrap().insert(key(name.1), &value).unwrap();
        self.model.insert(name, Some(value));
    }

    pub(crate) fn remove(&mut self, db: &Db, name: Name) {
        db.keyspace(name.0).unwrap().remove(key(name.1)).unwrap();
        self.model.insert(name, None);
    }

    pub(crate) fn remove_range(&mut self, db: &Db, keyspace: &'static str, numbers: Range<u32>) {
        db.keyspace(keyspace).unwrap().remove_range(key(numbers.start)..key(numbers.end)).unwrap();
        self.model.extend(numbers.map(|number| ((keyspace, number), None)));
    }

    /// Writes and removes keys of both keyspaces, with values of skewed sizes.
    pub(crate) fn churn(&mut self, db: &Db, random: &mut Random, numbers: Range<u32>, writes: u32) {
        for _ in 0..writes {
            let number = numbers.start + random.below(numbers.len()) as u32;
            let name = (KEYSPACES[random.below(2)], number);
            match random.below(200) {
                0 => self.remove_range(db, name.0, number..number + 12),
                1..20 => self.remove(db, name),
                _ => self.insert(db, name, random.skewed_size()),
            }
        }
    }

    /// The keys whose reads fail. All others must be right, in lookups and in scans.
    #[track_caller]
    pub(crate) fn failing_keys(&self, db: &Db) -> BTreeSet<Name> {
        let mut failing = BTreeSet::new();
        for (name, expected) in &self.model {
            match db.find_keyspace(name.0).unwrap().get(key(name.1)) {
                Ok(value) => assert!(value.as_deref() == expected.as_deref(), "{name:?} is wrong"),
                Err(Error::Damaged { .. }) => drop(failing.insert(*name)),
                Err(error) => panic!("{name:?}: {error}"),
            }
        }
        for keyspace in KEYSPACES {
            let iter = || db.find_keyspace(keyspace).unwrap().iter();
            let live = self.live().filter(|(name, _)| name.0 == keyspace);
            let live: Vec<_> = live.map(|(name, value)| (key(name.1), value)).collect();
            let rows = [iter().collect::<Vec<_>>(), iter().rev().collect()];
            for (rows, live) in
                rows.into_iter().zip([live.clone(), live.into_iter().rev().collect()])
            {
                let sound: Vec<_> =
                    rows.iter().flatten().map(|(key, value)| (key.to_vec(), &value[..])).collect();
                assert!(live.starts_with(&sound), "a scan of {keyspace} is wrong");
                assert!(
                    sound.len() < rows.len() || sound.len() == live.len(),
                    "a scan ended early"
                );
            }
        }
        failing
    }

    pub(crate) fn live(&self) -> impl Iterator<Item = (Name, &[u8])> {
        self.model.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)))
    }

    /// Where in the file the written bytes of these streams' blocks lie, in the order of their names.
    pub(crate) fn blocks(&self, streams: RangeInclusive<u8>) -> Vec<Range<usize>> {
        let (file, mut blocks) = (fs::read(&self.path).unwrap(), BTreeMap::new());
        for (slot, label) in file[LABELS_OFFSET..2 * LABELS_OFFSET].chunks(64).enumerate() {
            let cell = &label[if label[4] == 1 { 8 } else { 36 }..];
            if cell[0] == 3 && streams.contains(&cell[17]) {
                let start = 2 * LABELS_OFFSET + slot * BLOCK_BYTES;
                let length = u32::from_le_bytes(*cell[8..].first_chunk().unwrap()) as usize;
                blocks.insert(
                    u64::from_le_bytes(*cell[12..].first_chunk().unwrap()),
                    start..start + length,
                );
            }
        }
        blocks.into_values().filter(|block| !block.is_empty()).collect()
    }

    /// Flips a bit in each stored copy of the key's present value.
    #[track_caller]
    pub(crate) fn spoil(&self, name: Name) {
        self.spoil_bytes(&self.model[&name].as_ref().unwrap()[..16]);
    }

    #[track_caller]
    pub(crate) fn spoil_bytes(&self, needle: &[u8]) {
        let places = self.find(needle);
        assert!(!places.is_empty(), "it is not in the file");
        places.into_iter().for_each(|at| self.flip(at + 3));
    }

    pub(crate) fn find(&self, needle: &[u8]) -> Vec<usize> {
        let file = fs::read(&self.path).unwrap();
        (0..file.len())
            .filter(|at| file[*at] == needle[0] && file[*at..].starts_with(needle))
            .collect()
    }

    pub(crate) fn flip(&self, at: usize) {
        let mut byte = [0];
        fs::File::open(&self.path).unwrap().read_exact_at(&mut byte, at as u64).unwrap();
        self.overwrite(at, &[byte[0] ^ 1 << (at % 8)]);
    }

    pub(crate) fn overwrite(&self, at: usize, bytes: &[u8]) {
        let file = fs::File::options().write(true).open(&self.path).unwrap();
        file.write_all_at(bytes, at as u64).unwrap();
    }
}

pub(crate) fn builder() -> Builder {
    Db::builder().write_buffer_bytes(128 << 10)
}

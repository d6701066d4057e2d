//! Real threads on a mapped file, with blocks and buffers so small that all background work runs
//! and every slot is reused many times.

use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use flashblox::Device;
use flashblox_kv::{Db, Iter};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

use crate::scratch;

const BLOCK_BYTES: u64 = 32 << 10;
const WRITERS: usize = 3;
const KEYS: usize = 400;
const COMMITS_PER_ROUND: u64 = 4000;

/// What a key holds follows from the number of the commit that wrote it.
fn content(commit: u64) -> Vec<u8> {
    let len = match commit.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56 {
        0 => 3 * BLOCK_BYTES as usize,
        share @ 1..100 => 300 + 20 * share as usize,
        share => share as usize - 100,
    };
    let mut bytes = commit.to_le_bytes().to_vec();
    bytes.resize(8 + len, 0);
    Random::seed_from_u64(commit).fill(&mut bytes[8..]);
    bytes
}

fn commit_of(bytes: &[u8]) -> u64 {
    let commit = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    assert!(bytes == content(commit), "the value of commit {commit} is wrong");
    commit
}

/// Owns the keys that start with its number. Commit `n` replaces or removes a few, and stores `n`
/// with the sum of the commits that its keys then hold, so any view can be checked on its own.
struct Writer {
    number: u8,
    /// For each key, the last commit that set it, or 0.
    holds: Vec<u64>,
    random: Random,
}

impl Writer {
    fn key(&self, index: usize) -> [u8; 3] {
        let [high, low] = (index as u16).to_be_bytes();
        [self.number, high, low]
    }

    fn commit(&mut self, db: &Db, commit: u64) {
        // Skewed, so that cold values outlive their neighbours and have to be moved.
        let index = (self.random.random::<f64>().powi(3) * KEYS as f64) as usize;
        let (key, end) = (self.key(index), KEYS.min(index + 12));
        let found = db.get(key).unwrap().map_or(0, |bytes| commit_of(&bytes));
        assert_eq!(found, self.holds[index], "key {key:?}");
        let mut transaction = db.transaction();
        match self.random.random_range(0..100) {
            0 => {
                transaction.remove_range(db, key..self.key(end));
                self.holds[index..end].fill(0);
            }
            1..10 => {
                transaction.remove(db, key);
                self.holds[index] = 0;
            }
            _ => {
                // Nobody else writes the key, so a value that was moved must not be a conflict.
                transaction.get(db, key).unwrap();
                transaction.insert(db, key, content(commit));
                self.holds[index] = commit;
            }
        }
        let summary = [commit, self.holds.iter().sum()].map(u64::to_le_bytes);
        transaction.insert(db, [self.number], summary.as_flattened());
        transaction.commit().unwrap();
    }
}

/// Checks one view of a writer's keys against its summary, and gives the commit that it shows.
fn audit(rows: impl Iterator<Item = <Iter as Iterator>::Item>) -> u64 {
    let (mut summary, mut sum) = ([0; 2], 0);
    for (key, bytes) in rows.map(Result::unwrap) {
        match bytes.as_chunks().0 {
            [commit, total] if key.len() == 1 => {
                summary = [*commit, *total].map(u64::from_le_bytes)
            }
            _ => sum += commit_of(&bytes),
        }
    }
    assert_eq!(sum, summary[1], "the view of commit {} is torn", summary[0]);
    summary[0]
}

fn read(db: &Db, acknowledged: &[AtomicU64], turn: usize) {
    let writer = turn % WRITERS;
    let (prefix, at_least) = ([writer as u8], acknowledged[writer].load(SeqCst));
    let snapshot = db.snapshot();
    let shown = audit(snapshot.prefix(db, prefix));
    assert!(shown >= at_least, "a view shows commit {shown} after {at_least} had returned");
    assert!(audit(db.prefix(prefix).rev()) >= shown);
    assert_eq!(audit(snapshot.prefix(db, prefix).rev()), shown, "a snapshot changed");
}

fn do_a_chore(db: &Db, copy: &Path, turn: usize) {
    match turn % 8 {
        1 => drop(db.verify().unwrap()),
        3 => db.compact().unwrap(),
        5 => {
            db.checkpoint(copy).unwrap();
            audit(Db::open(copy).unwrap().prefix([(turn % WRITERS) as u8]));
            std::fs::remove_file(copy).unwrap();
        }
        _ => db.sync().unwrap(),
    }
    std::thread::sleep(std::time::Duration::from_millis(20));
}

#[test]
fn writers_readers_and_chores_agree_on_a_mapped_file() {
    let (folder, path) = scratch();
    drop(Device::image(&path).block_bytes(BLOCK_BYTES).open().unwrap());
    let copy = folder.path().join("copy.blox");
    let mut writers = Vec::from_iter((0..WRITERS as u8).map(|number| Writer {
        number,
        holds: vec![0; KEYS],
        random: Random::seed_from_u64(number.into()),
    }));
    let acknowledged: [AtomicU64; WRITERS] = Default::default();
    for round in 0..2 {
        let db =
            &Db::builder().write_buffer_bytes(64 << 10).cache_bytes(64 << 10).open(&path).unwrap();
        let turns = AtomicUsize::new(0);
        std::thread::scope(|scope| {
            let running = writers.iter_mut().zip(&acknowledged).map(|(writer, acknowledged)| {
                scope.spawn(move || {
                    for commit in round * COMMITS_PER_ROUND + 1..=(round + 1) * COMMITS_PER_ROUND {
                        writer.commit(db, commit);
                        acknowledged.store(commit, SeqCst);
                    }
                })
            });
            let running = Vec::from_iter(running);
            let is_running = || running.iter().any(|thread| !thread.is_finished());
            std::thread::scope(|scope| {
                for _ in 0..2 {
                    scope.spawn(|| {
                        while is_running() {
                            read(db, &acknowledged, turns.fetch_add(1, SeqCst));
                        }
                    });
                }
                (0..usize::MAX)
                    .take_while(|_| is_running())
                    .for_each(|turn| do_a_chore(db, &copy, turn));
            });
        });
        db.verify().unwrap();
        (0..WRITERS).for_each(|turn| read(db, &acknowledged, turn));
        let stats = db.stats();
        assert!(
            stats.flushes > 5 && stats.compactions > 0 && stats.blocks_cleaned > 50,
            "{stats:?}"
        );
    }
}

//! A store that has been used for a while, as `fixtures/version-1-aged.blox` holds it.
//!
//! Release 1 wrote that file by [`write()`]. It has moved values, range tombstones in its manifest, and
//! entries that had expired.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::{DEFAULT_VIRTUAL_SSD, Db, Error};

const KEYS: u32 = 1500;

/// Each key's number, and the round that wrote it last.
pub type Content = BTreeMap<u32, u32>;

/// A change to the key with this number.
pub enum Change {
    /// Sets it to [`value`].
    Insert(u32),
    /// Sets it to a value that has expired by the end of the round.
    InsertBrief(u32),
    /// Removes it.
    Remove(u32),
    /// Removes it and this many after it.
    RemoveRange(u32, u32),
}

/// One key in eight has a large value.
pub fn value(key: u32, round: u32) -> Vec<u8> {
    let words = if key.is_multiple_of(8) { 100 + key % 200 } else { key % 12 };
    (key * 64 + round).to_le_bytes().repeat(words as usize)
}

/// The changes of a round. The first writes every key, and later ones ever fewer.
pub fn changes(round: u32) -> impl Iterator<Item = Change> {
    (0..KEYS / (1 + round % 12)).map(move |step| {
        let key = (step * 619 + round * 271) % KEYS;
        match (step + round) % 97 {
            _ if round == 0 => Change::Insert(key),
            0 => Change::RemoveRange(key, step % 9),
            1..6 => Change::Remove(key),
            6..20 if round < 12 => Change::InsertBrief(key),
            _ => Change::Insert(key),
        }
    })
}

impl Change {
    /// Makes the change to a store.
    pub fn send(&self, db: &Db, round: u32) -> Result<(), Error> {
        match *self {
            Self::Insert(key) => db.insert(key.to_be_bytes(), value(key, round)),
            Self::InsertBrief(key) => {
                let expiry = SystemTime::now() + Duration::from_millis(100);
                db.insert_with_expiry(key.to_be_bytes(), value(key, round), expiry)
            }
            Self::Remove(key) => db.remove(key.to_be_bytes()),
            Self::RemoveRange(key, more) => {
                db.remove_range(key.to_be_bytes()..=(key + more).to_be_bytes())
            }
        }
    }

    /// Makes the change to what a store should hold.
    pub fn apply(&self, content: &mut Content, round: u32) {
        match *self {
            Self::Insert(key) => drop(content.insert(key, round)),
            Self::InsertBrief(key) | Self::Remove(key) => drop(content.remove(&key)),
            Self::RemoveRange(key, more) => {
                content.retain(|other, _| !(key..=key + more).contains(other))
            }
        }
    }
}

/// How many rounds the file has.
pub const ROUNDS: u32 = 16;

/// What it holds.
pub fn content() -> Content {
    let mut content = Content::new();
    (0..ROUNDS)
        .for_each(|round| changes(round).for_each(|change| change.apply(&mut content, round)));
    content
}

/// Writes the store to `path`, as a kill leaves it.
pub fn write(path: &Path) -> Result<(), Box<dyn std::error::Error>> {
    let live = path.with_extension("live");
    let device = Device::image(&live).block_bytes(8 << 10).open()?;
    let ssd = device
        .alloc_virtual_ssd(DEFAULT_VIRTUAL_SSD, VirtualSsdSpec::new(Isolation::Unisolated))?;
    let db = Db::builder().write_buffer_bytes(4 << 10).open_on(ssd.clone())?;
    for round in 0..ROUNDS {
        changes(round).try_for_each(|change| change.send(&db, round))?;
        std::thread::sleep(Duration::from_millis(150));
    }
    db.sync()?;
    ssd.trim()?;
    std::fs::copy(&live, path)?;
    Ok(std::fs::remove_file(live)?)
}

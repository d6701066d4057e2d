//! Numbered records of mixed sizes, written in order, so that a store is right if it has the first few.

use flashblox_kv::crash::Outcome;
use flashblox_kv::{Db, Result};

use crate::Store;

/// About 4 KB on average. Some are pages of zeros, which a sparse copy turns into holes.
fn value(number: u64) -> Vec<u8> {
    match number % 8 {
        0 => vec![0; 20_000],
        kind => (!number).to_le_bytes().repeat([2, 20, 150, 600][kind as usize % 4]),
    }
}

pub(crate) fn count(db: &Db) -> Result<u64> {
    let last = db.iter().keys().next_back().transpose()?;
    Ok(last.and_then(|key| key.first_chunk().copied()).map_or(0, |key| u64::from_be_bytes(key) + 1))
}

pub(crate) fn insert(db: &Db, number: u64) -> Result<()> {
    db.insert(number.to_be_bytes(), value(number))
}

pub(crate) fn append(db: &Db, records: u64) -> Result<()> {
    let first = count(db)?;
    (first..first + records).try_for_each(|number| insert(db, number))
}

/// Passes if the store verifies and holds the first `at_least` records or more, and nothing else.
pub(crate) fn check_holds(db: &Db, at_least: u64) -> Outcome {
    db.verify()?;
    let mut held = 0_u64;
    for row in db.iter() {
        let (key, found) = row?;
        if key[..] != held.to_be_bytes() || found[..] != value(held) {
            return Err(format!("record {held} is missing or wrong").into());
        }
        held += 1;
    }
    if held < at_least {
        Err(format!("it holds {held} records of {at_least}").into())
    } else {
        Ok(())
    }
}

/// Prints how much of the file was mapped.
pub(crate) fn load(store: &Store<'_>, records: u64) -> Outcome {
    let db = store.open()?;
    for _ in 0..10 {
        append(&db, records / 10)?;
        db.sync()?;
    }
    check_holds(&db, records)?;
    let mapped_bytes: usize = store.mapped_addresses().iter().map(ExactSizeIterator::len).sum();
    println!("{mapped_bytes}");
    Ok(db.close()?)
}

pub(crate) fn check(store: &Store<'_>, at_least: u64) -> Outcome {
    check_holds(&store.builder.clone().read_only(true).open(store.path)?, at_least)
}

/// Removes all other records, and does not compact, which would move the rest and shorten the file.
pub(crate) fn keep_last(store: &Store<'_>, records: u64) -> Outcome {
    let db = store.open()?;
    db.remove_range(..(count(&db)? - records).to_be_bytes())?;
    db.settle()?;
    Ok(db.close()?)
}

/// Prints how many records there are after each sync.
pub(crate) fn sync_until_killed(store: &Store<'_>) -> Outcome {
    let db = store.open()?;
    for records in [1, 3, 40, 1, 1, 150].into_iter().cycle() {
        append(&db, records)?;
        db.sync()?;
        println!("{}", count(&db)?);
        // Leaves the killer time to act before the disk is full.
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    Ok(())
}

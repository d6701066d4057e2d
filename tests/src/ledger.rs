//! Commits whose effect follows from their count, so that one process can check another's work.

use flashblox_kv::crash::Outcome;
use flashblox_kv::{Db, Error};

/// Each writer overwrites this many keys in turn.
const KEYS: u64 = 500;

fn key(writer: u8, step: u64) -> String {
    format!("{writer}/{}", step % KEYS)
}

fn value(step: u64) -> Vec<u8> {
    step.to_le_bytes().repeat([2, 20, 150, 900][(step % 7 % 4) as usize])
}

/// Makes a writer's commit number `step`: a batch of one value and the new count.
pub fn commit(db: &Db, writer: u8, step: u64) -> Result<(), Error> {
    let mut batch = db.batch();
    batch.insert(db, key(writer, step), value(step));
    batch.insert(db, [writer], (step + 1).to_le_bytes());
    batch.commit()
}

/// How many of a writer's commits the store says it holds.
pub fn steps(db: &Db, writer: u8) -> Result<u64, Error> {
    Ok(db
        .get([writer])?
        .and_then(|count| count.first_chunk().copied())
        .map_or(0, u64::from_le_bytes))
}

/// Passes if the store holds exactly what that many commits leave.
pub fn check(db: &Db, writer: u8) -> Outcome {
    let steps = steps(db, writer)?;
    for step in steps.saturating_sub(KEYS)..steps {
        if db.get(key(writer, step))?.as_deref() != Some(&value(step)) {
            return Err(format!("commit {step} of {steps} by writer {writer} is missing").into());
        }
    }
    if db.prefix(format!("{writer}/")).count() as u64 != steps.min(KEYS) {
        return Err(format!("writer {writer} has keys beyond its {steps} commits").into());
    }
    Ok(())
}

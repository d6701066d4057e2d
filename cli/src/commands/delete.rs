//! `blox delete`

use crate::failure::Outcome;
use crate::store::{Access, KeyArgs, sync_and_close};

pub(crate) fn run(entry: KeyArgs) -> Outcome {
    let key = entry.key()?;
    let db = entry.store.open(Access::Write)?;
    let keyspace = entry.store.keyspace(&db, &entry.keyspace.name)?;
    if !keyspace.contains_key(&key)? {
        return Err(entry.not_found());
    }
    keyspace.remove(key)?;
    drop(keyspace);
    sync_and_close(db)
}

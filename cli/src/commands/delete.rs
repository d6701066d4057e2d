//! `blox delete`

use std::ffi::OsString;

use crate::bytes::Notation;
use crate::failure::Outcome;
use crate::store::{Access, KeyspaceArg, StoreArgs, missing_key, sync_and_close};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The key to remove
    key: OsString,

    #[command(flatten)]
    keyspace: KeyspaceArg,

    #[command(flatten)]
    notation: Notation,
}

pub(crate) fn run(args: Args) -> Outcome {
    let key = args.notation.parse("KEY", &args.key)?;
    let db = args.store.open(Access::Write)?;
    let keyspace = args.store.keyspace(&db, &args.keyspace.name)?;
    if !keyspace.contains_key(&key)? {
        return Err(missing_key(&args.key));
    }
    keyspace.remove(key)?;
    drop(keyspace);
    sync_and_close(db)
}

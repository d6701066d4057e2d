//! `blox put`

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use flashblox_kv::MAX_VALUE_BYTES;

use crate::arguments::parse_seconds;
use crate::failure::{Failure, Outcome};
use crate::files::{Input, cannot_read};
use crate::store::{Access, KeyArgs, sync_and_close};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    #[command(flatten)]
    entry: KeyArgs,

    /// Its new value
    #[arg(required_unless_present = "value_file")]
    value: Option<OsString>,

    /// Take the value, byte for byte, from a file; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    value_file: Option<PathBuf>,

    /// Let the key expire after this time
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    ttl_s: Option<Duration>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let entry = &args.entry;
    let key = entry.key()?;
    let value = match &args.value_file {
        Some(path) => read_value(path)?,
        None => entry.notations.of_values().parse("VALUE", &args.value.unwrap_or_default())?,
    };
    let db = entry.store.open(Access::Create)?;
    let keyspace = db.keyspace(&entry.keyspace.name)?;
    match args.ttl_s {
        Some(ttl) => keyspace.insert_with_ttl(key, value, ttl)?,
        None => keyspace.insert(key, value)?,
    }
    drop(keyspace);
    sync_and_close(db)
}

fn read_value(path: &Path) -> Outcome<Vec<u8>> {
    let Input { name, reader, .. } = Input::open(path)?;
    let mut value = Vec::new();
    let mut reader = reader.take(MAX_VALUE_BYTES as u64 + 1);
    reader.read_to_end(&mut value).map_err(|error| cannot_read(&name, error))?;
    if value.len() > MAX_VALUE_BYTES {
        return Err(Failure::new(format_args!(
            "{name} is over the {MAX_VALUE_BYTES} bytes of a value"
        )));
    }
    Ok(value)
}

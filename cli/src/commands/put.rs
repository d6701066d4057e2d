//! `blox put`

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use flashblox_kv::MAX_VALUE_BYTES;

use crate::bytes::Notation;
use crate::failure::{Failure, Outcome};
use crate::input::{Input, cannot_read};
use crate::store::{Access, KeyspaceArg, StoreArgs, sync_and_close};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The key to set
    key: OsString,

    /// Its new value
    #[arg(required_unless_present = "value_file")]
    value: Option<OsString>,

    /// Take the value, byte for byte, from a file; - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    value_file: Option<PathBuf>,

    /// Let the key expire after this time
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    ttl_s: Option<Duration>,

    #[command(flatten)]
    keyspace: KeyspaceArg,

    #[command(flatten)]
    notation: Notation,
}

pub(crate) fn run(args: Args) -> Outcome {
    let key = args.notation.parse("KEY", &args.key)?;
    let value = match &args.value_file {
        Some(path) => read_value(path)?,
        None => args.notation.parse("VALUE", &args.value.unwrap_or_default())?,
    };
    let db = args.store.open(Access::Create)?;
    let keyspace = db.keyspace(&args.keyspace.name)?;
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

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|&seconds| seconds > 0.0);
    seconds.and_then(|s| Duration::try_from_secs_f64(s).ok()).ok_or("must be a number above 0")
}

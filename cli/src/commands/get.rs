//! `blox get`

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};

use crate::bytes::{Notation, as_text};
use crate::failure::Outcome;
use crate::store::{Access, KeyspaceArg, StoreArgs, missing_key};
use crate::terminal;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The key to look up
    key: OsString,

    /// Print exactly the value's bytes, with no newline after them
    #[arg(long)]
    raw: bool,

    #[command(flatten)]
    keyspace: KeyspaceArg,

    #[command(flatten)]
    notation: Notation,
}

pub(crate) fn run(args: Args) -> Outcome {
    let key = args.notation.parse("KEY", &args.key)?;
    let db = args.store.open(Access::Read)?;
    let value = args.store.keyspace(&db, &args.keyspace.name)?.get(key)?;
    let value = value.ok_or_else(|| missing_key(&args.key))?;
    if args.raw {
        return Ok(terminal::stdout().write_all(&value)?);
    }
    let mut line = Vec::new();
    if args.notation.is_hex() || (io::stdout().is_terminal() && as_text(&value).is_none()) {
        args.notation.push(&mut line, &value);
    } else {
        line.extend_from_slice(&value);
    }
    line.push(b'\n');
    Ok(terminal::stdout().write_all(&line)?)
}

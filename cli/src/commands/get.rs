//! `blox get`

use std::io::{self, IsTerminal, Write};

use crate::bytes::{Notation, as_text};
use crate::failure::Outcome;
use crate::store::{Access, KeyArgs};
use crate::terminal;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    #[command(flatten)]
    entry: KeyArgs,

    /// Print exactly the value's bytes, with no newline after them
    #[arg(long)]
    raw: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let entry = &args.entry;
    let key = entry.key()?;
    let db = entry.store.open(Access::Read)?;
    let value = entry.store.keyspace(&db, &entry.keyspace.name)?.get(key)?;
    let value = value.ok_or_else(|| entry.not_found())?;
    if args.raw {
        return Ok(terminal::stdout().write_all(&value)?);
    }
    let (mut line, notation) = (Vec::new(), entry.notations.of_values());
    if notation == Notation::Hex || (io::stdout().is_terminal() && as_text(&value).is_none()) {
        notation.push(&mut line, &value);
    } else {
        line.extend_from_slice(&value);
    }
    line.push(b'\n');
    Ok(terminal::stdout().write_all(&line)?)
}

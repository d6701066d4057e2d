//! `blox export`

use std::io::{self, IsTerminal, Write};

use flashblox_kv::{Compression, DEFAULT_KEYSPACE};

use crate::failure::Outcome;
use crate::store::StoreArgs;
use crate::terminal;
use crate::transfer::json_lines;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Only this keyspace [default: all]
    #[arg(long, value_name = "NAME")]
    keyspace: Option<String>,

    /// Write every key and value in hexadecimal, not only those that are not text
    #[arg(long)]
    hex: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let db = args.store.open_to_read_all()?;
    let progress = match io::stdout().is_terminal() {
        true => indicatif::ProgressBar::hidden(),
        false => terminal::progress_bar("exporting", 0),
    };
    let snapshot = db.snapshot();
    let mut line = Vec::new();
    let keyspaces = match &args.keyspace {
        Some(name) => vec![args.store.keyspace(&db, name)?],
        None => snapshot.keyspaces()?,
    };
    for keyspace in keyspaces {
        let name = keyspace.name();
        let mut records = snapshot.iter(&keyspace).with_expiry().peekable();
        // Import recreates any other keyspace from its records, so it needs no line of its own.
        let is_empty = records.peek().is_none() && name != DEFAULT_KEYSPACE;
        if is_empty || keyspace.compression() != Compression::None {
            writeln!(
                terminal::stdout(),
                "{}",
                json_lines::keyspace_line(name, keyspace.compression())
            )?;
        }
        for record in records {
            let (key, value, expiry) = record?;
            json_lines::write_record(&mut line, name, &key, &value, expiry, args.hex)?;
            terminal::stdout().write_all(&line)?;
            progress.inc(1);
        }
    }
    Ok(())
}

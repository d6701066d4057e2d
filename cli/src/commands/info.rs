//! `blox info`

use std::io::Write;

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use crate::bytes::escaped;
use crate::failure::Outcome;
use crate::store::StoreArgs;
use crate::terminal::{self, counted};
use crate::transfer::json_lines::compression_name;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Info {
    file_bytes: u64,
    used_bytes: u64,
    live_bytes: u64,
    dead_bytes: u64,
    keyspaces: Vec<KeyspaceInfo>,
    levels: Vec<LevelInfo>,
}

#[derive(Serialize)]
struct KeyspaceInfo {
    name: String,
    keys: u64,
    compression: &'static str,
}

#[derive(Serialize)]
struct LevelInfo {
    level: usize,
    tables: u64,
    bytes: u64,
}

pub(crate) fn run(args: Args) -> Outcome {
    let info = gather(&args.store)?;
    let mut out = terminal::stdout();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&info)?)?);
    }
    for (label, bytes) in [
        ("file length", info.file_bytes),
        ("blocks in use", info.used_bytes),
        ("live data", info.live_bytes),
        ("dead data", info.dead_bytes),
    ] {
        writeln!(out, "{label:<14}{:>12}", HumanBytes(bytes).to_string())?;
    }
    for LevelInfo { level, tables, bytes } in info.levels {
        let (bytes, tables) = (HumanBytes(bytes).to_string(), counted(tables, "table"));
        writeln!(out, "level {level:<8}{bytes:>12} in {tables}")?;
    }
    writeln!(out, "\n{:>13}  compression  keyspace", "keys")?;
    for KeyspaceInfo { name, keys, compression } in info.keyspaces {
        let keys = HumanCount(keys).to_string();
        writeln!(out, "{keys:>13}  {compression:<11}  {}", escaped(name.as_bytes()))?;
    }
    Ok(())
}

fn gather(store: &StoreArgs) -> Outcome<Info> {
    let db = store.open_to_read_all()?;
    let _busy = terminal::spinner("counting keys");
    let mut keyspaces = Vec::new();
    for keyspace in db.snapshot().keyspaces()? {
        keyspaces.push(KeyspaceInfo {
            name: keyspace.name().to_owned(),
            keys: keyspace.iter().keys().try_fold(0, |keys, key| key.map(|_| keys + 1))?,
            compression: compression_name(keyspace.compression()),
        });
    }
    let stats = db.stats();
    let levels = stats.levels.iter().enumerate().filter(|(_, stats)| stats.tables > 0);
    Ok(Info {
        file_bytes: store.file_bytes()?,
        used_bytes: stats.used_bytes,
        live_bytes: stats.live_bytes,
        dead_bytes: stats.dead_bytes,
        keyspaces,
        levels: levels
            .map(|(level, stats)| LevelInfo { level, tables: stats.tables, bytes: stats.bytes })
            .collect(),
    })
}

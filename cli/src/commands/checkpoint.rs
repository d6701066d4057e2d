//! `blox checkpoint`

use std::path::PathBuf;

use crate::failure::Outcome;
use crate::store::StoreArgs;
use crate::terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The new file, which must not exist
    dest: PathBuf,
}

pub(crate) fn run(args: Args) -> Outcome {
    let db = args.store.open_to_read_all()?;
    let _busy = terminal::spinner("copying");
    Ok(db.checkpoint(args.dest)?)
}

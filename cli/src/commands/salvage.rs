//! `blox salvage`

use std::io::Write;
use std::path::PathBuf;

use flashblox_kv::Salvaged;
use indicatif::HumanBytes;

use crate::failure::Outcome;
use crate::store::StoreArgs;
use crate::terminal::{self, counted};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The new file, which must not exist
    dest: PathBuf,

    /// Also copy values that might have been overwritten or removed
    #[arg(long)]
    include_doubtful: bool,
}

pub(crate) fn run(args: Args) -> Outcome {
    let busy = terminal::spinner("salvaging");
    let Salvaged { keys, bytes, doubtful_keys, dropped_commits, lost, faults, .. } =
        args.store.salvage(&args.dest, args.include_doubtful)?;
    drop(busy);
    let mut out = terminal::stdout();
    faults.iter().try_for_each(|fault| writeln!(out, "fault: {fault}"))?;
    lost.iter().try_for_each(|damage| writeln!(out, "lost: {damage}"))?;
    let ending = if lost.is_empty() && doubtful_keys == 0 && dropped_commits == 0 {
        "; no key was lost"
    } else {
        ""
    };
    writeln!(out, "copied {}, {}{ending}", counted(keys, "key"), HumanBytes(bytes))?;
    if doubtful_keys > 0 {
        let (values, why) =
            (counted(doubtful_keys, "value"), "might have been overwritten or removed");
        match args.include_doubtful {
            true => writeln!(out, "that includes {values} that {why}"),
            false => {
                writeln!(out, "left out {values} that {why}; --include-doubtful copies those too")
            }
        }?;
    }
    Ok(())
}

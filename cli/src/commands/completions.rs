//! `blox completions`

use std::io::Write;

use crate::failure::Outcome;
use crate::terminal;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub(crate) fn run(args: Args, mut command: clap::Command) -> Outcome {
    // The generator panics on a failed write, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, "blox", &mut script);
    Ok(terminal::stdout().write_all(&script)?)
}

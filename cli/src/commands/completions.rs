//! `blox completions`

use std::io::Write;

use clap::CommandFactory;

use crate::failure::Outcome;
use crate::{Cli, terminal};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub(crate) fn run(args: Args) -> Outcome {
    // The generator panics on a failed write, so it gets a buffer.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "blox", &mut script);
    Ok(terminal::stdout().write_all(&script)?)
}

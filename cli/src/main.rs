//! The `blox` command.

mod arguments;
mod bytes;
mod commands;
mod experiment;
mod failure;
mod files;
mod store;
mod terminal;
mod transfer;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

/// A key-value store on virtual SSDs, and experiments on a modelled drive
#[derive(Parser)]
#[command(name = "blox", version, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    let outcome = Cli::parse_from(commands::respell(std::env::args_os())).command.run();
    let flushed = terminal::stdout().flush();
    match outcome.and_then(|()| Ok(flushed?)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

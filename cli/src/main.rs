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

fn main() -> ExitCode {
    let outcome = commands::run(std::env::args_os());
    let flushed = terminal::stdout().flush();
    match outcome.and_then(|()| Ok(flushed?)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

//! The subcommands, one to a file.

mod completions;
mod lifetime;
mod replay;
mod run;
mod uflip;

use crate::failure::Outcome;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Run the uFLIP-OC micro-benchmarks on a modelled drive
    Uflip(uflip::Args),
    /// Run a drive to its death under each wear policy
    Lifetime(Box<lifetime::Args>),
    /// Run tenants on a modelled drive; alone, list the built-in scenarios
    Run(run::Args),
    /// Play a block trace on a conventional SSD, and compare ways of collecting garbage
    Replay(Box<replay::Args>),
    /// Print a completion script for a shell
    Completions(completions::Args),
}

impl Command {
    pub(crate) fn run(self) -> Outcome {
        match self {
            Self::Uflip(args) => uflip::run(args),
            Self::Lifetime(args) => lifetime::run(*args),
            Self::Run(args) => run::run(args),
            Self::Replay(args) => replay::run(*args),
            Self::Completions(args) => completions::run(args),
        }
    }
}

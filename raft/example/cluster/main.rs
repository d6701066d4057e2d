//! The command `cluster`: three members, one member, or a client.

mod ask;
mod run;

use std::error::Error;
use std::io;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use ask::{ClientCommand, ask};
use run::Settings;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

const WARNING: &str = "There is no authentication and no encryption: whoever can reach a member \
                       can read and change everything. Both are yours to add.";

/// A replicated key-value store over TCP.
#[derive(Parser)]
#[command(name = "cluster", after_help = WARNING)]
struct Arguments {
    /// The members that a client tries first
    #[arg(long, global = true, value_delimiter = ',', value_name = "HOST:PORT")]
    #[arg(default_value = "127.0.0.1:7401,127.0.0.1:7402,127.0.0.1:7403")]
    at: Vec<String>,
    /// The keyspace that a client uses
    #[arg(long, global = true, default_value = "default")]
    keyspace: String,
    /// How long a client keeps trying
    #[arg(long, global = true, default_value_t = 15)]
    patience_s: u32,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run members 1 to 3 as three processes, until interrupted
    Up(Settings),
    /// Run one member, for `add-member` or `init` to take into a group
    Member {
        id: u64,
        #[command(flatten)]
        settings: Settings,
        #[arg(long, hide = true)]
        exit_with_stdin: bool,
    },
    #[command(flatten)]
    Client(ClientCommand),
}

fn main() -> ExitCode {
    let Arguments { at, keyspace, patience_s, command } = Arguments::parse();
    let outcome = match command {
        Command::Up(settings) => run::up(&settings),
        Command::Member { id, settings, exit_with_stdin } => {
            if exit_with_stdin {
                std::thread::spawn(|| {
                    let _ = io::copy(&mut io::stdin(), &mut io::sink());
                    std::process::exit(0)
                });
            }
            run::member(id, &settings)
        }
        Command::Client(command) => {
            block_on(ask(at, Duration::from_secs(patience_s.into()), &keyspace, command))
        }
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn block_on(work: impl Future<Output = Result>) -> Result {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

//! The commands that run members.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use flashblox_raft::Options;
use flashblox_raft_example::process::Process;
use flashblox_raft_example::server;

use crate::ask::initialize;
use crate::{Result, WARNING, block_on};

#[derive(Args)]
pub(crate) struct Settings {
    /// Where the stores are kept
    #[arg(long, default_value = "cluster-data")]
    folder: PathBuf,
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1")]
    host: IpAddr,
    /// Member N listens on this port plus N; 0 takes any free port
    #[arg(long, default_value_t = 7400)]
    base_port: u16,
    /// Elections take some ten times this
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..))]
    heartbeat_ms: u32,
    /// How much of the log to keep for members that lag
    #[arg(long, default_value_t = 256 << 10)]
    log_kib: u32,
}

pub(crate) fn member(id: u64, settings: &Settings) -> Result {
    let Settings { folder, host, base_port, heartbeat_ms, log_kib } = settings;
    let heartbeat = Duration::from_millis((*heartbeat_ms).into());
    let mut options = Options::new(folder).heartbeat(heartbeat);
    options.log_bytes = u64::from(*log_kib) << 10;
    let port = match base_port {
        0 => 0,
        _ => u16::try_from(id.saturating_add((*base_port).into()))
            .map_err(|_| format!("there is no port {base_port} + {id}"))?,
    };
    if !host.is_loopback() {
        eprintln!("warning: {host} is not a loopback address. {WARNING}");
    }
    std::fs::create_dir_all(folder).map_err(|error| format!("{}: {error}", folder.display()))?;
    let path = folder.join(format!("member-{id}.blox"));
    match server::run(id, &path, SocketAddr::new(*host, port), options)? {}
}

pub(crate) fn up(Settings { folder, host, base_port, heartbeat_ms, log_kib }: &Settings) -> Result {
    let program = std::env::current_exe()?;
    let flags = [
        format!("--host={host}"),
        format!("--base-port={base_port}"),
        format!("--heartbeat-ms={heartbeat_ms}"),
        format!("--log-kib={log_kib}"),
    ];
    let start = |id| Process::start(&program, id, folder, &flags.each_ref().map(String::as_str));
    let mut members = (1..=3).map(start).collect::<io::Result<Vec<_>>>()?;
    let addresses = Vec::from_iter(members.iter().map(|member| member.address.clone()));
    block_on(initialize(&addresses, Duration::from_secs(60)))?;
    for (id, member) in (1..).zip(&members) {
        println!("member {id} listens on {} as process {}", member.address, member.child.id());
    }
    println!("{WARNING}");
    for member in &mut members {
        // `wait` would close the child's input, which ends it.
        let _input = member.child.stdin.take();
        member.child.wait()?;
    }
    Err("all three members have stopped".into())
}

//! `blox mount`: files and directories on virtual SSDs, served through FUSE.

mod host;
mod tenants;
#[cfg(test)]
mod tests;
mod trace;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use flashblox_kv::{Db, Error};
use flashblox_vlfs::FileSystem;
use flashblox_vlfs::fuse::{self, Mount, MountOptions, Unmounted};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::failure::{Failure, Outcome};
use crate::files::{check_distinct, check_output_path};
use crate::terminal;
use host::{Host, HostArgs};
use tenants::{Tenant, TenantArgs, check_not_hidden};
use trace::Trace;

/// As often as ext4 commits its journal.
const SYNC_INTERVAL: Duration = Duration::from_secs(5);

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    host: HostArgs,

    #[command(flatten)]
    tenants: TenantArgs,

    /// Let other users in, as far as each file's mode does
    #[arg(long)]
    allow_other: bool,

    /// Record the block trace in this file, for `blox replay`
    #[arg(long = "record-trace", value_name = "FILE")]
    trace: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> Outcome {
    let tenants = args.tenants.list(&args.host.path)?;
    if let Some(trace) = &args.trace {
        check_output_path(trace).and_then(|()| check_distinct(trace, &args.host.path))?;
        tenants.iter().try_for_each(|tenant| check_not_hidden(trace, &tenant.directory))?;
    }
    tenants.iter().try_for_each(|tenant| fuse::check(&tenant.directory))?;

    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM].into_iter().chain((!is_under_nohup()).then_some(SIGHUP)) {
        signal_hook::flag::register(signal, is_interrupted.clone())?;
    }
    let host = Host::open(&args.host)?;
    let served = record_and_serve(&args, &host, &tenants, &is_interrupted);
    host.close().and(served)
}

/// Whether `SIGHUP` was ignored when the process began. A handler would undo that.
fn is_under_nohup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = ignored.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    ignored.is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 1)
}

fn record_and_serve(args: &Args, host: &Host, tenants: &[Tenant], stop: &AtomicBool) -> Outcome {
    let trace = args.trace.as_deref().map(Trace::new);
    let served = serve(args, host, tenants, trace.as_ref(), stop);
    served.and(trace.map_or(Ok(()), Trace::finish))
}

fn serve(
    args: &Args,
    host: &Host,
    tenants: &[Tenant],
    trace: Option<&Trace>,
    stop: &AtomicBool,
) -> Outcome {
    // Every tenant is checked before any is mounted.
    let ssds =
        tenants.iter().map(|tenant| host.virtual_ssd(tenant)).collect::<Outcome<Vec<_>>>()?;
    let store = Db::builder().read_only(args.host.read_only).sync_interval(SYNC_INTERVAL);
    let mut mounts = Vec::new();
    for (tenant, ssd) in tenants.iter().zip(ssds) {
        trace.map_or(Ok(()), |trace| trace.record(&ssd))?;
        let files = FileSystem::open_on(ssd, &store).map_err(|error| match error {
            flashblox_vlfs::Error::Store(Error::ReadOnly | Error::NotFound { .. }) => {
                Failure::new(format_args!("the store {:?} holds no file system", tenant.name))
            }
            error => error.into(),
        })?;
        let directory = tenant.directory.clone();
        let options = MountOptions::new()
            .allow_other(args.allow_other)
            .read_only(args.host.read_only)
            .store_file(&args.host.path)
            .on_io_error(move |error| {
                terminal::warn(format_args!("{}: {error}", directory.display()))
            });
        mounts.push((options.mount(&files, &tenant.directory)?, files, &tenant.directory));
    }
    trace.map_or(Ok(()), Trace::create_file)?;
    for tenant in tenants {
        terminal::note(format_args!("serving {:?} on {}", tenant.name, tenant.directory.display()));
    }
    terminal::note("Ctrl-C unmounts");

    let mut outcome = Ok(());
    while !mounts.is_empty() {
        std::thread::sleep(POLL_INTERVAL);
        let ended = mounts.extract_if(.., |(mount, ..)| stop.load(SeqCst) || !mount.is_serving());
        for (mount, files, directory) in ended {
            outcome = outcome.and(unmount(mount, files, directory));
        }
    }
    outcome
}

fn unmount(mount: Mount, files: FileSystem, directory: &Path) -> Outcome {
    if mount.unmount()? == Unmounted::StillInUse {
        let directory = directory.display();
        terminal::warn(format_args!("{directory} was still in use; its programs will get errors"));
    }
    let db = files.db().clone();
    drop(files);
    Ok(db.close()?)
}

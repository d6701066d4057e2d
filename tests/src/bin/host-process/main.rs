//! A store in a process of its own, for tests of what a host does to it:
//! `host-process JOB PATH mapped|plain [ARGUMENT]`. A job that fails says why and exits with 1.

mod forks;
mod full_disk;
mod panics;
mod records;

use std::path::Path;

use flashblox_kv::crash::Outcome;
use flashblox_kv::{Builder, Db};

fn main() -> Outcome {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let [job, path, access, rest @ ..] = &arguments[..] else {
        return Err("usage: host-process JOB PATH mapped|plain [ARGUMENT]".into());
    };
    let builder = Db::builder().write_buffer_bytes(1 << 20).cache_bytes(1 << 20);
    let store = Store { builder: builder.memory_map(access == "mapped"), path: Path::new(path) };
    match (job.as_str(), rest) {
        ("load", [count]) => records::load(&store, count.parse()?),
        ("check", [at_least]) => records::check(&store, at_least.parse()?),
        ("keep-last", [count]) => records::keep_last(&store, count.parse()?),
        ("sync-until-killed", []) => records::sync_until_killed(&store),
        ("checkpoint-until-killed", [folder]) => {
            let db = store.open()?;
            Ok((0..u32::MAX).try_for_each(|n| db.checkpoint(format!("{folder}/{n}")))?)
        }
        ("run-out-of-space", [squeeze, relieve]) => full_disk::run_out(&store, squeeze, relieve),
        ("append-beside-holes", [squeeze]) => {
            full_disk::append_beside_holes(&store, access == "mapped", squeeze)
        }
        ("foreign-bus-error", []) => full_disk::raise_foreign_bus_error(&store),
        ("fork", [count]) => forks::fork_beside_writers(&store, count.parse()?),
        ("hand-over", [how]) => forks::hand_over(&store, how == "drop"),
        ("panic-in", [task]) => panics::panic_in(&store, task),
        _ => Err(format!("no job {job:?} takes {} arguments", rest.len()).into()),
    }
}

struct Store<'a> {
    builder: Builder,
    path: &'a Path,
}

impl Store<'_> {
    fn open(&self) -> flashblox_kv::Result<Db> {
        self.builder.open(self.path)
    }

    /// The addresses at which this process has mapped the file. Only Linux tells.
    fn mapped_addresses(&self) -> Vec<std::ops::Range<usize>> {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
        let path = self.path.canonicalize().unwrap_or_default();
        let addresses = |line: &str| {
            let (start, end) = line.split_once(' ')?.0.split_once('-')?;
            Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
        };
        let is_ours = |line: &&str| line.ends_with(&*path.to_string_lossy());
        maps.lines().filter(is_ours).filter_map(addresses).collect()
    }
}

//! Each release's commands, flags, scenario keys and JSON fields still work.
//!
//! The scripts are in `tests/releases`, whose README gives their form.

#![cfg(test)]

mod fields;
mod script;

use std::fs;
use std::path::{Path, PathBuf};
use std::thread;

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

#[test]
fn every_released_use_of_blox_still_works() {
    let releases = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/releases");
    let folders = entries(&releases).map(|release| release.join("blox"));
    let scripts: Vec<_> = folders.filter(|it| it.is_dir()).flat_map(|it| entries(&it)).collect();
    assert!(!scripts.is_empty(), "{} holds no release", releases.display());
    let breaks: Vec<String> = thread::scope(|scope| {
        let runs: Vec<_> =
            scripts.iter().map(|path| scope.spawn(|| script::breaks(path))).collect();
        runs.into_iter().flat_map(|run| run.join().unwrap()).collect()
    });
    assert!(breaks.is_empty(), "these worked in a release:\n\n{}", breaks.join("\n\n"));
}

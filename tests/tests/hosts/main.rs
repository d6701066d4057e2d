//! The store among real processes and threads. `tests/hosts/run` has the cases that need root.

#![allow(clippy::unwrap_used, reason = "helpers of tests fail by panicking")]

mod processes;
mod stress;

fn scratch() -> (tempfile::TempDir, std::path::PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("test.blox");
    (folder, path)
}

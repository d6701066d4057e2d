//! What a host and its other programs do to a store.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use flashblox_kv::{Db, Error};
use flashblox_tests::ledger;

use crate::scratch;

const STORE_PROCESS: &str = env!("CARGO_BIN_EXE_store-process");
const HOST_PROCESS: &str = env!("CARGO_BIN_EXE_host-process");

#[track_caller]
fn stdout_of_success(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn job(name: &str, path: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(HOST_PROCESS);
    command.arg(name).arg(path).args(arguments);
    command
}

#[track_caller]
fn run_job(name: &str, arguments: &[&str]) -> String {
    let (_folder, path) = scratch();
    stdout_of_success(job(name, &path, arguments).output().unwrap())
}

#[test]
fn in_a_forked_child_every_call_fails_and_nothing_hangs() {
    run_job("fork", &["mapped", "10"]);
    run_job("fork", &["plain", "3"]);
}

#[test]
fn a_forked_child_takes_the_store_over_once_its_parent_has_dropped_it_or_exited() {
    for (access, how) in [("mapped", "drop"), ("mapped", "exit"), ("plain", "exit")] {
        let (_folder, path) = scratch();
        let output = job("hand-over", &path, &[access, how]).output().unwrap();
        assert!(output.stdout == b"taken over\n", "{access}, {how}: {output:?}");
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "it reads the maps from /proc")]
fn under_an_address_limit_a_store_maps_what_fits_and_grows_past_that() {
    let (_folder, path) = scratch();
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -v 262144 && exec "$@""#, "sh", HOST_PROCESS, "load"]);
    let output = shell.arg(&path).args(["mapped", "20000"]).output().unwrap();
    let mapped_bytes: u64 = stdout_of_success(output).trim().parse().unwrap();
    assert!((16 << 20..=64 << 20).contains(&mapped_bytes), "{mapped_bytes}");
    assert!(path.metadata().unwrap().len() > 64 << 20);
}

#[test]
fn a_bus_error_outside_the_store_still_ends_the_process() {
    let (_folder, path) = scratch();
    let output = job("foreign-bus-error", &path, &["mapped"]).output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGBUS), "{output:?}");
}

#[test]
fn writers_and_close_report_the_panic_of_a_background_task() {
    for task in ["blox-flush", "blox-compact"] {
        let report = run_job("panic-in", &["mapped", task]);
        let names_it = |line: &&str| line.contains(task) && line.contains("panicked");
        assert_eq!(report.lines().filter(names_it).count(), 2, "{report}");
    }
}

#[test]
fn a_copy_taken_under_a_writer_is_refused_as_damaged_or_is_a_correct_state() {
    let (folder, path) = scratch();
    let mut writer = Command::new(STORE_PROCESS);
    let writer = writer.arg("write").arg(&path).arg("mapped").stdout(Stdio::piped());
    let mut writer = writer.spawn().unwrap();
    // The writer stops whenever its output is not read, so the copies are taken by another thread.
    let mut commits = BufReader::new(writer.stdout.take().unwrap()).lines();
    commits.nth(2000).unwrap().unwrap();
    let reader = std::thread::spawn(move || commits.count());
    let copies = Vec::from_iter((0..12).map(|number| {
        let copy = folder.path().join(format!("copy-{number}"));
        fs::copy(&path, &copy).map(|_| copy)
    }));
    writer.kill().unwrap();
    writer.wait().unwrap();
    assert!(reader.join().unwrap() > 0);
    for copy in copies {
        match Db::open(copy.unwrap()).and_then(|db| db.verify().map(|_| db)) {
            Ok(db) => [0, 1].into_iter().for_each(|writer| ledger::check(&db, writer).unwrap()),
            Err(error) => assert!(matches!(error, Error::Damaged { .. }), "{error}"),
        }
    }
}

#[test]
fn a_checkpoint_is_never_more_open_than_its_source() {
    let (folder, path) = scratch();
    let db = Db::open(&path).unwrap();
    let allowed_by_umask = path.metadata().unwrap().mode();
    for mode in [0o600, 0o640, 0o666] {
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        let copy = folder.path().join(format!("{mode:o}"));
        db.checkpoint(&copy).unwrap();
        assert_eq!(copy.metadata().unwrap().mode() & 0o7777, mode & allowed_by_umask);
    }
}

#[test]
fn killed_checkpoints_neither_pile_up_nor_stop_the_next() {
    let (folder, path) = scratch();
    stdout_of_success(job("load", &path, &["mapped", "1000"]).output().unwrap());
    let backups = folder.path().join("backups");
    let leftovers = |round: u32| {
        let entries = fs::read_dir(&backups).unwrap().map(|entry| entry.unwrap().path());
        let (leftovers, whole): (Vec<_>, Vec<_>) = entries.partition(|path| path.is_dir());
        whole.iter().for_each(|copy| fs::remove_file(copy).unwrap());
        assert!(leftovers.len() <= 1, "round {round}: {leftovers:?}");
        leftovers
    };
    fs::create_dir(&backups).unwrap();
    let mut kills_that_left_one = 0;
    for round in 0.. {
        let mut command = job("checkpoint-until-killed", &path, &["mapped"]);
        let mut child = command.arg(&backups).spawn().unwrap();
        while !backups.join("0").exists() {
            assert_eq!(child.try_wait().unwrap(), None);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
        child.kill().unwrap();
        child.wait().unwrap();
        kills_that_left_one += leftovers(round).len();
        if kills_that_left_one >= 4 {
            break;
        }
    }
    Db::open(&path).unwrap().checkpoint(backups.join("last")).unwrap();
    assert_eq!(fs::read_dir(&backups).unwrap().count(), 1);
}

//! Real signals and real limits, from outside the process.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output, Stdio};

use flashblox_kv::{Db, Error};
use flashblox_tests::ledger;

use crate::support::scratch;

const STORE_PROCESS: &str = env!("CARGO_BIN_EXE_store-process");
const SIGKILL: i32 = 9;

#[track_caller]
fn stdout_of_success(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_killed_process_loses_nothing_acknowledged_and_locks_others_out_until_then() {
    let (_folder, path) = scratch();
    for (round, lines_before_kill) in [1, 9000, 300, 4000, 50, 12_000].into_iter().enumerate() {
        let mut command = Command::new(STORE_PROCESS);
        command.arg("write").arg(&path).arg(["mapped", "mapped", "plain"][round % 3]);
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut acknowledged = [0; 2];
        for (index, line) in BufReader::new(child.stdout.take().unwrap()).lines().enumerate() {
            let line = line.unwrap();
            let (writer, step) = line.split_once(' ').unwrap();
            acknowledged[writer.parse::<usize>().unwrap()] = step.parse::<u64>().unwrap() + 1;
            if index + 1 == lines_before_kill {
                let second_opener = Db::open(&path);
                child.kill().unwrap();
                assert!(matches!(second_opener, Err(Error::Locked { .. })));
            }
        }
        assert_eq!(child.wait().unwrap().signal(), Some(SIGKILL));

        // A read-only open leaves the recovery to the next child.
        let db = Db::builder().read_only(round % 2 == 0).open(&path).unwrap();
        db.verify().unwrap();
        for writer in [0, 1] {
            assert!(ledger::steps(&db, writer).unwrap() >= acknowledged[usize::from(writer)]);
            ledger::check(&db, writer).unwrap();
        }
    }
}

#[test]
fn a_file_size_limit_is_an_error_and_never_a_signal() {
    for access in ["mapped", "plain"] {
        let (_folder, path) = scratch();
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"ulimit -f 49152 && exec "$@""#, "sh", STORE_PROCESS, "fill"]);
        let report = stdout_of_success(shell.arg(&path).arg(access).output().unwrap());
        assert!(report.contains("out of space") && report.contains("no file past"), "{report}");
        Db::open(&path).unwrap().verify().unwrap();
    }
}

#[test]
fn writers_that_outrun_the_background_work_keep_memory_bounded() {
    let (_folder, path) = scratch();
    let output = Command::new(STORE_PROCESS).arg("flood").arg(&path).arg("mapped").output();
    let peak_bytes: u64 = stdout_of_success(output.unwrap()).trim().parse().unwrap();
    // It writes 43 MB through a write buffer and a cache of 1 MiB each.
    assert!(peak_bytes < 10 << 20, "the heap reached {peak_bytes} bytes");
}

#[test]
fn an_ingest_keeps_memory_bounded_however_its_keyspaces_alternate() {
    let (_folder, path) = scratch();
    let output = Command::new(STORE_PROCESS).arg("ingest").arg(&path).arg("mapped").output();
    let peak_bytes: u64 = stdout_of_success(output.unwrap()).trim().parse().unwrap();
    // It writes 22 MB.
    assert!(peak_bytes < 10 << 20, "the heap reached {peak_bytes} bytes");
}

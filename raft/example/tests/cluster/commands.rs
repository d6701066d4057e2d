//! The program, as its manual uses it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};

use flashblox_raft::openraft::Vote;
use flashblox_raft::openraft::raft::VoteRequest;
use flashblox_raft_example::process::Process;
use flashblox_raft_example::wire::{Connection, MAX_MESSAGE_BYTES, Reply, Request};

use crate::group::{PATIENCE, PROGRAM};

#[test]
fn three_members_start_by_one_command_and_serve_the_client() {
    let folder = tempfile::tempdir().unwrap();
    let mut up = Command::new(PROGRAM);
    up.args(["up", "--base-port", "0", "--heartbeat-ms", "300"])
        .current_dir(&folder)
        .stdout(Stdio::piped());
    let mut up = Process { address: String::new(), child: up.spawn().unwrap() };
    let lines = BufReader::new(up.child.stdout.as_mut().unwrap()).lines().take(4);
    let lines = Vec::from_iter(lines.map(Result::unwrap));
    assert!(lines[3].contains("no authentication and no encryption"));
    let addresses = Vec::from_iter(lines[..3].iter().map(|line| line.split(' ').nth(4).unwrap()));
    assert!(addresses.iter().all(|address| address.starts_with("127.0.0.1:")), "{addresses:?}");

    let run = |line: &str| {
        let flags = ["--at", &addresses.join(","), "--patience-s", &PATIENCE.as_secs().to_string()];
        let output = Command::new(PROGRAM).args(flags).args(line.split(' ')).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        if output.status.success() { Ok(text) } else { Err(text) }
    };
    run("put colour red").unwrap();
    assert_eq!(run("swap colour green blue").unwrap_err(), "error: \"colour\" is not \"green\"\n");
    run("swap colour red blue").unwrap();
    assert_eq!(run("get colour").unwrap(), "blue\n");
    assert!(run("get colour --keyspace other").is_err());

    // A member hangs up on a message that is too long or is nonsense, and goes on.
    let too_long = (MAX_MESSAGE_BYTES as u32 + 1).to_be_bytes();
    for message in [&too_long[..], b"\0\0\0\x03abc"] {
        let mut stream = TcpStream::connect(addresses[0]).unwrap();
        stream.write_all(message).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }

    let elsewhere = tempfile::tempdir().unwrap();
    let stranger =
        Process::start(Path::new(PROGRAM), 1, elsewhere.path(), &["--base-port", "0"]).unwrap();
    let init = |at: &str| Command::new(PROGRAM).args(["init", "--at", at]).output().unwrap();
    assert!(
        String::from_utf8(init(addresses[1]).stderr).unwrap().contains("is member 2, not member 1")
    );
    assert!(init(&stranger.address).status.success());

    let fourth =
        Process::start(Path::new(PROGRAM), 4, folder.path(), &["--base-port", "0"]).unwrap();
    assert!(run(&format!("add-member 5 {}", fourth.address)).unwrap_err().contains("is member 4"));
    assert!(run(&format!("add-member 1 {}", stranger.address)).unwrap_err().contains("in a group"));
    run(&format!("add-member 4 {}", fourth.address)).unwrap();
    let listed = format!("member 4 at {}: ", fourth.address);
    assert!(run("status").unwrap().contains(&listed));
    run("remove-member 4").unwrap();
    assert!(!run("status").unwrap().contains(&listed));
    assert!(run("status --stale").unwrap().contains("member 1 at"));
    run("remove colour").unwrap();
    assert_eq!(run("get colour").unwrap_err(), "error: \"colour\" has no value\n");
}

#[tokio::test]
async fn a_member_does_not_vote_in_the_name_of_another() {
    let folder = tempfile::tempdir().unwrap();
    let member =
        Process::start(Path::new(PROGRAM), 4, folder.path(), &["--base-port", "0"]).unwrap();
    let mut connection = Connection::open(&member.address).await.unwrap();
    let request = |id| Request::Vote(id, VoteRequest::new(Vote::new(1, 2), None));
    assert!(matches!(connection.call(&request(3)).await.unwrap(), Reply::Refused(_)));
    assert!(matches!(connection.call(&request(4)).await.unwrap(), Reply::Vote(Ok(_))));
}

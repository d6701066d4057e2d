use std::io::Read;
use std::process::Stdio;

use super::*;

#[test]
fn a_key_is_put_read_and_deleted() {
    let folder = Folder::new();
    assert_eq!(folder.succeeds("put db balance -5"), "");
    assert_eq!(folder.succeeds("get db balance"), "-5\n");
    assert_eq!(folder.succeeds("delete db balance"), "");
    folder.fails(1, "get db balance", "key not found: balance");
    folder.fails(1, "delete db balance", "key not found: balance");
}

#[test]
fn keyspaces_are_separate_and_only_put_makes_one() {
    let folder = Folder::new();
    folder.succeeds("put db k logged --keyspace logs");
    folder.fails(1, "get db k", "key not found");
    assert_eq!(folder.succeeds("scan db --keyspace logs"), "k\tlogged\n");
    for command in ["delete db k", "get db k", "scan db", "export db"] {
        folder.fails(1, &format!("{command} --keyspace log"), "has no keyspace \"log\"");
    }
}

#[test]
fn any_bytes_go_in_and_come_out() {
    let folder = Folder::new();
    folder.succeeds("put db --hex 0x00FF 610962c3a95c0a");
    assert_eq!(folder.succeeds("scan db"), "\\x00\\xff\ta\\tbé\\\\\\n\n");
    assert_eq!(folder.succeeds("scan db --hex --prefix 00"), "00ff\t610962c3a95c0a\n");
    assert_eq!(folder.succeeds("get db --hex 00ff"), "610962c3a95c0a\n");

    let contents: Vec<u8> = (0..=255).cycle().take(100_000).collect();
    folder.write("file", &contents);
    folder.succeeds("put db blob --value-file file");
    assert!(folder.command("get db blob --raw").output().unwrap().stdout == contents);
}

#[test]
fn what_a_scan_prints_can_be_typed_and_hexadecimal_can_be_for_one_side() {
    let folder = Folder::new();
    folder.succeeds("put db --key-hex 6100095cff text");
    let printed = folder.succeeds("scan db --keys-only");
    assert_eq!(printed, "a\\x00\\t\\\\\\xff\n");
    folder.fails(1, &format!("get db {printed}"), "add --escaped");
    assert_eq!(folder.succeeds(&format!("get db --escaped {printed}")), "text\n");
    assert_eq!(folder.succeeds(&format!("get db --escaped --value-hex {printed}")), "74657874\n");
    assert_eq!(folder.succeeds(r"scan db --escaped --keys-only --prefix a\x00"), printed);
    assert_eq!(folder.succeeds("scan db --key-hex --from 61"), "6100095cff\ttext\n");
    assert_eq!(folder.succeeds("scan db --value-hex"), printed.replace('\n', "\t74657874\n"));
    folder.fails(2, r"get db --escaped a\q", "KEY has a bad escape at byte 2");
    folder.succeeds(&format!("delete db --escaped {printed}"));
}

#[test]
fn a_scan_takes_bounds_a_direction_and_a_limit() {
    let folder = Folder::new();
    for key in ["b2", "a", "c", "b1"] {
        folder.succeeds(&format!("put db {key} v"));
    }
    for (options, expected) in [
        ("--prefix b", "b1\nb2\n"),
        ("--from b2", "b2\nc\n"),
        ("--from a --to c --reverse --limit 2", "b2\nb1\n"),
        ("--from c --to a", ""),
    ] {
        assert_eq!(folder.succeeds(&format!("scan db --keys-only {options}")), expected);
    }
}

#[test]
fn wrong_usage_exits_with_2_and_makes_no_store() {
    let folder = Folder::new();
    folder.fails(2, "put db key", "<VALUE>");
    folder.fails(2, "put db --hex 0g 00", "KEY is not hexadecimal");
    folder.fails(2, "put db key value --ttl-s -1", "must be a number above 0");
    folder.fails(2, "put db key value --keyspace=", "--keyspace");
    folder.fails(2, "frobnicate", "unrecognized subcommand");
    assert!(!folder.path("db").exists());
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let folder = Folder::new();
    folder.write("file", vec![b'x'; 2 << 20]);
    folder.succeeds("put db k --value-file file");
    for arguments in ["scan db", "export db", "get db k"] {
        let mut command = folder.command(arguments);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()), "{arguments}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn output_that_cannot_be_written_is_a_failure() {
    let folder = Folder::new();
    folder.succeeds("put db k v");
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let output = folder.command("export db").stdout(full).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(output.stderr.starts_with(b"error: cannot write to standard output"));
}

#[test]
fn completions_cover_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(Folder::new().succeeds(&format!("completions {shell}")).contains("checkpoint"));
    }
}

use flashblox_kv::Db;
use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};

use super::*;

const NEED_A_STORE: [&str; 8] = [
    "get db k",
    "delete db k",
    "scan db",
    "export db",
    "info db",
    "verify db",
    "compact db",
    "checkpoint db copy",
];

#[test]
fn commands_that_need_a_store_never_make_one() {
    let folder = Folder::new();
    for arguments in NEED_A_STORE {
        folder.fails(1, arguments, "db does not exist");
    }
    assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 0);
}

#[test]
fn a_file_that_is_no_store_is_refused_and_left_alone() {
    let folder = Folder::new();
    folder.write("db", "my notes");
    for arguments in NEED_A_STORE.into_iter().chain(["put db k v", "ycsb load -P a --db db"]) {
        folder.fails(1, arguments, "db is not a flashblox store");
    }
    assert_eq!(fs::read(folder.path("db")).unwrap(), b"my notes");
}

#[test]
fn reading_changes_no_byte_and_a_checkpoint_is_a_copy() {
    let folder = Folder::new();
    folder.succeeds("put db k v");
    folder.succeeds("put db k logged --keyspace logs");
    let before = fs::read(folder.path("db")).unwrap();
    for arguments in ["get db k", "scan db", "info db", "checkpoint db copy"] {
        folder.succeeds(arguments);
    }
    assert_eq!(folder.succeeds("verify db"), "ok: 2 keys, 9 B\n");
    assert_eq!(folder.succeeds("export copy"), folder.succeeds("export db"));
    folder.fails(1, "checkpoint copy db", "already exists");
    assert!(fs::read(folder.path("db")).unwrap() == before);
}

#[test]
fn every_store_command_works_without_the_map() {
    let folder = Folder::new();
    folder.write("records", r#"{"key":"a","value":"b"}"#);
    let making = ["put db k v", "import db records", "ycsb load -P a -p recordcount=9 --db db"];
    for arguments in making.into_iter().chain(NEED_A_STORE) {
        folder.run(0, &format!("{arguments} --no-mmap"));
    }
    assert_eq!(folder.succeeds("get copy a"), "b\n");
}

#[test]
fn a_checkpoint_of_a_private_store_is_private() {
    use std::os::unix::fs::PermissionsExt;
    let folder = Folder::new();
    folder.succeeds("put db k v");
    fs::set_permissions(folder.path("db"), fs::Permissions::from_mode(0o600)).unwrap();
    folder.succeeds("checkpoint db copy");
    assert_eq!(folder.path("copy").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_store_in_use_is_read_but_not_changed() {
    let folder = Folder::new();
    let open = Db::open(folder.path("db")).unwrap();
    open.insert("k", "running").unwrap();
    folder.fails(1, "put db k v", "db is in use by another handle or process. Stop the program");
    for arguments in ["get db k", "scan db", "export db"] {
        assert!(folder.succeeds(arguments).contains("running"));
    }
    assert_eq!(folder.json("info db --json")["keyspaces"][0]["keys"], 1);
    assert_eq!(folder.succeeds("verify db"), "ok: 1 key, 8 B\n");
    folder.succeeds("checkpoint db copy");
    assert_eq!(folder.succeeds("get copy k"), "running\n");

    drop(open);
    let release_1 = fs::File::open(folder.path("db")).unwrap();
    release_1.lock().unwrap();
    folder.fails(1, "get db k", "cannot be followed");
}

#[test]
fn damage_is_named_and_can_be_salvaged_or_healed() {
    let folder = Folder::new();
    folder.succeeds("put db sound value");
    folder.succeeds(&format!("put db k {}", "needle".repeat(500)));
    let mut bytes = fs::read(folder.path("db")).unwrap();
    let at = bytes.windows(6).position(|window| window == b"needle").unwrap();
    bytes[at] ^= 1;
    folder.write("db", bytes);
    for arguments in ["verify db", "get db k", "export db", "checkpoint db copy"] {
        folder.fails(1, arguments, "error: damage in ");
        folder.fails(1, arguments, "blox salvage");
    }
    folder.fails(1, "verify db", r#"keyspace "default", key "k": a value fails its checksum"#);

    let report = folder.succeeds("salvage db copy");
    assert!(report.starts_with(r#"lost: keyspace "default", key "k": "#), "{report}");
    assert!(report.ends_with("\ncopied 1 key, 10 B\n"), "{report}");
    assert_eq!(folder.succeeds("scan copy"), "sound\tvalue\n");
    folder.fails(1, "salvage db copy", "cannot salvage to copy");

    folder.succeeds("delete db k");
    assert_eq!(folder.succeeds("verify db"), "ok: 1 key, 10 B\n");
}

#[test]
fn info_counts_keys_and_shows_what_compact_gives_back() {
    let folder = Folder::new();
    let info = || folder.json("info db --json");
    folder.write("file", vec![1; 10 << 10]);
    folder.succeeds("put db big --value-file file");
    folder.succeeds("put db k v --keyspace logs");
    folder.succeeds("delete db big");
    let before = info();
    let logs = serde_json::json!({"name": "logs", "keys": 1, "compression": "none"});
    assert_eq!((&before["keyspaces"][0]["keys"], &before["keyspaces"][1]), (&0.into(), &logs));

    folder.succeeds("compact db");
    let after = info();
    assert!(after["used_bytes"].as_u64() <= before["used_bytes"].as_u64(), "{before} {after}");
    assert!(before["dead_bytes"].as_u64() > Some(0), "{before}");
    assert_eq!(after["dead_bytes"], 0);
    assert!(folder.succeeds("info db").ends_with(" 1  none         logs\n"));
}

#[test]
fn a_store_is_chosen_among_several_in_one_file() {
    let folder = Folder::new();
    let device = Device::open(folder.path("db")).unwrap();
    for name in ["alice", "bob"] {
        let ssd =
            device.alloc_virtual_ssd(name, VirtualSsdSpec::new(Isolation::Unisolated)).unwrap();
        Db::builder().open_on(ssd).unwrap().insert("owner", name).unwrap();
    }
    drop(device);
    folder.fails(1, "get db owner", r#"it has ["alice", "bob"]"#);
    folder.succeeds("put db k v --virtual-ssd bob");
    assert_eq!(folder.succeeds("scan db --virtual-ssd bob"), "k\tv\nowner\tbob\n");

    folder.succeeds("put db k v");
    assert!(folder.run(0, "verify db").1.contains(r#"leaves out ["alice", "bob"]"#));
}

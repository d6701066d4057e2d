use super::*;

/// In the order that `export` writes.
const EXPORT: &str = r#"{"keyspace":"default","key":"","value":""}
{"keyspace":"default","key":"größe","value":"two\nlines \"🙂\""}
{"keyspace":"default","key_hex":"ff00","value_hex":"01","expiry_unix_ms":99999999999999}
{"keyspace":"empty","compression":"none"}
{"keyspace":"logs","compression":"lz4"}
{"keyspace":"logs","key":"1","value":"started"}
"#;

/// As printed by the `ldb` of RocksDB 7.8.3.
const DUMP: &str = "0x ==> 0x01\n0x00FF ==> 0x\n0x61 ==> 0x62\nKeys in range: 3\n";

#[test]
fn an_export_comes_back_the_same_however_it_was_saved() {
    let windows = format!("\u{feff}{}", EXPORT.replace('\n', "\r\n"));
    for saved in [
        EXPORT.into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
        EXPORT.replace('\n', " \r\r").trim_end().into(),
    ] {
        let folder = Folder::new();
        folder.write("file", saved);
        assert_eq!(folder.succeeds("import db file"), "imported 4 records\n");
        assert_eq!(folder.succeeds("export db"), EXPORT);
    }
}

#[test]
fn a_rocksdb_dump_is_read_from_standard_input() {
    let folder = Folder::new();
    folder.write("dump", DUMP);
    let dump = fs::File::open(folder.path("dump")).unwrap();
    let output = folder.command("import db - --keyspace old").stdin(dump).output().unwrap();
    assert_eq!((output.stdout, output.stderr), (b"imported 3 records\n".into(), Vec::new()));
    assert_eq!(folder.succeeds("scan db --hex --keyspace old"), "\t01\n00ff\t\n61\t62\n");

    folder.write("dump", DUMP.split("Keys").next().unwrap());
    assert!(folder.run(0, "import db dump").1.contains("may have been cut short"));
}

#[test]
fn a_bad_line_is_numbered_and_the_records_before_it_stay() {
    let long_key = format!(r#"{{"key":"{}","value":""}}"#, "k".repeat(65_536));
    for bad in
        [br#"{"key":"b"}"#, b"{\"key\":\"\xe9\",\"value\":\"\"}".as_slice(), long_key.as_bytes()]
    {
        let folder = Folder::new();
        folder.write(
            "file",
            [b"{\"key\":\"a\",\"value\":\"1\"}\n\n", bad, b"\n", DUMP.as_bytes()].concat(),
        );
        let (_, message) = folder.run(1, "import db file");
        assert!(message.starts_with("error: file: line 3: "), "{message}");
        assert!(message.ends_with("(imported 1 record before it)\n"), "{message}");
        assert_eq!(folder.succeeds("scan db"), "a\t1\n");
    }
}

#[test]
fn sorted_stretches_keep_the_last_duplicate_and_all_before_a_bad_line() {
    let folder = Folder::new();
    let lines = |keys: std::ops::Range<u32>, letter: &str| {
        let value = letter.repeat(100);
        String::from_iter(
            keys.map(|key| format!("{{\"key\":\"{key:05}\",\"value\":\"{value}\"}}\n")),
        )
    };
    let stretches = [lines(0..15_000, "a"), lines(7..9, "b"), lines(8..12_000, "c")].concat();
    folder.write("file", stretches + "bad\n");
    folder.fails(1, "import db file", "(imported 26994 records before it)");
    let expected =
        [lines(0..7, "a"), lines(7..8, "b"), lines(8..12_000, "c"), lines(12_000..15_000, "a")];
    assert!(
        folder.succeeds("export db").replace(r#""keyspace":"default","#, "") == expected.concat()
    );
}

#[test]
fn the_wrong_file_makes_no_store() {
    let folder = Folder::new();
    folder.fails(1, "import db absent", "cannot read absent");
    folder.write("file", "key,value\n");
    folder.fails(1, "import db file", "line 1: expected a record");
    assert!(!folder.path("db").exists());
}

#[test]
fn an_empty_file_imports_with_a_warning() {
    let folder = Folder::new();
    folder.write("file", "");
    assert_eq!(folder.run(0, "import db file").1, "warning: file holds no records\n");
}

#[test]
fn one_keyspace_can_be_renamed_but_two_are_not_merged() {
    let folder = Folder::new();
    folder.write("all", EXPORT);
    folder.succeeds("import db all");
    folder.write("logs", folder.succeeds("export db --keyspace logs --hex"));
    folder.succeeds("import copy logs --keyspace journal");
    assert_eq!(folder.succeeds("get copy 1 --keyspace journal"), "started\n");
    folder.fails(1, "import copy all --keyspace one", "line 4: --keyspace would merge");
}

#[test]
fn expiry_is_carried_both_ways() {
    let folder = Folder::new();
    folder.succeeds("put db k v --ttl-s 1000");
    assert!(folder.succeeds("export db").contains(r#""value":"v","expiry_unix_ms":"#));
    folder.write("file", r#"{"key":"k","value":"old","expiry_unix_ms":1000}"#);
    assert_eq!(folder.run(0, "import db file").1, "warning: 1 record had already expired\n");
    assert_eq!(folder.succeeds("export db"), "");
}

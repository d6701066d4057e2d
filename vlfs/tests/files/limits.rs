//! A full store, damage, bad arguments and the stored layout.

use flashblox_kv::Db;
use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_vlfs::{Error, FileSystem, KEYSPACE, Kind, MAX_FILE_BYTES, New, Node};

use crate::{errno, in_memory, pattern};

const QUOTA_BYTES: u64 = 24 << 20;

fn with_quota() -> FileSystem {
    let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(QUOTA_BYTES);
    let ssd = Device::image_in_memory().open().unwrap().alloc_virtual_ssd("small", spec).unwrap();
    FileSystem::open_on(ssd, &Db::builder()).unwrap()
}

/// Makes files of `bytes` each until the store is full, and says how many are whole.
fn fill(directory: &Node, bytes: usize) -> usize {
    let make =
        |n: usize| directory.create(n.to_string(), New::file())?.write_at(0, &pattern(1, bytes));
    let (whole, error) = (0..).find_map(|n| Some((n, make(n).err()?))).unwrap();
    assert_eq!(error.errno(), libc::ENOSPC, "{error}");
    whole
}

#[test]
fn a_full_quota_is_enospc_and_removing_files_makes_room() {
    for bytes in [3000, 300_000] {
        let files = with_quota();
        let (root, promised) = (files.root(), files.space().available_bytes.unwrap());
        let whole = fill(&root, bytes);
        let space = files.space();
        assert!((whole * bytes) as u64 > promised * 3 / 4, "{whole} of {bytes}, {promised}");
        assert!(space.available_bytes.unwrap() < QUOTA_BYTES / 10, "{space:?}");
        assert_eq!(root.lookup("0").unwrap().read_at(0, bytes).unwrap(), pattern(1, bytes));

        root.lookup("0").unwrap().set_len(1).unwrap();
        let names = Vec::from_iter(root.entries().unwrap().map(|entry| entry.unwrap().name));
        for name in names {
            let _open = root.lookup(&name).unwrap();
            root.unlink(&name).unwrap();
        }
        assert!(fill(&root, bytes) > whole * 3 / 4);
        files.verify().unwrap();
    }
}

#[test]
fn a_full_quota_allows_cuts_that_free_nothing_and_they_leave_room_for_removals() {
    let files = with_quota();
    let root = files.root();
    let [empty, large] = ["empty", "large"].map(|name| root.create(name, New::file()).unwrap());
    for bytes in [1 << 20, 4096] {
        while large.write_at(large.metadata().unwrap().size, &vec![1; bytes]).is_ok() {}
    }
    fill(&root, 0);
    for _ in 0..20 {
        empty.set_len(0).unwrap();
        empty.punch_hole(0..1).unwrap();
    }
    // Each rewrites a chunk, and together they write more than the store keeps for removals.
    for index in 0..1500 {
        large.punch_hole(index * 4096..index * 4096 + 1).unwrap();
    }
    root.unlink("large").unwrap();
    drop(large);
    empty.write_at(0, &vec![1; 1 << 20]).unwrap();
}

#[test]
fn damage_is_eio_for_its_chunk_alone_and_overwriting_heals_it() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("files.blox");
    let open = || FileSystem::open(Db::open(&path).unwrap()).unwrap();
    let files = open();
    let file = files.root().create("file", New::file()).unwrap();
    file.write_at(0, &pattern(1, 40_000)).unwrap();
    file.write_at(5000, b"the needle").unwrap();
    files.db().compact().unwrap();
    drop((files, file));

    let mut image = std::fs::read(&path).unwrap();
    while let Some(at) = image.windows(10).position(|bytes| bytes == b"the needle") {
        image[at] ^= 1;
    }
    std::fs::write(&path, image).unwrap();

    let file = open().find("file").unwrap();
    assert_eq!(errno(file.read_at(4096, 10)), libc::EIO);
    assert_eq!(errno(file.read_at(0, 40_000)), libc::EIO);
    assert_eq!(errno(file.write_at(4097, b"a part")), libc::EIO);
    assert_eq!(file.read_at(8192, 40_000).unwrap(), pattern(1, 40_000)[8192..]);
    file.write_at(4096, &pattern(1, 8192)[4096..]).unwrap();
    assert_eq!(file.read_at(0, 40_000).unwrap(), pattern(1, 40_000));
}

#[test]
fn bad_arguments_are_refused() {
    let root = in_memory().root();
    let file = root.create("n".repeat(255), New::file()).unwrap();
    assert_eq!(errno(root.create("n".repeat(256), New::file())), libc::ENAMETOOLONG);
    for name in [".", "..", "a/b", "a\0b"] {
        assert_eq!(errno(root.create(name, New::file())), libc::EINVAL);
    }
    assert_eq!(errno(root.create("link", New::symlink("t".repeat(4096)))), libc::ENAMETOOLONG);
    assert_eq!(errno(root.create("link", New::special(Kind::Symlink, 0))), libc::ENOENT);
    assert_eq!(errno(root.write_at(0, b"x")), libc::EISDIR);
    assert_eq!(errno(file.entries()), libc::ENOTDIR);
    assert_eq!(errno(in_memory().root().link("other", &file)), libc::EXDEV);
    for offset in [MAX_FILE_BYTES, u64::MAX] {
        assert_eq!(errno(file.write_at(offset, b"x")), libc::EFBIG);
    }
    file.write_at(MAX_FILE_BYTES - 1, b"x").unwrap();
    assert_eq!(file.read_at(MAX_FILE_BYTES - 2, usize::MAX).unwrap(), b"\0x");
    assert_eq!(errno(file.read_at(0, usize::MAX)), libc::ENOMEM);
    file.punch_hole(1..u64::MAX).unwrap();
    assert_eq!(file.metadata().unwrap().chunks, 0);
}

/// A root with one file, spelled out from `docs/format.md`. It must never change.
fn layout_1() -> Db {
    let inode = |kind: u8, links: u32, numbers: [u64; 4]| {
        let time = [&1_000_i64.to_le_bytes()[..], &5_u32.to_le_bytes()].concat();
        let (words, numbers) =
            ([7, 8, links, 0].map(u32::to_le_bytes), numbers.map(u64::to_le_bytes));
        [&[kind, 0xed, 1], words.as_flattened(), numbers.as_flattened(), &time.repeat(3)].concat()
    };
    let records: [(&[u8], &[u8]); 6] = [
        (b"s", b"vLFS\x01\0\0\0\x03\0\0\0\0\0\0\0"),
        (b"i\0\0\0\0\0\0\0\x01", &inode(1, 2, [1, 0, 1, 9])),
        (b"i\0\0\0\0\0\0\0\x02", &inode(0, 1, [4100, 1, 0, 0])),
        (b"n\0\0\0\0\0\0\0\x01file", b"\x02\0\0\0\0\0\0\0\0\x09\0\0\0\0\0\0\0"),
        (b"l\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x09", b"\x02\0\0\0\0\0\0\0\0file"),
        (b"c\0\0\0\0\0\0\0\x02\0\0\0\0\0\0\0\x01", b"hi"),
    ];
    let db = Db::in_memory().unwrap();
    for (key, value) in records {
        db.keyspace(KEYSPACE).unwrap().insert(key, value).unwrap();
    }
    db
}

#[test]
fn the_first_layout_opens_and_a_later_one_is_refused() {
    let db = layout_1();
    let files = FileSystem::open(db.clone()).unwrap();
    files.verify().unwrap();
    let file = files.find("file").unwrap();
    assert_eq!(file.read_at(4095, 100).unwrap(), b"\0hi\0\0");
    let it = file.metadata().unwrap();
    assert_eq!((it.mode, it.uid, it.gid), (0o755, 7, 8));
    assert_eq!(it.modified, std::time::UNIX_EPOCH + std::time::Duration::new(1000, 5));

    db.keyspace(KEYSPACE).unwrap().insert("s", b"vLFS\x02\0\0\0").unwrap();
    assert!(matches!(FileSystem::open(db), Err(Error::NewerFormat { found: 2, .. })));
}

#[test]
fn a_lost_or_cut_record_is_found() {
    let keys = Vec::from_iter(layout_1().keyspace(KEYSPACE).unwrap().iter().keys().flatten());
    assert_eq!(keys.len(), 6);
    for (key, is_lost) in keys.iter().flat_map(|key| [(key, true), (key, false)]) {
        let db = layout_1();
        let keyspace = db.keyspace(KEYSPACE).unwrap();
        match is_lost || key[0] == b'c' {
            true => keyspace.remove(key).unwrap(),
            false => keyspace.insert(key, b"\x01").unwrap(),
        }
        let outcome = FileSystem::open(db).and_then(|files| files.verify());
        assert!(matches!(outcome, Err(Error::Malformed { .. })), "{key:?}: {outcome:?}");
    }
}

#[test]
fn a_listed_entry_with_an_impossible_name_or_position_is_eio() {
    let too_long = [b'n'; 256];
    for (position, name) in [(u64::MAX - 1, &b"far"[..]), (1, b""), (1, b"../up"), (1, &too_long)] {
        let db = layout_1();
        let key = [&b"l\0\0\0\0\0\0\0\x01"[..], &position.to_be_bytes()].concat();
        let value = [&b"\x02\0\0\0\0\0\0\0\0"[..], name].concat();
        db.keyspace(KEYSPACE).unwrap().insert(key, value).unwrap();
        let entries = FileSystem::open(db).unwrap().root().entries().unwrap();
        assert_eq!(errno(entries.collect::<Result<Vec<_>, _>>()), libc::EIO);
    }
}

#[test]
fn a_wrong_orphan_mark_does_not_delete_a_file_that_has_a_name() {
    let db = layout_1();
    db.keyspace(KEYSPACE).unwrap().insert(b"o\0\0\0\0\0\0\0\x02", b"").unwrap();
    let files = FileSystem::open(db).unwrap();
    assert_eq!(files.find("file").unwrap().read_at(4096, 2).unwrap(), b"hi");
    files.verify().unwrap();
}

#[cfg(all(feature = "fuse", target_os = "linux"))]
#[test]
fn a_simulated_store_cannot_be_mounted() {
    use flashblox_kv::flashblox::{Runtime, SimulatedFile};

    let folder = tempfile::tempdir().unwrap();
    let refusal = Runtime::simulate(|runtime| {
        let device = Device::simulated_image(&runtime, &SimulatedFile::new(0)).open().unwrap();
        let ssd = device.alloc_virtual_ssd("files", VirtualSsdSpec::new(Isolation::Unisolated));
        let files = FileSystem::open_on(ssd.unwrap(), &Db::builder()).unwrap();
        let options = flashblox_vlfs::fuse::MountOptions::new();
        options.mount(&files, folder.path().join("absent")).unwrap_err().to_string()
    });
    assert!(refusal.unwrap().contains("the store is in a simulation"));
}

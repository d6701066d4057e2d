//! What the comparison with the host does not reach.

use std::time::{Duration, SystemTime};

use flashblox_kv::Db;
use flashblox_kv::flashblox::{
    Device, Drive, DriveConfig, Isolation, Medium, Runtime, VirtualSsdSpec,
};
use flashblox_vlfs::{FileSystem, KEYSPACE, Kind, MetadataChanges, New, Rename};

use crate::{errno, in_memory, pattern};

#[test]
fn attributes_and_special_files_outlast_a_reopening() {
    let folder = tempfile::tempdir().unwrap();
    let open = || FileSystem::open(Db::open(folder.path().join("files.blox")).unwrap()).unwrap();
    let long_ago = SystemTime::UNIX_EPOCH - Duration::new(5, 7);
    let far_ahead = SystemTime::UNIX_EPOCH + Duration::new(1 << 40, 999_999_999);
    let before = {
        let root = open().root();
        let shared = root.create("shared", New::directory().mode(0o2775).owner(1, 2)).unwrap();
        shared.create("inner", New::directory().owner(3, 4)).unwrap();
        let tty = shared.create("tty", New::special(Kind::CharacterDevice, 0x501)).unwrap();
        tty.change(
            MetadataChanges::new().uid(7).mode(0o4711).accessed(long_ago).modified(far_ahead),
        )
        .unwrap()
    };
    let files = open();
    let tty = files.find("shared/inner/../tty").unwrap().metadata().unwrap();
    assert_eq!(tty, before);
    assert_eq!((tty.uid, tty.gid, tty.mode, tty.device), (7, 2, 0o4711, 0x501));
    assert_eq!((tty.accessed, tty.modified), (long_ago, far_ahead));
    let inner = files.find("shared/inner").unwrap().metadata().unwrap();
    assert_eq!((inner.uid, inner.gid, inner.mode), (3, 2, 0o2755));
}

#[test]
fn paths_follow_links_but_not_for_ever() {
    let files = in_memory();
    let inner = files.root().create("inner", New::directory()).unwrap();
    let file = inner.create("file", New::file()).unwrap();
    for (name, target) in [("near", "file"), ("far", "/inner/near"), ("up", ".."), ("loop", "loop")]
    {
        inner.create(name, New::symlink(target)).unwrap();
    }
    assert_eq!(files.find("inner/up/inner/far").unwrap().inode(), file.inode());
    assert_eq!(errno(files.find("inner/loop")), libc::ELOOP);
}

#[test]
fn an_unlinked_file_lives_until_its_last_handle_is_dropped() {
    let files = in_memory();
    let keys = || files.db().keyspace(KEYSPACE).unwrap().len().unwrap();
    let (root, keys_when_empty) = (files.root(), keys());
    let file = root.create("file", New::file()).unwrap();
    let second = root.lookup("file").unwrap();
    root.unlink("file").unwrap();
    file.write_at(0, &pattern(1, 100_000)).unwrap();
    drop(file);
    assert_eq!(second.read_at(0, 1 << 20).unwrap(), pattern(1, 100_000));
    assert_eq!(errno(root.link("again", &second)), libc::ENOENT);
    drop(second);
    assert_eq!(keys(), keys_when_empty);

    let directory = root.create("directory", New::directory()).unwrap();
    root.remove_directory("directory").unwrap();
    assert_eq!(errno(directory.create("file", New::file())), libc::ENOENT);
}

#[test]
fn removing_a_large_file_writes_one_small_record() {
    let files = in_memory();
    files.root().create("large", New::file()).unwrap().write_at(0, &vec![1; 16 << 20]).unwrap();
    let before = files.db().stats().user_bytes_written;
    files.root().unlink("large").unwrap();
    assert!(files.db().stats().user_bytes_written - before < 300);
    files.db().settle().unwrap();
    assert!(files.space().live_bytes < 1 << 20);
}

#[test]
fn holes_are_found_and_take_no_chunks() {
    let file = in_memory().root().create("sparse", New::file()).unwrap();
    file.write_at(8192, &[1; 8192]).unwrap();
    file.write_at(1 << 50, b"end").unwrap();
    let offsets = [0, 9000, 20_000, (1 << 50) + 3];
    let data = [Some(8192), Some(9000), Some(1 << 50), None];
    assert_eq!(offsets.map(|at| file.next_data(at).unwrap()), data);
    let holes = [Some(0), Some(16_384), Some(20_000), None];
    assert_eq!(offsets.map(|at| file.next_hole(at).unwrap()), holes);
    assert_eq!(file.next_hole(1 << 50).unwrap(), Some((1 << 50) + 3));
    assert_eq!(file.metadata().unwrap().chunks, 3);
    file.punch_hole(8192..12_289).unwrap();
    assert_eq!(file.metadata().unwrap().chunks, 2);
}

#[test]
fn a_listing_in_pieces_has_each_old_name_once_whatever_is_done_meanwhile() {
    let root = in_memory().root();
    let names = Vec::from_iter((0..20).map(|n| format!("{n:02}")));
    names.iter().for_each(|name| drop(root.create(name, New::file()).unwrap()));
    let (mut seen, mut position) = (Vec::new(), u64::MAX);
    while let Some(entry) = root.entries_after(position).unwrap().next().transpose().unwrap() {
        let name = entry.name.into_string().unwrap();
        root.create(format!("{name}.copy"), New::file()).unwrap();
        root.rename(&name, &root, format!("{name}.old"), Rename::Replace).unwrap();
        // As an editor saves a file that the listing has yet to reach.
        root.create("draft", New::file()).unwrap();
        root.rename("draft", &root, "00", Rename::Replace).unwrap();
        seen.insert(0, name);
        position = entry.position;
    }
    assert_eq!(seen, names);
}

#[test]
fn tasks_on_a_modelled_drive_share_it_and_repeat_exactly() {
    let run = || {
        Runtime::simulate(|runtime| {
            let drive = Drive::new(&runtime, Medium::memory(DriveConfig::default()).unwrap());
            let spec = VirtualSsdSpec::new(Isolation::Die);
            let ssd = Device::on_drive(drive).unwrap().alloc_virtual_ssd("files", spec).unwrap();
            let files = FileSystem::open_on(ssd, &Db::builder()).unwrap();
            let log = files.root().create("log", New::file()).unwrap();
            let tasks = [0, 1, 2].map(|task| {
                let (files, log) = (files.clone(), log.clone());
                let write = move |n: u64| {
                    log.write_at((3 * n + task) * 1000, &[task as u8; 1000]).unwrap();
                    files.sync().unwrap();
                };
                runtime.spawn("writer", move || (0..50).for_each(write)).unwrap()
            });
            tasks.into_iter().for_each(|task| task.join());
            let bytes = log.read_at(0, 1 << 20).unwrap();
            assert!(bytes.iter().copied().eq((0..150_000).map(|at| (at / 1000 % 3) as u8)));
            (log.metadata().unwrap(), runtime.now_ns())
        })
    };
    assert_eq!(run().unwrap(), run().unwrap());
}

#[test]
fn threads_that_look_up_and_replace_one_name_always_read_a_whole_file() {
    let files = in_memory();
    let root = files.root();
    let publish = |n: usize| {
        root.create("draft", New::file()).unwrap().write_at(0, &[n as u8; 9000]).unwrap();
        root.rename("draft", &root, "current", Rename::Replace).unwrap();
    };
    publish(0);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| (1..2000).for_each(publish));
        while !writer.is_finished() {
            let bytes = root.lookup("current").unwrap().read_at(0, 9000).unwrap();
            assert_eq!(bytes, [bytes[0]; 9000]);
        }
    });
    files.verify().unwrap();
    assert_eq!(files.db().keyspace(KEYSPACE).unwrap().prefix("i").try_count().unwrap(), 2);
}

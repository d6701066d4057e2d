//! What `mount` refuses before it needs FUSE. `tests/mount/run` tests the rest.

use flashblox_kv::flashblox::{DriveConfig, Medium};

use crate::Folder;

#[test]
fn a_mount_that_cannot_work_says_why_and_makes_no_store() {
    let folder = Folder::new();
    std::fs::create_dir_all(folder.path("a/inner")).unwrap();
    folder.write("file", "");
    folder.fails(1, "mount db absent", "cannot mount on absent: No such file");
    folder.fails(1, "mount db file", "cannot mount on file: Not a directory");
    folder.fails(2, "mount db", "<DIR>");
    folder.fails(2, "mount a/db a", "a mount on a would hide a/db");
    folder.fails(2, "mount db a --tenant b=a/inner", "a mount on a would hide a/inner");
    folder.fails(2, "mount db a --tenant default=b", "\"default\" is named twice");
    folder.fails(2, "mount db --tenant a", "expected a name, = and a directory");
    folder.fails(2, "mount db a --capacity-mib 1G", "a whole number of MiB, 8 or more");
    folder.fails(2, "mount db a --capacity-mib b=64", "\"b\" is not served");
    folder.fails(2, "mount db a --isolation die", "--drive");
    folder.fails(2, "mount db a --record-trace db", "would overwrite db");
    folder.fails(2, "mount db a --record-trace a/trace", "a mount on a would hide a/trace");
    assert!(!folder.path("db").exists());
}

#[test]
fn the_file_of_a_modelled_drive_is_not_called_damaged() {
    let folder = Folder::new();
    let mut config = DriveConfig::default();
    config.set("channels", "1").unwrap();
    drop(Medium::create_image(folder.path("db"), config).unwrap());
    for command in ["verify db", "put db key value"] {
        folder.fails(1, command, "holds a modelled drive");
    }
}

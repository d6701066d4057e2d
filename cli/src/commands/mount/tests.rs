//! What happens to a mount's trace, as far as that needs no FUSE.

use std::fs;
use std::os::unix::fs::MetadataExt;

use clap::Parser;
use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};

use super::*;

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    args: Args,
}

#[test]
fn a_mount_that_is_refused_at_any_step_keeps_an_earlier_trace() {
    let folder = tempfile::tempdir().unwrap();
    let [db, absent, trace] =
        ["db", "absent", "trace"].map(|name| folder.path().join(name).display().to_string());
    drop(Db::open(&db).unwrap());
    fs::write(&trace, "earlier").unwrap();
    for (flag, expected) in [
        ("--capacity-mib=64", "was made with no quota"),
        ("--read-only", "holds no file system"),
        ("--no-mmap", "cannot mount on"),
    ] {
        let Command { args } =
            Command::parse_from(["mount", &db, &absent, "--record-trace", &trace, flag]);
        let tenants = args.tenants.list(&args.host.path).unwrap();
        let host = Host::open(&args.host).unwrap();
        let failure = record_and_serve(&args, &host, &tenants, &true.into()).unwrap_err();
        assert!(failure.to_string().contains(expected), "{failure}");
        assert_eq!(fs::read_to_string(&trace).unwrap(), "earlier");
    }
}

#[test]
fn only_its_owner_can_read_a_new_file() {
    let folder = tempfile::tempdir().unwrap();
    for flag in ["--no-mmap", "--drive=dfc"] {
        let db = folder.path().join(flag).display().to_string();
        let Command { args } = Command::parse_from(["mount", &db, "files", flag]);
        Host::open(&args.host).unwrap().close().unwrap();
        assert_eq!(fs::metadata(&db).unwrap().mode() & 0o777, 0o600, "{flag}");
    }
}

#[test]
fn a_trace_has_what_came_before_its_file_and_always_ends_with_a_whole_line() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace");
    let device = Device::image_in_memory().open().unwrap();
    let ssd = device.alloc_virtual_ssd("a", VirtualSsdSpec::new(Isolation::Unisolated)).unwrap();
    let block = ssd.alloc_block(0).unwrap();
    ssd.write_data(&block, &[1; 4096]).unwrap();
    let trace = Trace::new(&path);
    trace.record(&ssd).unwrap();

    let read = |offset| ssd.read_data(&block, offset, &mut [0]).unwrap();
    (0..1000).for_each(read);
    trace.create_file().unwrap();
    for offset in 1000..4000 {
        read(offset);
        // A kill would leave the file as it is now.
        assert!(fs::read(&path).unwrap().ends_with(b" 1\n"));
    }
    trace.finish().unwrap();
    assert_eq!(fs::read_to_string(&path).unwrap().matches(" a read ").count(), 4000);
}

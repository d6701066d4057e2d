//! A store in memory takes what its live data does. This has a process to itself, to measure that.
#![cfg(test)]
#![cfg(target_os = "linux")]

use flashblox_kv::Db;

fn resident_mib() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10
}

#[test]
fn memory_follows_the_live_data() {
    let (at_start, db) = (resident_mib(), Db::in_memory().unwrap());
    let used_mib = || resident_mib().saturating_sub(at_start);
    let write = |key: u32| db.insert(key.to_be_bytes(), [key as u8; 16 << 10]).unwrap();

    (0..40_000).for_each(|number| write(number % 256));
    assert!(used_mib() < 128, "4 MiB, overwritten with 625 MiB, take {} MiB", used_mib());
    (0..8192).for_each(write);
    assert!((128..256).contains(&used_mib()), "128 MiB take {} MiB", used_mib());
    assert_eq!(db.verify().unwrap().keys, 8192);
    db.clear().unwrap();
    db.compact().unwrap();
    assert!(used_mib() < 40, "nothing takes {} MiB", used_mib());
}

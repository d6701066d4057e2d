//! What the benchmark asks of Linux.

use std::path::Path;
use std::time::Duration;

use crate::stores::Result;

fn field(file: &str, name: &str) -> Result<u64> {
    let text = std::fs::read_to_string(file)?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next());
    Ok(rest.ok_or_else(|| format!("{file} has no {name}"))?.parse()?)
}

/// Waits until the process has stopped writing, and gives all that it has sent to the disk.
pub fn settled_write_bytes() -> Result<u64> {
    let mut before = u64::MAX;
    loop {
        rustix::fs::sync();
        let now = field("/proc/self/io", "write_bytes:")?;
        if std::mem::replace(&mut before, now) == now {
            return Ok(now);
        }
        std::thread::sleep(Duration::from_millis(300));
    }
}

pub fn drop_from_page_cache(path: &Path) -> Result<()> {
    if path.is_dir() {
        return path.read_dir()?.try_for_each(|entry| drop_from_page_cache(&entry?.path()));
    }
    Ok(rustix::fs::fadvise(std::fs::File::open(path)?, 0, None, rustix::fs::Advice::DontNeed)?)
}

/// Takes all but `left_bytes` of the memory that is available, until the result is dropped.
pub fn occupy_memory(left_bytes: u64) -> Result<Vec<u8>> {
    let available_bytes = field("/proc/meminfo", "MemAvailable:")? << 10;
    Ok(vec![1; available_bytes.saturating_sub(left_bytes) as usize])
}

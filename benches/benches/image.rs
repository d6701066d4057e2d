//! What the image file allows a store: `cargo bench -p flashblox-benches --bench image`.
//!
//! Criterion would repeat each step on a warm file, and cannot show the bytes that reach the disk.

use std::error::Error;
use std::time::{Duration, Instant};

use flashblox::{Block, Device, Isolation, VirtualSsd, VirtualSsdSpec};

const RECORD: [u8; 1024] = [7; 1024];
const RECORDS: u64 = 1 << 20;
const SYNCED_RECORDS: u64 = 10_000;
const SLOTS_TO_OPEN: u64 = 20_000;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn main() -> Outcome {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?;
    let spec = VirtualSsdSpec::new(Isolation::Unisolated);
    let ssd = Device::open(folder.path().join("bulk.blox"))?.alloc_virtual_ssd("bench", spec)?;
    for name in ["append, growing", "append, reusing"] {
        ssd.list_blocks().into_iter().try_for_each(|block| ssd.free_block(block))?;
        let mut log = Log::new(&ssd)?;
        measure(name, RECORDS, |_| log.append())?;
        println!("  median alloc_block {:?}", log.median_alloc());
        let blocks = ssd.list_blocks();
        measure("  sync of it all", 1, |_| Ok(ssd.sync(&Vec::from_iter(&blocks))?))?;
    }

    let (blocks, mut buffer) = (ssd.list_blocks(), RECORD);
    let per_block = ssd.block_size() / RECORD.len() as u64;
    measure("random read", RECORDS, |step| {
        let record = step.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - RECORDS.ilog2());
        let offset = record % per_block * RECORD.len() as u64;
        Ok(ssd.read_data(&blocks[(record / per_block) as usize], offset, &mut buffer)?)
    })?;

    let mut log = Log::new(&ssd)?;
    measure("synced append", SYNCED_RECORDS, |_| {
        log.append()?;
        Ok(ssd.sync(&[&log.head])?)
    })?;

    let many = Device::image(folder.path().join("many.blox")).block_bytes(4096);
    let ssd = many.open()?.alloc_virtual_ssd("bench", spec)?;
    (0..SLOTS_TO_OPEN).try_for_each(|tag| ssd.alloc_block(tag).map(drop))?;
    drop(ssd);
    measure("open and close, 20,000 blocks", 10, |_| Ok(many.open().map(drop)?))
}

struct Log<'a> {
    ssd: &'a VirtualSsd,
    head: Block,
    allocs: Vec<Duration>,
}

impl<'a> Log<'a> {
    fn new(ssd: &'a VirtualSsd) -> Outcome<Self> {
        Ok(Self { ssd, head: ssd.alloc_block(0)?, allocs: Vec::new() })
    }

    fn append(&mut self) -> Outcome {
        if self.head.written_bytes() == self.ssd.block_size() {
            let start = Instant::now();
            self.head = self.ssd.alloc_block(0)?;
            self.allocs.push(start.elapsed());
        }
        Ok(self.ssd.write_data(&self.head, &RECORD)?)
    }

    fn median_alloc(&mut self) -> Duration {
        self.allocs.sort_unstable();
        self.allocs[self.allocs.len() / 2]
    }
}

fn measure(name: &str, steps: u64, step: impl FnMut(u64) -> Outcome) -> Outcome {
    let (start, dirtied) = (Instant::now(), dirtied_bytes());
    (0..steps).try_for_each(step)?;
    let each_us = start.elapsed().as_secs_f64() * 1e6 / steps as f64;
    let each_bytes = (dirtied_bytes() - dirtied) / steps;
    println!("{name:32}{each_us:12.2} us {each_bytes:8} bytes dirtied");
    Ok(())
}

/// Zero where the system does not tell.
fn dirtied_bytes() -> u64 {
    let text = std::fs::read_to_string("/proc/self/io").unwrap_or_default();
    text.lines().find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok()).unwrap_or(0)
}

//! Host time for each flash command, through a drive under the virtual clock.

#![allow(missing_docs, clippy::unwrap_used, reason = "a benchmark has no callers")]

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use nand_model::{BlockAddress, Class, Drive, DriveConfig, Medium, Origin, PageRead, Runtime};

const COMMANDS: u64 = 100_000;

/// Scatters consecutive numbers over the dies.
fn die_of(number: u64, dies: u32) -> u32 {
    (number.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 40) as u32 % dies
}

/// Eight tasks each read a sector at a time.
fn blocking_reads(config: &DriveConfig) {
    let medium = Medium::memory(config.clone()).unwrap();
    Runtime::simulate(|runtime| {
        let drive = Drive::new(&runtime, medium);
        let dies = drive.geometry().dies();
        for die in 0..dies {
            drive.age_block(BlockAddress::new(die, 0, 0), 1, 0).unwrap();
        }
        let reader = |first: u64| {
            let (drive, origin) = (drive.clone(), Origin::new(0, Class::Foreground));
            let read_all = move || {
                let mut sector = [0; 4096];
                for number in (first..COMMANDS).step_by(8) {
                    let page = BlockAddress::new(die_of(number, dies), 0, 0).page(0);
                    let read = PageRead::new(page, 0, &mut sector);
                    drive.submit_read(origin, &mut [read]).unwrap().wait().unwrap();
                }
            };
            runtime.spawn("reader", read_all).unwrap()
        };
        for task in (0..8).map(reader).collect::<Vec<_>>() {
            task.join();
        }
    })
    .unwrap();
}

fn scheduler(criterion: &mut Criterion) {
    let config = DriveConfig::preset("ttflash").unwrap();
    let mut group = criterion.benchmark_group("scheduler");
    group.throughput(Throughput::Elements(COMMANDS)).sample_size(20);
    group.bench_function("drive-reads", |bencher| bencher.iter(|| blocking_reads(&config)));
    group.finish();
}

criterion_group!(benches, scheduler);
criterion_main!(benches);

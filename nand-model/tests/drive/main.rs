//! Tests of the modelled drive through its public interface.

#![allow(clippy::unwrap_used, reason = "a helper that fails should fail its test")]

mod config;
mod faults;
mod image;
mod power;
mod rules;
mod timing;
mod vector;

use nand_model::{
    BlockAddress, Class, Drive, DriveConfig, DriveError, Medium, Origin, PageAddress, PageRead,
    PageWrite, Runtime, Ticket,
};
use proptest::test_runner::{Config, RngSeed};

const US: u64 = 1000;
const HOST: Origin = Origin::new(0, Class::Foreground);
const BLOCK: BlockAddress = BlockAddress::new(0, 0, 0);

/// Round figures for sums done by hand: read 40 µs, program 800 µs, erase 2 ms, and 100 µs to
/// transfer a page of four sectors. Dies 0 and 1 share a channel, as do 2 and 3.
fn small() -> DriveConfig {
    let mut config = DriveConfig::preset("ttflash").unwrap();
    config.geometry.channels = 2;
    config.geometry.dies_per_channel = 2;
    config.geometry.planes_per_die = 2;
    config.geometry.blocks_per_plane = 4;
    config.geometry.pages_per_block = 8;
    config.geometry.sector_bytes = 1024;
    config
}

fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        cases: 1000,
        failure_persistence: None,
        ..Config::default()
    }
}

fn simulate<T: 'static>(config: DriveConfig, body: impl FnOnce(Drive) -> T + 'static) -> T {
    Runtime::simulate(|runtime| body(Drive::new(&runtime, Medium::memory(config).unwrap())))
        .unwrap()
}

fn native(medium: Medium) -> Drive {
    Drive::new(&Runtime::native(), medium)
}

fn program(drive: &Drive, page: PageAddress, data: &[u8]) -> Result<Ticket, DriveError> {
    drive.submit_program(HOST, &[PageWrite::new(page, data)])
}

fn read(drive: &Drive, page: PageAddress, len: usize) -> Result<Vec<u8>, DriveError> {
    let mut data = vec![0xEE; len];
    drive.submit_read(HOST, &mut [PageRead::new(page, 0, &mut data)])?.wait()?;
    Ok(data)
}

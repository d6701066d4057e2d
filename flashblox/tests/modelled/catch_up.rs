//! A move that has to catch up with a writer. The old segment must outlive the copy of its last row.

use std::time::Duration;

use flashblox::{Block, Device, Drive, Error, VirtualSsd};
use nand_model::Faults;

use crate::support::*;

const ROW_BYTES: u64 = 1024;

/// Two channels of one die, on which a full row is durable without padding.
fn with_two_dies<T>(body: impl FnOnce(Drive) -> T) -> T {
    let mut config = tiny();
    (config.geometry.dies_per_channel, config.capacitor, config.pair_distance) = (1, false, 0);
    config.geometry.blocks_per_plane = 30;
    with_drive(config, body)
}

/// Swaps a block of two rows. After `delay_us` a writer adds a third, syncs it and calls `then`.
fn swap_under_a_writer(
    device: &Device,
    (ssd, block): (VirtualSsd, Block),
    delay_us: u64,
    then: impl FnOnce() + Send + 'static,
) -> Result<(), Error> {
    let append = move || {
        ssd.runtime().sleep(Duration::from_micros(delay_us));
        ssd.write_data(&block, &pattern(1, 2 * ROW_BYTES, ROW_BYTES)).unwrap();
        ssd.sync(&[&block]).unwrap();
        then();
    };
    let writer = device.runtime().spawn("writer", append).unwrap();
    let swapped = device.swap_channels(0, 1);
    writer.join();
    swapped
}

fn two_rows(device: &Device) -> (VirtualSsd, Block) {
    let ssd = channel(device, "a");
    let block = synced_block(&ssd, 1, 2 * ROW_BYTES);
    (ssd, block)
}

fn assert_holds_three_rows(device: &Device, case: &str) {
    let ssd = device.find_virtual_ssd("a").unwrap();
    let found = contents(&ssd, &ssd.list_blocks()[0]);
    assert!(found.starts_with(&pattern(1, 0, 3 * ROW_BYTES)), "{case}: synced bytes are lost");
}

/// Steps far shorter than a program, so some fall within the last one of the copy.
fn delays_us() -> impl Iterator<Item = u64> {
    (0..9000).step_by(250)
}

/// No operation falls between the sync and the end of the copy, so a sweep of cuts misses this.
#[test]
fn a_cut_does_not_lose_a_row_synced_during_the_move() {
    let mut cut_swaps = 0;
    for (delay_us, seed) in delays_us().flat_map(|us| (0..16).map(move |seed| (us, seed))) {
        with_two_dies(|drive| {
            let (device, doomed) = (open(&drive), drive.clone());
            drive.set_faults(Faults::new(seed));
            let cut = move || doomed.cut_power();
            let swapped = swap_under_a_writer(&device, two_rows(&device), delay_us, cut);
            cut_swaps += u32::from(swapped.is_err());
            assert_holds_three_rows(&open(&reboot(&drive)), &format!("{delay_us} µs, seed {seed}"));
        });
    }
    assert!(cut_swaps > 100, "only {cut_swaps} cuts fell within the swap");
}

#[test]
fn a_failed_program_does_not_lose_a_row_synced_during_the_move() {
    for (delay_us, seed) in delays_us().flat_map(|us| (0..40).map(move |seed| (us, seed))) {
        with_two_dies(|drive| {
            let device = open(&drive);
            let (ssd, block) = two_rows(&device);
            drive.set_faults(Faults::new(seed).program_failures(0.05));
            swap_under_a_writer(&device, (ssd.clone(), block), delay_us, || {}).unwrap();
            assert_eq!(ssd.dies(), [1]);
            assert_holds_three_rows(&device, &format!("{delay_us} µs, seed {seed}"));
        });
    }
}

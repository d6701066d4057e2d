//! A move that has to catch up with a writer. The old segment must outlive the copy of its last row.

use std::time::Duration;

use flashblox::{Device, Drive, Error, VirtualSsd};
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

/// Swaps a block of two rows, to which a writer adds one more after `delay_us`. `arm` is called
/// just before. It returns the bytes that were synced, and how the swap ended.
fn swap_under_a_writer(
    device: &Device,
    ssd: VirtualSsd,
    delay_us: u64,
    arm: impl FnOnce(),
) -> (u64, Result<(), Error>) {
    let block = synced_block(&ssd, 1, 2 * ROW_BYTES);
    let append = move || {
        ssd.runtime().sleep(Duration::from_micros(delay_us));
        let row = pattern(1, 2 * ROW_BYTES, ROW_BYTES);
        let synced = ssd.write_data(&block, &row).and_then(|()| ssd.sync(&[&block]));
        if synced.is_ok() { 3 * ROW_BYTES } else { 2 * ROW_BYTES }
    };
    arm();
    let writer = device.runtime().spawn("writer", append).unwrap();
    let swapped = device.swap_channels(0, 1);
    (writer.join(), swapped)
}

fn assert_holds(ssd: &VirtualSsd, synced_bytes: u64, case: &str) {
    let found = contents(ssd, &ssd.list_blocks()[0]);
    assert!(found.starts_with(&pattern(1, 0, synced_bytes)), "{case}: synced bytes are lost");
}

/// Steps far shorter than a program, so some fall within the last one of the copy.
fn delays_us() -> impl Iterator<Item = u64> {
    (0..9000).step_by(250)
}

#[test]
fn a_cut_does_not_lose_a_row_synced_during_the_move() {
    for (delay_us, seed) in delays_us().flat_map(|us| (0..8).map(move |seed| (us, seed))) {
        let is_cut = |cut: &u64| {
            with_two_dies(|drive| {
                let device = open(&drive);
                let arm = || {
                    drive.set_faults(Faults::new(seed));
                    drive.cut_power_at(drive.operations() + cut);
                };
                let (synced_bytes, swapped) =
                    swap_under_a_writer(&device, channel(&device, "a"), delay_us, arm);
                drive.cut_power();
                let ssd = open(&reboot(&drive)).find_virtual_ssd("a").unwrap();
                assert_holds(&ssd, synced_bytes, &format!("{delay_us} µs, seed {seed}, cut {cut}"));
                swapped.is_err()
            })
        };
        assert!((0..).take_while(is_cut).count() > 6);
    }
}

#[test]
fn a_failed_program_does_not_lose_a_row_synced_during_the_move() {
    for (delay_us, seed) in delays_us().flat_map(|us| (0..40).map(move |seed| (us, seed))) {
        with_two_dies(|drive| {
            let device = open(&drive);
            let ssd = channel(&device, "a");
            let arm = || drive.set_faults(Faults::new(seed).program_failures(0.05));
            let (synced_bytes, swapped) = swap_under_a_writer(&device, ssd.clone(), delay_us, arm);
            swapped.unwrap();
            assert_eq!((synced_bytes, ssd.dies()), (3 * ROW_BYTES, vec![1]));
            assert_holds(&ssd, synced_bytes, &format!("{delay_us} µs, seed {seed}"));
        });
    }
}

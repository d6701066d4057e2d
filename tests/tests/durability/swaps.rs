//! A power cut at every operation of a channel swap, while the store writes to the blocks that are
//! being moved and frees them; then more writes beside the resumed swap, and another cut.

use flashblox::{Device, Drive, DriveConfig, Isolation, Medium, Runtime, VirtualSsdSpec};
use flashblox_kv::Db;
use flashblox_kv::crash::Fault;
use flashblox_tests::history::History;
use nand_model::Faults;

const SEED: u64 = 1;

/// Either shape has erase blocks of 16 KiB, and one channel that the store does not use.
fn config(fault: Fault, tiny_tail: bool) -> DriveConfig {
    let mut config = DriveConfig::default();
    config.capacitor = fault == Fault::CapacitorPowerCut;
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel) = if tiny_tail { (4, 1) } else { (2, 2) };
    (geometry.planes_per_die, geometry.blocks_per_plane) = (2, 100);
    (geometry.pages_per_block, geometry.page_bytes) = (8, 512);
    config
}

fn open(drive: &Drive, tiny_tail: bool) -> (Device, Db) {
    let device = Device::on_drive(drive.clone()).unwrap();
    let spec = VirtualSsdSpec::new(Isolation::Channel).tiny_tail(tiny_tail);
    let spec = spec.throughput_level(if tiny_tail { 3 } else { 1 });
    let found = device.find_virtual_ssd("store");
    let ssd = found.unwrap_or_else(|| device.alloc_virtual_ssd("store", spec).unwrap());
    let db = Db::builder().write_buffer_bytes(32 << 10).cache_bytes(64 << 10).open_on(ssd);
    (device, db.unwrap())
}

/// Returns whether the swap ended before operation `cut`.
fn crash(fault: Fault, tiny_tail: bool, cut: u64) -> bool {
    let run = |runtime: Runtime| {
        let mut drive = Drive::new(&runtime, Medium::memory(config(fault, tiny_tail)).unwrap());
        let (mut device, mut db) = open(&drive, tiny_tail);
        let mut history = History::default();
        history.run(&db, SEED, 40).unwrap();
        db.sync().unwrap();

        let (swapper, unused_channel) = (device.clone(), drive.geometry().channels - 1);
        let swap = move || {
            let stats = || swapper.virtual_ssds()[0].flash_stats().unwrap();
            let before = stats();
            swapper.swap_channels(0, unused_channel).inspect(|()| {
                let after = stats();
                assert!(after.data_pages > before.data_pages);
                assert!(after.freed_blocks > before.freed_blocks);
            })
        };
        let mut swap = Some(runtime.spawn("swap", swap).unwrap());
        for point in [cut, cut * 7 % 200] {
            drive.set_faults(Faults::new(cut).silent_tears(true));
            drive.cut_power_at(drive.operations() + point);
            if let Err(error) = history.run(&db, SEED, 80) {
                assert!(!drive.is_powered(), "{error}");
            }
            if swap.take().is_some_and(|swap| swap.join().is_ok()) {
                return true;
            }
            drive.cut_power();
            drop((db, device));
            drive = Drive::new(&runtime, drive.take_medium());
            (device, db) = open(&drive, tiny_tail);
            db.verify().unwrap();
            history.check(&db, fault).unwrap_or_else(|error| panic!("cut {cut}: {error}"));
        }
        device.wait_for_swaps().unwrap();
        db.verify().unwrap();
        false
    };
    Runtime::simulate(run).unwrap()
}

fn sweep(fault: Fault, tiny_tail: bool) {
    let cuts = (0..).take_while(|cut| !crash(fault, tiny_tail, *cut)).count();
    println!("{fault:?}, tiny_tail {tiny_tail}: {cuts} points");
    assert!(cuts > 100);
}

#[test]
fn a_drive_loses_power_during_a_swap() {
    sweep(Fault::DrivePowerCut, false);
}

#[test]
fn a_drive_with_parity_and_a_capacitor_loses_power_during_a_swap() {
    sweep(Fault::CapacitorPowerCut, true);
}

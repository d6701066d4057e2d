//! The fast simulation against the full model: real stores on a tiny drive, run to its death.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use flashblox::{Device, Isolation, VirtualSsdSpec};
use flashblox_kv::Db;
use nand_model::{Drive, DriveConfig, Medium, Runtime};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::WearPolicy;
use super::simulation::{Life, Load, RateChange, simulate};

const CHANNELS: usize = 3;
const DIES_PER_CHANNEL: usize = 2;
const DIE_BLOCKS: u32 = 32;
const RATED_CYCLES: u32 = 60;
const DIE_LIFE_ERASES: u64 = DIE_BLOCKS as u64 * RATED_CYCLES as u64;
const KEYS: usize = 50;
const VALUE_BYTES: usize = 16 << 10;
/// The time between one store's writes, for each channel.
const WRITE_GAPS_MS: [u64; CHANNELS] = [20, 100, 2_000];

fn tiny_drive() -> DriveConfig {
    let mut config = DriveConfig::default();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel) = (CHANNELS as u32, DIES_PER_CHANNEL as u32);
    (geometry.planes_per_die, geometry.blocks_per_plane) = (1, DIE_BLOCKS);
    geometry.pages_per_block = 8;
    config.endurance.rated_erase_cycles = RATED_CYCLES;
    config
}

/// Overwrites keys at a steady rate until the drive is dead, then checks every one.
fn use_store(db: &Db, runtime: &Runtime, gap_ms: u64, is_dead: &AtomicBool) {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(gap_ms);
    let mut expected = [0; KEYS];
    (0..KEYS).for_each(|key| db.insert([key as u8], [0; VALUE_BYTES]).unwrap());
    let mut due_ns = runtime.now_ns();
    while !is_dead.load(Ordering::Relaxed) {
        let key = random.random_range(0..KEYS);
        expected[key] = random.random();
        db.insert([key as u8], [expected[key]; VALUE_BYTES]).unwrap();
        due_ns += gap_ms * 1_000_000;
        runtime.sleep_until_ns(due_ns);
    }
    for (key, byte) in expected.into_iter().enumerate() {
        assert!(db.get([key as u8]).unwrap().unwrap()[..] == [byte; VALUE_BYTES]);
    }
}

/// The drive's life, and the load that its stores put on it.
fn run_full_model(policy: WearPolicy) -> (Life, Load) {
    let run = |runtime: Runtime| {
        let drive = Drive::new(&runtime, Medium::memory(tiny_drive()).unwrap());
        let device = Device::modelled(drive).wear_policy(policy).open().unwrap();
        let is_dead = Arc::new(AtomicBool::new(false));
        let tenants = WRITE_GAPS_MS.map(|gap_ms| {
            let spec = VirtualSsdSpec::new(Isolation::Channel);
            let ssd = device.alloc_virtual_ssd(&gap_ms.to_string(), spec).unwrap();
            let db = Db::builder().write_buffer_bytes(256 << 10).open_on(ssd.clone()).unwrap();
            let (clock, is_dead) = (runtime.clone(), Arc::clone(&is_dead));
            (ssd, runtime.spawn("store", move || use_store(&db, &clock, gap_ms, &is_dead)).unwrap())
        });
        let (mut held_blocks, mut samples) = ([0; CHANNELS], 0);
        let wear = loop {
            runtime.sleep(Duration::from_millis(200));
            samples += 1;
            for (held, (ssd, _)) in held_blocks.iter_mut().zip(&tenants) {
                *held += ssd.list_blocks().len() as u64;
            }
            let wear = device.wear().unwrap();
            if wear.channels.iter().flatten().any(|die| die.erases >= DIE_LIFE_ERASES) {
                break wear;
            }
        };
        is_dead.store(true, Ordering::Relaxed);

        let seconds = runtime.now_ns() as f64 / 1e9;
        let freed = tenants.each_ref().map(|(ssd, _)| ssd.flash_stats().unwrap().freed_blocks);
        let dies = 0..CHANNELS * DIES_PER_CHANNEL;
        let rate = |logical_die: usize| freed[logical_die / DIES_PER_CHANNEL] as f64 / seconds;
        let load = Load {
            dies_per_channel: DIES_PER_CHANNEL,
            die_life_erases: DIE_LIFE_ERASES,
            live_blocks: dies
                .clone()
                .map(|die| held_blocks[die / DIES_PER_CHANNEL] / samples)
                .collect(),
            changes: dies
                .map(|logical_die| RateChange {
                    at_s: 0.0,
                    logical_die,
                    erases_per_s: rate(logical_die),
                })
                .collect(),
        };
        tenants.into_iter().for_each(|(_, store)| store.join());
        (
            Life { seconds, swaps: wear.swaps, swap_erases: wear.swap_erases, ..Life::default() },
            load,
        )
    };
    Runtime::simulate(run).unwrap()
}

#[test]
fn real_stores_wear_a_tiny_drive_out_as_the_fast_simulation_says() {
    let shares = [WearPolicy::None, WearPolicy::Paper, WearPolicy::Default].map(|policy| {
        let (full, load) = run_full_model(policy);
        let fast = simulate(&load, policy, |_, _| ());
        let share = |life: &Life| life.seconds / load.ideal_life_s();
        for (name, life) in [("full model", &full), ("fast simulation", &fast)] {
            let Life { swaps, swap_erases, .. } = life;
            println!(
                "{policy}, {name}: {:.3} of ideal, {swaps} swaps, {swap_erases} erases",
                share(life)
            );
        }
        // Under the paper's rule a few erases decide which channel is the most worn, and one
        // other choice changes all later ones.
        let tolerance = if policy == WearPolicy::Paper { 0.08 } else { 0.03 };
        assert!((share(&full) - share(&fast)).abs() < tolerance);
        assert!(full.swaps.abs_diff(fast.swaps) <= 3.max(fast.swaps / 8));
        share(&full)
    });
    assert!(shares[0] < 0.45 && shares[2] > 0.93, "{shares:?}");
}

//! Ageing, and drives that are very small or very full.

use nand_model::DriveError;

use super::*;

#[test]
fn gc_runs_from_the_first_writes_on_victims_as_live_as_asked() {
    for (gc, share) in [(GcMode::Base, 0.25), (GcMode::TtFlash, 0.25), (GcMode::Plane, 0.5)] {
        let mut options = options(gc, 64);
        options.victim_live_share = share;
        with_drive(config(4, 2, 512, 64), options, move |drive, tenant| {
            drive.warm_buffer(tenant, []).unwrap();
            assert_eq!(drive.stats().page_programs(), 0);
            // One and a half blocks for each plane.
            Load { requests: 256, gap_us: 20_000, write_share: 1.0, pages: 3 }.play(drive, tenant);
            drive.runtime().sleep(Duration::from_secs(1));
            assert!(drive.die_erases().iter().all(|erases| (1..=5).contains(erases)), "{gc}");
            let stats = drive.stats();
            let live_share = stats.gc_copies as f64 / (stats.erases * 64) as f64;
            assert!((live_share - share).abs() < 0.02, "{gc}: {live_share}");
        });
    }
}

#[test]
fn a_fully_live_drive_starts_in_the_steady_state_that_writing_reaches() {
    let mut options = options(GcMode::Plane, 16);
    (options.victim_live_share, options.over_provisioning) = (1.0, 0.3);
    with_drive(config(2, 1, 256, 64), options, |drive, tenant| {
        let amplification = |requests| {
            let before = drive.stats();
            Load { requests, gap_us: 0, write_share: 1.0, pages: 1 }.play(drive, tenant);
            drive.stats().since(&before).write_amplification()
        };
        let (first, _, settled) =
            (amplification(2000), amplification(60_000), amplification(20_000));
        assert!((first / settled - 1.0).abs() < 0.12, "{first} at first, then {settled}");
    });
}

#[test]
fn every_address_of_an_aged_drive_costs_a_flash_read_and_none_of_a_new_one() {
    for aged in [true, false] {
        let mut options = options(GcMode::TtFlash, 8);
        options.aged = aged;
        with_drive(config(4, 2, 16, 8), options, move |drive, tenant| {
            let bytes = drive.capacity_bytes(tenant).unwrap();
            drive.serve(tenant, Request::new(RequestKind::Read, 0, bytes)).unwrap();
            assert_eq!(drive.stats().page_reads, if aged { bytes / PAGE } else { 0 });
        });
    }
}

#[test]
fn ageing_ends_after_one_step_for_each_block_and_shows_its_progress() {
    for blocks in [8, 64, 1024] {
        let medium = Medium::timing_only(config(2, 2, blocks, 32)).unwrap();
        let drive =
            FirmwareDrive::new(&Runtime::paced(), medium, &options(GcMode::Base, 8)).unwrap();
        let mut steps = Vec::new();
        drive.age(|done, total| steps.push((done, total))).unwrap();
        let total = 4 * u64::from(blocks);
        assert!(steps.is_sorted() && steps.last() == Some(&(total, total)));
        assert!((blocks / 2..=blocks).contains(&(steps.len() as u32)), "{}", steps.len());
        drive.age(|_, _| panic!("it is aged already")).unwrap();
    }
}

#[test]
fn a_shrunken_drive_runs_or_names_the_field_that_is_too_small() {
    let mut random = random(5);
    let mut refusals = Vec::new();
    for case in 0..400 {
        let mut size = |most| random.random_range(1..=most);
        let mut config = config(size(4), size(2), size(14), size(5));
        config.geometry.planes_per_die = size(2);
        let mut options = options(GcMode::ALL[case % 8], size(30));
        let mut share =
            |most: f64| [0.0, most, random.random_range(0.0..most)][random.random_range(0..3)];
        (options.over_provisioning, options.victim_live_share) = (share(0.9), share(1.0));
        options.gc_start_free_share = share(0.9);
        options.gc_forced_free_share = options.gc_start_free_share * share(1.0);
        (options.aged, options.wear_shifting, options.scrub) =
            (case % 3 > 0, case % 5 == 0, case % 7 == 0);
        match options.capacity_bytes(&config) {
            Err(DriveError::Config { field, .. }) => refusals.push(field),
            outcome => {
                assert!(outcome.unwrap() > 0);
                let load = Load { requests: 500, gap_us: 100, write_share: 0.8, pages: 1 };
                with_drive(config, options, move |drive, tenant| load.play(drive, tenant));
            }
        }
    }
    refusals.sort();
    refusals.dedup();
    assert_eq!(refusals, ["blocks_per_plane", "channels"]);
}

#[test]
fn impossible_options_name_their_field() {
    for (field, value) in [
        ("gc", "fast"),
        ("allocation", "upi"),
        ("over_provisioning", "10"),
        ("gc_forced_free_share", "0.5"),
        ("victim_live_share", "NaN"),
        ("queue_depth", "0"),
        ("stripe_width", "3"),
        ("aged", "yes"),
        ("colour", "red"),
    ] {
        let mut options = FirmwareOptions::preset("ttflash").unwrap();
        let outcome = options.set(field, value);
        match outcome.and_then(|()| options.capacity_bytes(&config(8, 1, 64, 8))) {
            Err(DriveError::Config { field: named, .. }) => assert_eq!(named, field),
            other => panic!("{field} = {value} gave {other:?}"),
        }
    }
    let huge = FirmwareOptions::default().capacity_bytes(&config(8, 8, 65_536, 256));
    assert!(huge.unwrap_err().to_string().contains("at most 536870912"));
}

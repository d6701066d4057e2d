//! Rotation, the GC-tolerant flush, scrubbing and wear shifting.

use nand_model::firmware::FirmwareStats;
use nand_model::{Class, Fault, Operation};

use super::*;

/// The most dies of one parity group that ever collected together, by the drive's timeline.
fn overlap(gc: GcMode, gap_us: u64) -> (usize, FirmwareStats) {
    with_drive(config(4, 2, 64, 16), options(gc, 256), move |drive, tenant| {
        drive.record_timeline(0, u64::MAX, usize::MAX);
        Load { requests: 4000, gap_us, write_share: 0.15, pages: 3 }.play(drive, tenant);
        let mut spans = drive.take_timeline();
        spans.retain(|span| span.class == Class::Gc && span.die % 2 == 0);
        let at_start_of = |ns| spans.iter().filter(|s| s.start_ns <= ns && ns < s.end_ns).count();
        (spans.iter().map(|span| at_start_of(span.start_ns)).max().unwrap(), drive.stats())
    })
}

#[test]
fn rotation_holds_unless_space_is_critical() {
    assert!(overlap(GcMode::Gtr, 1000).0 > 1, "without rotation, collections overlap");
    for gc in [GcMode::Rgc, GcMode::TtFlash] {
        let (most, stats) = overlap(gc, 1000);
        assert_eq!((most, stats.rotation_breaks), (1, 0), "{gc}");
        assert!(
            stats.erases > 100 && stats.gc_blocked_reads * 20 < stats.rebuilt_pages,
            "{stats:?}"
        );
    }
    let (most, stats) = with_drive(config(4, 2, 64, 16), options(GcMode::TtFlash, 256), |d, t| {
        d.record_timeline(0, u64::MAX, usize::MAX);
        Load { requests: 3000, gap_us: 0, write_share: 0.9, pages: 3 }.play(d, t);
        let mut erases = d.take_timeline();
        erases.retain(|span| span.operation == Operation::Erase && span.die % 2 == 0);
        (erases.windows(2).any(|pair| pair[1].start_ns < pair[0].end_ns), d.stats())
    });
    assert!(most && stats.rotation_breaks > 0, "a flood of writes breaks it: {stats:?}");
}

#[test]
fn a_gc_tolerant_flush_keeps_writes_from_waiting() {
    let waiting_writes = |gc| {
        with_drive(config(8, 1, 32, 256), options(gc, 128), |drive, tenant| {
            let load = Load { requests: 2000, gap_us: 5000, write_share: 1.0, pages: 7 };
            let finished = load.play(drive, tenant);
            assert!(drive.stats().erases > 50);
            finished.iter().filter(|write| write.finished_ns - write.due_ns > 5_000_000).count()
        })
    };
    let (plain, tolerant) = (waiting_writes(GcMode::Rgc), waiting_writes(GcMode::TtFlash));
    assert!(plain > 100 && tolerant == 0, "{plain} without it, and {tolerant} with it");
}

#[test]
fn parity_costs_a_page_a_stripe_or_a_page_a_small_write() {
    for (pages, least, most) in [(7, 0.1428, 0.1429), (1, 0.9, 1.0)] {
        let stats = with_drive(config(8, 1, 64, 64), options(GcMode::TtFlash, 64), move |d, t| {
            Load { requests: 1000, gap_us: 5000, write_share: 1.0, pages }.play(d, t);
            d.stats()
        });
        let cost = stats.parity_programs as f64 / stats.host_programs as f64;
        assert!((least..=most).contains(&cost), "{pages} pages: {cost}");
    }
}

#[test]
fn scrubbing_repairs_a_copied_page_before_anyone_reads_it() {
    for scrub in [false, true] {
        let mut options = options(GcMode::TtFlash, 8);
        (options.scrub, options.victim_live_share) = (scrub, 1.0);
        with_drive(config(4, 1, 16, 16), options, move |drive, tenant| {
            let (place, mut finished) = (drive.locate(tenant, 0).unwrap(), Vec::new());
            let stripes = drive.capacity_bytes(tenant).unwrap() / (3 * PAGE);
            let mut random = random(1);
            assert!(place.is_some());
            while drive.locate(tenant, 0).unwrap() == place {
                if random.random_bool(0.02) {
                    let offset = random.random_range(1..stripes) * 3 * PAGE;
                    let write = Request::new(RequestKind::Write, offset, 3 * PAGE);
                    drive.submit(tenant, write, &mut finished).unwrap();
                }
                drive.runtime().sleep(Duration::from_micros(500));
            }
            let copy = drive.locate(tenant, 0).unwrap().unwrap();
            drive.inject(Fault::UnreadablePage(copy)).unwrap();
            drive.runtime().sleep(Duration::from_secs(1));
            assert_eq!(drive.stats().repaired_pages, u64::from(scrub));
            assert_eq!(drive.stats().reads, 0);
        });
    }
}

#[test]
fn wear_shifting_spreads_a_few_hot_pages_over_the_drive() {
    let worst_share = |wear_shifting| {
        let mut options = options(GcMode::TtFlash, 2);
        options.wear_shifting = wear_shifting;
        with_drive(config(4, 2, 16, 8), options, |drive, tenant| {
            // The first page of stripes 0 and 8, which share their planes.
            for n in 0..20_000 {
                let write = Request::new(RequestKind::Write, n % 2 * 24 * PAGE, PAGE);
                drive.serve(tenant, write).unwrap();
                drive.runtime().sleep(Duration::from_millis(5));
            }
            let erases = drive.die_erases();
            *erases.iter().max().unwrap() as f64 / erases.iter().sum::<u64>() as f64
        })
    };
    assert!(worst_share(false) > 0.49, "two of eight dies take it all");
    assert!(worst_share(true) < 0.15);
}

//! Small cases whose every latency is computed by hand.

use nand_model::{WaitCause, Waits};

use super::*;

/// Brings planes of 16 blocks of 4 pages to their first collection, and makes the `reads`, each
/// a time in µs and a page. It returns their latencies in µs, and the waits of the last.
///
/// A *row* is one page of each plane. 32 rows fill 8 blocks, and rewriting 16 of them leaves two
/// pages of each live. The next program leaves 15 pages free, which is below a quarter. So from
/// time 0 the die programs for 900 µs, copies twice for 840 µs and erases for 2,000: until 4,580.
fn read_during_gc(gc: GcMode, reads: &'static [(u64, u64)]) -> (Vec<u64>, Waits) {
    // A flush starts with the second dirty page, or with the third dirty stripe.
    let (config, buffer_pages, row_pages, lag) = match has_parity(gc) {
        true => (config(4, 1, 16, 4), 8, 3, 2),
        false => (config(2, 2, 16, 4), 2, 4, 1),
    };
    let mut options = options(gc, buffer_pages);
    (options.aged, options.over_provisioning) = (false, 0.5);
    (options.gc_start_free_share, options.gc_forced_free_share) = (0.25, 0.0);
    with_drive(config, options, move |drive, tenant| {
        let (runtime, mut finished) = (drive.runtime(), Vec::new());
        let rows = (0..32).chain((0..32).filter(|row| row % 4 < 2)).chain([24, 20, 16]);
        let step = if has_parity(gc) { row_pages } else { 1 };
        let pages =
            rows.flat_map(|row| (row * row_pages..(row + 1) * row_pages).step_by(step as _));
        for page in pages.take((48 * row_pages / step + 1 + lag) as usize) {
            runtime.sleep(Duration::from_millis(10));
            let write = Request::new(RequestKind::Write, page * PAGE, step * PAGE);
            drive.submit(tenant, write, &mut finished).unwrap();
        }
        assert_eq!(drive.stats().erases, 0);
        let start_ns = runtime.now_ns();
        for (at_us, page) in reads {
            runtime.sleep_until_ns(start_ns + at_us * 1000);
            let read = Request::new(RequestKind::Read, page * PAGE, PAGE);
            drive.submit(tenant, read, &mut finished).unwrap();
        }
        drive.drain(tenant, &mut finished).unwrap();
        finished.retain(|request| request.kind == RequestKind::Read);
        finished.sort_by_key(|read| read.due_ns);
        let latencies = finished.iter().map(|read| (read.finished_ns - read.due_ns) / 1000);
        (latencies.collect(), finished[finished.len() - 1].waits)
    })
}

// Without parity, page 24 is on the collecting die, 25 on the other channel, 26 on the same one.
#[test]
fn each_mode_blocks_what_it_should() {
    let blocked = 4580 - 1000 + 140;
    for (gc, expected) in [
        (GcMode::Controller, [blocked, blocked, blocked]),
        (GcMode::Base, [blocked, 140, blocked]),
        (GcMode::Plane, [blocked, 140, 140]),
        // The first copy ends at 1,740 µs.
        (GcMode::Preemptive, [740 + 140, 140, 140]),
    ] {
        let reads: [&[_]; 3] = [&[(1000, 24)], &[(1000, 25)], &[(1000, 26)]];
        assert_eq!(reads.map(|reads| read_during_gc(gc, reads).0[0]), expected, "{gc}");
    }
}

#[test]
fn a_blocked_read_blames_gc() {
    for (gc, gc_ns) in [(GcMode::Base, 3_580_000), (GcMode::Preemptive, 740_000)] {
        let (_, waits) = read_during_gc(gc, &[(1000, 24)]);
        assert_eq!([waits.get_ns(WaitCause::Gc), waits.get_ns(WaitCause::Flash)], [gc_ns, 140_000]);
        assert_eq!(waits.total_ns(), gc_ns + 140_000);
    }
}

// With parity, all four planes fall due together. Page 18 is on the first, and 19 on another.
#[test]
fn parity_covers_one_collection_but_not_four() {
    for (gc, expected) in [
        (GcMode::Gtr, [3720, 3720]),
        // Three reads side by side, and 3 µs for the XOR.
        (GcMode::Rgc, [143, 140]),
        (GcMode::TtFlash, [143, 140]),
        (GcMode::None, [140, 140]),
    ] {
        let reads: [&[_]; 2] = [&[(1000, 18)], &[(1000, 19)]];
        assert_eq!(reads.map(|reads| read_during_gc(gc, reads).0[0]), expected, "{gc}");
    }
}

#[test]
fn a_read_is_rebuilt_only_if_gc_outlasts_a_read_on_each_busy_channel() {
    let latencies = |reads| read_during_gc(GcMode::TtFlash, reads).0;
    // 80 µs are left, and no channel is busy.
    assert_eq!(latencies(&[(4500, 18)]), [143]);
    // One is busy, so it waits the 80 µs out.
    assert_eq!(latencies(&[(4490, 19), (4500, 18)]), [140, 80 + 140]);
    // 141 µs are left, so it is rebuilt, and one of its reads waits 130 µs for the other request.
    assert_eq!(latencies(&[(4429, 19), (4439, 18)]), [140, 130 + 143]);
}

#[test]
fn a_full_queue_delays_requests_and_a_full_buffer_delays_writes() {
    let mut options = options(GcMode::Plane, 2);
    options.queue_depth = 1;
    let finished = with_drive(config(2, 1, 64, 64), options, |drive, tenant| {
        let mut finished = Vec::new();
        let (read, write) = (RequestKind::Read, RequestKind::Write);
        for (kind, page) in [(read, 0), (read, 1), (write, 0), (write, 1), (write, 2)] {
            drive.submit(tenant, Request::new(kind, page * PAGE, PAGE), &mut finished).unwrap();
        }
        drive.drain(tenant, &mut finished).unwrap();
        finished
    });
    let ends_us: Vec<_> = finished.iter().map(|request| request.finished_ns / 1000).collect();
    assert_eq!(ends_us, [140, 280, 281, 281, 280 + 900 + 1]);
    assert_eq!(finished[1].waits.get_ns(WaitCause::OwnReads), 140_000);
}

#[test]
fn the_parts_of_every_wait_add_up_even_in_overload() {
    for &gc in GcMode::ALL {
        let load = Load { requests: 3000, gap_us: 150, write_share: 0.4, pages: 2 };
        let finished =
            with_drive(config(4, 2, 32, 16), options(gc, 64), move |d, t| load.play(d, t));
        for request in &finished {
            assert_eq!(request.waits.total_ns(), request.finished_ns - request.due_ns, "{gc}");
        }
        let met_gc = finished.iter().any(|request| request.waits.get_ns(WaitCause::Gc) > 0);
        assert_eq!(met_gc, gc != GcMode::None, "{gc}");
    }
}

#[test]
fn a_blocking_read_takes_its_time_on_the_paced_clock() {
    let runtime = Runtime::paced();
    let medium = Medium::memory(config(2, 1, 16, 4)).unwrap();
    let drive = FirmwareDrive::new(&runtime, medium, &options(GcMode::Base, 2)).unwrap();
    let threads = [1, 2].map(|byte| {
        let (drive, tenant) = (drive.clone(), drive.add_tenant(TenantSpec::new().dies(1)).unwrap());
        std::thread::spawn(move || {
            (0..100).for_each(|n| drive.write(tenant, n % 10 * PAGE, &[byte; 100]).unwrap());
            let (mut bytes, before) = ([0; 100], drive.runtime().waits());
            drive.read(tenant, 0, &mut bytes).unwrap();
            assert_eq!(bytes, [byte; 100]);
            assert!(drive.runtime().waits().since(&before).get_ns(WaitCause::Flash) > 40_000);
        })
    });
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    assert!(drive.stats().erases > 0);
}

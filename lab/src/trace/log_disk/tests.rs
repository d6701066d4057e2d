use flashblox::{Device, Isolation, VirtualSsdSpec};
use nand_model::{Drive, DriveConfig, Medium, Runtime};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::trace::replayer::ReplayOutcome;
use crate::trace::{Completion, ReplayOptions, TraceReplayer, TraceSource};

const PAGE: usize = 4096;

/// One channel's worth of a drive whose erase blocks stripe to 64 KiB.
fn small_ssd(runtime: &Runtime, isolation: Isolation) -> VirtualSsd {
    let mut config = DriveConfig::default();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel, geometry.planes_per_die) = (2, 2, 1);
    (geometry.blocks_per_plane, geometry.pages_per_block, geometry.page_bytes) = (128, 4, 8192);
    let device = Device::on_drive(Drive::new(runtime, Medium::memory(config).unwrap())).unwrap();
    device.alloc_virtual_ssd("trace", VirtualSsdSpec::new(isolation)).unwrap()
}

#[test]
fn pages_read_back_as_last_written_while_the_cleaner_runs() {
    const CLIENTS: usize = 4;
    const PAGES_EACH: usize = 100;
    Runtime::simulate(|runtime| {
        let ssd = small_ssd(&runtime, Isolation::Channel);
        let disk = Arc::new(LogDisk::filled(ssd, (CLIENTS * PAGES_EACH * PAGE) as u64).unwrap());
        let clients = [0, 1, 2, 3].map(|client| {
            let disk = Arc::clone(&disk);
            let work = move || {
                let mut random = Xoshiro256PlusPlus::seed_from_u64(client as u64);
                let mut expected = vec![0; PAGES_EACH * PAGE];
                for _ in 0..1000 {
                    let pages = random.random_range(1..=20);
                    let first = random.random_range(0..=PAGES_EACH - pages);
                    let bytes = &mut expected[first * PAGE..][..pages * PAGE];
                    let first_page = client * PAGES_EACH + first;
                    match random.random_range(0..20) {
                        0 => {
                            bytes.fill(0);
                            let (first_page, pages) = (first_page as u64, pages as u64);
                            let operation = Operation::Trim;
                            disk.serve(&Request { at_ns: 0, operation, first_page, pages })
                                .unwrap();
                        }
                        1..10 => {
                            bytes.chunks_mut(PAGE).for_each(|page| page.fill(random.random()));
                            disk.log.write(first_page, bytes).unwrap();
                        }
                        _ => {
                            let mut found = vec![1; bytes.len()];
                            disk.log.read(first_page, &mut found).unwrap();
                            assert!(found == bytes, "{pages} pages from {first_page}");
                        }
                    }
                }
            };
            runtime.spawn("client", work).unwrap()
        });
        clients.into_iter().for_each(|client| client.join());
        let state = disk.log.state.lock();
        assert!(state.cleaned_blocks > 100 && state.moved_pages > 100);
        assert!(disk.log.ssd.list_blocks().len() <= state.segments.len());
    })
    .unwrap();
}

fn play(
    source: &TraceSource,
    isolation: Isolation,
    flat_out: bool,
) -> (ReplayOutcome, Vec<Completion>) {
    let trace = source.open().unwrap();
    Runtime::simulate(|runtime| {
        let tenant =
            TraceReplayer::on_virtual_ssd(small_ssd(&runtime, isolation), &trace, None).unwrap();
        let seen = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&seen);
        let pace =
            ReplayOptions { duration: std::time::Duration::from_secs(1), queue_depth: 4, flat_out };
        let played = tenant.play(pace, move |done| sink.lock().push(*done)).unwrap();
        (played, seen.lock().clone())
    })
    .unwrap()
}

#[test]
fn every_request_that_falls_due_is_served_or_counted_at_each_level() {
    let duration = std::time::Duration::from_secs(1);
    let source = TraceSource::new("synthetic:web-search").duration(duration).rate_scale(5.0);
    let due = source.open().unwrap().counts().requests;
    for isolation in
        [Isolation::Channel, Isolation::Die, Isolation::SoftPlane, Isolation::Unisolated]
    {
        let (played, completions) = play(&source, isolation, false);
        assert!(completions.len() > 100 && played.overdue > 0, "{isolation}: {played:?}");
        assert_eq!(completions.len() as u64 + played.overdue, due);
        for read in completions.iter().filter(|done| done.operation == Operation::Read) {
            assert_eq!(read.waits.total_ns(), read.end_ns - read.start_ns);
        }
    }
}

#[test]
fn a_short_trace_repeats_at_its_own_rate_or_flat_out() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), "0,R,0,4096,0\n0,W,1048576,4096,10000\n").unwrap();
    let (played, completions) = play(&TraceSource::new(file.path()), Isolation::Channel, false);
    assert_eq!((completions.len(), played.overdue), (100, 0));
    assert_eq!(completions[99].due_ns - completions[0].due_ns, 990_000_000);
    assert!(played.notes.iter().any(|note| note.ends_with("started again: 49.")), "{played:?}");
    assert!(play(&TraceSource::new(file.path()), Isolation::Channel, true).1.len() > 1000);
}

#[test]
fn a_trace_that_fits_millions_of_times_is_counted_without_reading_it_each_time() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), "0,R,0,4096,0\n0,W,1048576,4096,1\n").unwrap();
    let source = TraceSource::new(file.path()).rate_scale(100.0);
    let (played, completions) = play(&source, Isolation::Channel, false);
    assert_eq!(completions.len() as u64 + played.overdue, 100_000_000, "one every 10 ns");
}

#[test]
fn a_footprint_that_does_not_fit_is_refused() {
    let refusal = Runtime::simulate(|runtime| {
        LogDisk::filled(small_ssd(&runtime, Isolation::Die), 1 << 30).err().unwrap().to_string()
    });
    assert!(refusal.unwrap().contains("not 1024 MiB"));
}

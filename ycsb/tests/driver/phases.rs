use std::sync::atomic::{AtomicU64, Ordering};

use flashblox_ycsb::{Operation, Phase};

use super::*;

#[test]
fn all_six_workloads_pass_the_integrity_check_on_real_threads() {
    for name in ["a", "b", "c", "d", "e", "f"] {
        let workload = workload(name, "dataintegrity=true threadcount=3 operationcount=4000");
        let (tenant, samples) = observed(Tenant::new(name, workload.clone(), MemoryStore::new()));
        let loaded = tenant.load(&Runtime::native()).unwrap();
        let ran = tenant.run(&Runtime::native()).unwrap();
        assert_eq!((loaded.operations(), ran.operations()), (1000, 4000));
        assert_eq!((loaded.first_failure(), ran.first_failure()), (None, None), "{name}");
        for &operation in Operation::ALL {
            let count = samples.lock().iter().filter(|s| s.operation == operation).count();
            assert!((count as f64 / 4000.0 - workload.share(operation)).abs() < 0.03, "{name}");
        }
    }
}

#[test]
fn every_record_is_loaded_when_the_threads_do_not_divide_the_count() {
    for (records, threads) in [(1000, 7), (3, 8), (101, 40)] {
        let store = MemoryStore::new();
        let workload = workload("a", &format!("recordcount={records}"));
        let tenant = Tenant::new("t", workload, store.clone()).threads(threads);
        assert_eq!(tenant.load(&Runtime::native()).unwrap().operations(), records as u64);
        assert_eq!(values(&store).len(), records);
    }
}

#[test]
fn workload_d_never_reads_a_record_whose_insert_is_under_way() {
    simulate(|runtime| {
        let (clock, newest_read) = (runtime.clone(), Arc::new(AtomicU64::new(0)));
        let newest = newest_read.clone();
        // Inserts take very different times, so they finish out of order.
        let store = Hooked(MemoryStore::new(), move |access, key: &[u8]| {
            let record: u64 = str::from_utf8(&key[4..])?.parse()?;
            match access {
                Access::Insert => clock.sleep(Duration::from_micros(record * 7919 % 500)),
                Access::Get => drop(newest.fetch_max(record, Ordering::Relaxed)),
            }
            Ok(())
        });
        let workload = workload("d", "insertorder=ordered operationcount=20000");
        let tenant = Tenant::new("t", workload, store).threads(8);
        tenant.load(&runtime).unwrap();
        assert_eq!(tenant.run(&runtime).unwrap().first_failure(), None);
        assert!(newest_read.load(Ordering::Relaxed) > 1800, "reads follow the new records");
    });
}

#[test]
fn record_numbers_beyond_32_bits_load_and_run() {
    let range = "recordcount=6000000000 insertstart=5999999900 insertcount=100";
    let workload = workload("a", &format!("{range} insertorder=ordered operationcount=9000000000"));
    let store = MemoryStore::new();
    simulate(|runtime| {
        let tenant = Tenant::new("t", workload, store.clone());
        tenant.load(&runtime).unwrap();
        let running = tenant.start(&runtime, Phase::Run).unwrap();
        assert_eq!(running.planned(), Some(9_000_000_000));
        assert!(!running.wait(Duration::from_millis(3)));
        running.stop();
        let ran = running.join();
        assert!(ran.operations() > 900 && ran.failures() == 0);
    });
    assert!(store.read(b"user5999999999", &mut Vec::new()).unwrap());
}

#[test]
fn an_update_changes_one_field_unless_all_are_asked_for() {
    for (changes, expected) in [("", 1), ("writeallfields=true", 10)] {
        let store = MemoryStore::new();
        let one_update = format!("recordcount=1 operationcount=1 readproportion=0 {changes}");
        let tenant = Tenant::new("t", workload("a", &one_update), store.clone());
        tenant.load(&Runtime::native()).unwrap();
        let before = values(&store).remove(0);
        tenant.run(&Runtime::native()).unwrap();
        let after = values(&store).remove(0);
        assert_eq!(
            before.chunks(114).zip(after.chunks(114)).filter(|(a, b)| a != b).count(),
            expected
        );
    }
}

#[test]
fn the_integrity_check_finds_one_changed_byte() {
    let store = MemoryStore::new();
    let workload = workload("c", "recordcount=1 dataintegrity=true insertorder=ordered");
    let tenant = Tenant::new("t", workload, store.clone());
    tenant.load(&Runtime::native()).unwrap();
    let mut value = values(&store).remove(0);
    *value.last_mut().unwrap() ^= 1;
    store.write(b"user0", &value).unwrap();
    let ran = tenant.run(&Runtime::native()).unwrap();
    assert_eq!(ran.failures(), 1000);
    assert!(ran.first_failure().unwrap().starts_with("user0: wrong contents"));
}

#[test]
fn a_failed_load_stops_goes_on_or_retries_as_told() {
    for (changes, operations, failures, stored) in [
        ("", 6, 1, 5),
        ("core_workload_insertion_keep_going_on_error=true", 1000, 2, 998),
        ("core_workload_insertion_retry_limit=1", 6, 1, 5),
        ("core_workload_insertion_retry_limit=2", 1000, 0, 1000),
    ] {
        let (memory, calls) = (MemoryStore::new(), AtomicU64::new(0));
        let store = Hooked(memory.clone(), move |_, _: &[u8]| {
            let fails = matches!(calls.fetch_add(1, Ordering::Relaxed), 5 | 6);
            if fails { Err("disk full".into()) } else { Ok(()) }
        });
        let tenant = Tenant::new("t", workload("a", changes), store);
        let loaded = simulate(|runtime| tenant.load(&runtime)).unwrap();
        assert_eq!((loaded.operations(), loaded.failures()), (operations, failures), "{changes}");
        assert_eq!(loaded.first_failure(), Some("user1000385178204227360: disk full"));
        assert_eq!(values(&memory).len(), stored);
    }
}

#[test]
fn a_tenants_choices_follow_from_its_seed_and_name_alone() {
    let history = |name: &str, seed: u64, neighbours: usize| {
        simulate(|runtime| {
            let tenant = |name: &str, store| {
                let tenant = Tenant::new(name, workload("a", "recordcount=50"), store);
                tenant.seed(seed).threads(3).target_ops_per_s(50_000.0)
            };
            let store = MemoryStore::new();
            let (ours, samples) = observed(tenant(name, store.clone()));
            let mut tenants = vec![tenant("neighbour", MemoryStore::new()); neighbours];
            tenants.push(ours);
            for phase in [Phase::Load, Phase::Run] {
                let started: Vec<_> = tenants.iter().map(|t| t.start(&runtime, phase)).collect();
                started.into_iter().for_each(|running| drop(running.unwrap().join()));
            }
            (format!("{:?}", samples.lock()), values(&store))
        })
    };
    let alone = history("ours", 1, 0);
    assert!(alone == history("ours", 1, 2));
    assert!(alone != history("ours", 2, 0));
    assert!(alone != history("other", 1, 0));
}

#[test]
fn impossible_tenants_are_refused() {
    let tenant = Tenant::new("t", workload("a", ""), MemoryStore::new());
    for (tenant, expected) in [
        (tenant.clone().threads(0), "threads must be from 1 to 4096"),
        (tenant.clone().target_ops_per_s(f64::NAN), "target must be above 0"),
        (tenant.clone().cpu_cost(Duration::ZERO), "cpu_cost must be above 0"),
    ] {
        let message = simulate(|runtime| tenant.run(&runtime)).unwrap_err().to_string();
        assert!(message.starts_with(expected), "{message}");
    }
}

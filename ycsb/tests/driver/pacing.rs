use flashblox_ycsb::{Operation, Phase, WaitCause};

use super::*;

#[test]
fn a_target_spaces_operations_evenly_for_the_whole_duration() {
    let tenant = Tenant::new("t", workload("c", "target=1"), MemoryStore::new());
    let tenant = tenant.threads(3).target_ops_per_s(2000.0).duration(Duration::from_secs(2));
    let (tenant, samples) = observed(tenant);
    let (loaded, ran) = simulate(|rt| (tenant.load(&rt).unwrap(), tenant.run(&rt).unwrap()));
    assert_eq!(loaded.elapsed(), 334 * Duration::from_micros(2), "the load runs flat out");
    assert_eq!((ran.operations(), ran.overdue(), ran.ops_per_s().round()), (4000, 0, 2000.0));
    for pair in samples.lock().windows(2) {
        assert!((pair[1].due_ns - pair[0].due_ns).abs_diff(500_000) <= 1);
        assert_eq!(pair[0].start_ns, pair[0].due_ns);
    }
}

#[test]
fn latency_counts_from_the_due_time_when_the_store_falls_behind() {
    simulate(|runtime| {
        // With its CPU cost a read takes 2 ms, and one falls due every millisecond.
        let store = slow_reads(&runtime, Duration::from_micros(1998));
        let tenant = Tenant::new("t", workload("c", "target=1000"), store);
        let (tenant, samples) = observed(tenant.duration(Duration::from_secs(1)));
        tenant.load(&runtime).unwrap();
        let ran = tenant.run(&runtime).unwrap();
        assert_eq!((ran.operations(), ran.overdue()), (500, 500));
        for (sample, expected_ms) in samples.lock().iter().zip(2..) {
            assert!((sample.end_ns - sample.due_ns).abs_diff(expected_ms * 1_000_000) <= 1);
        }
        assert_eq!(ran.latency(Operation::Read).unwrap().max_us() as u64 / 1_000, 501);
    });
}

#[test]
fn each_call_to_the_store_is_charged_and_shows_in_the_waits() {
    let workload = workload("f", "updateproportion=1 scanproportion=1 insertproportion=1");
    let tenant = Tenant::new("t", workload, MemoryStore::new()).cpu_cost(Duration::from_micros(5));
    let (tenant, samples) = observed(tenant);
    simulate(|runtime| tenant.load(&runtime).and_then(|_| tenant.run(&runtime))).unwrap();
    assert_eq!(samples.lock().len(), 1000);
    for sample in samples.lock().iter() {
        let cost_ns = match sample.operation {
            Operation::Update => 10_000,
            Operation::ReadModifyWrite => 15_000,
            _ => 5_000,
        };
        assert_eq!(sample.end_ns - sample.due_ns, cost_ns);
        assert_eq!(
            (sample.waits.get_ns(WaitCause::Cpu), sample.waits.total_ns()),
            (cost_ns, cost_ns)
        );
    }
}

#[test]
fn a_time_limit_or_a_stop_ends_an_endless_run() {
    simulate(|runtime| {
        let store = MemoryStore::new();
        let tenant = |changes| Tenant::new("t", workload("c", changes), store.clone());
        tenant("").load(&runtime).unwrap();
        let limited = tenant("operationcount=0 maxexecutiontime=0.01").run(&runtime).unwrap();
        assert_eq!((limited.operations(), limited.elapsed()), (5000, Duration::from_millis(10)));

        let running = tenant("operationcount=0 target=1e-300").start(&runtime, Phase::Run).unwrap();
        runtime.sleep(Duration::from_secs(1));
        running.stop();
        assert_eq!(running.join().elapsed(), Duration::from_secs(1));
    });
}

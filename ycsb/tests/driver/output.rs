use flashblox_ycsb::Phase;

use super::*;

const MILLISECOND: Duration = Duration::from_millis(1);

#[test]
fn the_summary_has_ycsbs_lines() {
    let workload = workload("c", "threadcount=2 hdrhistogram.percentiles=50,99.9");
    let ran = simulate(|runtime| {
        let tenant = Tenant::new("t", workload.clone(), slow_reads(&runtime, MILLISECOND / 10));
        tenant.load(&runtime).and_then(|_| tenant.run(&runtime)).unwrap()
    });
    assert_eq!(
        workload.output().summary(&ran, 48 * MILLISECOND, MILLISECOND),
        "[OVERALL], RunTime(ms), 100
[OVERALL], Throughput(ops/sec), 10000.0
[READ], Operations, 1000
[READ], AverageLatency(us), 102.0
[READ], MinLatency(us), 101
[READ], MaxLatency(us), 102
[READ], 50thPercentileLatency(us), 102
[READ], 99.9PercentileLatency(us), 102
[READ], Return=OK, 1000
[CLEANUP], Operations, 2
[CLEANUP], AverageLatency(us), 500.0
[CLEANUP], MinLatency(us), 0
[CLEANUP], MaxLatency(us), 1000
[CLEANUP], 50thPercentileLatency(us), 0
[CLEANUP], 99.9PercentileLatency(us), 1000
"
    );
}

#[test]
fn failures_and_intended_latencies_have_their_own_series() {
    let workload = workload("f", "readproportion=0 dataintegrity=true measurement.interval=both");
    let never_loaded = Tenant::new("t", workload.clone(), MemoryStore::new());
    let ran = simulate(|runtime| never_loaded.run(&runtime)).unwrap();
    let summary = workload.output().summary(&ran, Duration::ZERO, Duration::ZERO);
    assert_eq!((ran.operations(), ran.failures()), (1000, 1000));
    for line in [
        "[READ], Return=NOT_FOUND, 1000",
        "[READ-FAILED], Operations, 1000",
        "[Intended-READ-FAILED], Operations, 1000",
        "[UPDATE], Return=NOT_FOUND, 1000",
        "[VERIFY], Return=ERROR, 1000",
    ] {
        assert!(summary.contains(line), "{line} in {summary}");
    }
    assert!(!summary.contains("[READ-MODIFY-WRITE], Return"));
}

#[test]
fn a_scan_that_finds_nothing_succeeds() {
    let workload = workload("e", "insertproportion=0");
    let tenant = Tenant::new("t", workload.clone(), MemoryStore::new());
    let summary = |runtime: &Runtime| {
        workload.output().summary(&tenant.run(runtime).unwrap(), Duration::ZERO, Duration::ZERO)
    };
    simulate(|runtime| {
        let empty = summary(&runtime);
        assert!(empty.contains("[SCAN], Return=OK, 1000") && !empty.contains("PER-RECORD"));
        tenant.load(&runtime).unwrap();
        assert!(summary(&runtime).contains("[SCAN-LATENCY-PER-RECORD], Operations, 1000"));
    });
}

#[test]
fn status_lines_cover_their_interval_and_take_nothing_from_the_summary() {
    let workload = workload("c", "target=400 label=first");
    simulate(|runtime| {
        let tenant = Tenant::new("t", workload.clone(), MemoryStore::new());
        tenant.load(&runtime).unwrap();
        let mut running = tenant.start(&runtime, Phase::Run).unwrap();
        let [_, second] = [(); 2].map(|()| {
            running.wait(Duration::from_secs(1));
            workload.output().status_line(&mut running)
        });
        let expected = " 2 sec: 800 operations; 400 current ops/sec; est completion in 1 second \
                        [READ: Count=400, Max=2, Min=2, Avg=2, 50=2, 90=2, 99=2, 99.9=2, 99.99=2] ";
        assert!(second.starts_with("first ") && second.ends_with(expected), "{second}");
        assert_eq!(running.join().latency(flashblox_ycsb::Operation::Read).unwrap().count(), 1000);
    });
}

//! How fast the conventional firmware is simulated, on the whole 256 GiB `ttflash` preset.

use std::error::Error;
use std::time::{Duration, Instant};

use nand_model::firmware::{
    FirmwareDrive, FirmwareOptions, GcMode, Request, RequestKind, TenantSpec,
};
use nand_model::{DriveConfig, DriveError, Medium, Runtime};

const REQUESTS: u64 = 1_000_000;
/// As in the ttFlash paper's synthetic load: one full stripe.
const REQUEST_BYTES: u64 = 28 << 10;

/// Requests at random addresses, at a rate that the drive can keep up with.
#[derive(Clone, Copy)]
struct Load {
    read_percent: u64,
    gap: Duration,
}

const LOADS: [Load; 3] = [
    Load { read_percent: 100, gap: Duration::from_micros(520) },
    Load { read_percent: 70, gap: Duration::from_micros(1040) },
    Load { read_percent: 0, gap: Duration::from_micros(1730) },
];

/// Arguments name the GC modes to run.
fn main() -> Result<(), Box<dyn Error>> {
    let mut modes: Vec<GcMode> = std::env::args().filter_map(|name| name.parse().ok()).collect();
    if modes.is_empty() {
        modes = vec![GcMode::Base, GcMode::Preemptive, GcMode::TtFlash];
    }
    println!("gc          reads %  ageing s  page operations  millions a second");
    for (gc, load) in modes.into_iter().flat_map(|gc| LOADS.map(|load| (gc, load))) {
        let (ageing_s, operations, running_s) =
            Runtime::simulate(move |rt| measure(&rt, gc, load))??;
        let (reads, rate) = (load.read_percent, operations as f64 / running_s / 1e6);
        println!("{gc:<10} {reads:>8} {ageing_s:>9.2} {operations:>16} {rate:>18.2}");
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if let Some(peak) = status.lines().find_map(|line| line.strip_prefix("VmHWM:")) {
        println!("peak memory: {}", peak.trim());
    }
    Ok(())
}

/// The seconds to age the drive, the pages that the load read and programmed, and its seconds.
fn measure(runtime: &Runtime, gc: GcMode, load: Load) -> Result<(f64, u64, f64), DriveError> {
    let mut options = FirmwareOptions::preset("ttflash")?;
    options.gc = gc;
    let (clock, medium) = (Instant::now(), Medium::timing_only(DriveConfig::preset("ttflash")?)?);
    let start_s = host_s(clock);
    let drive = FirmwareDrive::new(runtime, medium, &options)?;
    let tenant = drive.add_tenant(TenantSpec::new())?;
    drive.age(|_, _| {})?;
    drive.warm_buffer(tenant, [])?;
    let aged_s = host_s(clock);

    let (places, mut finished) = (drive.capacity_bytes(tenant)? / REQUEST_BYTES, Vec::new());
    for index in 0..REQUESTS {
        let scattered = index.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29);
        let scattered = scattered.wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16;
        let kind = if index % 10 * 10 < load.read_percent {
            RequestKind::Read
        } else {
            RequestKind::Write
        };
        let request = Request::new(kind, scattered % places * REQUEST_BYTES, REQUEST_BYTES);
        drive.submit(tenant, request, &mut finished)?;
        finished.clear();
        runtime.sleep(load.gap);
    }
    drive.drain(tenant, &mut finished)?;
    let stats = drive.stats();
    Ok((aged_s - start_s, stats.page_reads + stats.page_programs(), host_s(clock) - aged_s))
}

/// This thread's CPU time where Linux gives it, so that a busy machine distorts less.
fn host_s(clock: Instant) -> f64 {
    let figures = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let cpu_ns = figures.split(' ').next().and_then(|ns| ns.parse::<f64>().ok());
    cpu_ns.map_or_else(|| clock.elapsed().as_secs_f64(), |ns| ns / 1e9)
}

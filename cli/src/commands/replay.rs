//! `blox replay`: a block trace on the conventional firmware.

use std::path::PathBuf;
use std::time::Duration;

use flashblox_lab::trace::{Format, TimeUnit, Trace, TraceSource};
use flashblox_lab::{Error, Replay};

use crate::experiment::{ExperimentArgs, parse_setting};
use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A trace file, plain or gzipped, or synthetic:NAME
    trace: PathBuf,

    /// Read the file in this format instead of detecting one
    #[arg(long, value_name = "NAME")]
    format: Option<Format>,

    /// The unit of the time column, where the file cannot tell
    #[arg(long, value_name = "ns|us|ms")]
    time_unit: Option<TimeUnit>,

    /// Play only the requests to this device
    #[arg(long, value_name = "NAME")]
    device: Option<String>,

    /// Make requests arrive this many times as fast
    #[arg(long, value_name = "X", default_value_t = 1.0)]
    rate_scale: f64,

    /// Make requests this many times as long
    #[arg(long, value_name = "X", default_value_t = 1.0)]
    size_scale: f64,

    /// How long a synthetic trace lasts [default: 10]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    duration_s: Option<Duration>,

    /// The drive: ttflash, flashblox, upi or dfc
    #[arg(long, value_name = "NAME", default_value = "ttflash")]
    preset: String,

    /// GC modes to compare: none, base, controller, preemptive, plane, gtr, rgc, ttflash, or all
    #[arg(
        long,
        value_name = "MODE,...",
        value_delimiter = ',',
        default_value = "none,base,ttflash"
    )]
    gc: Vec<String>,

    /// Override a field of the drive or its firmware, such as victim_live_share=0.5
    #[arg(long, value_name = "FIELD=VALUE", value_parser = parse_setting)]
    set: Vec<(String, String)>,

    #[command(flatten)]
    experiment: ExperimentArgs,
}

pub(crate) fn run(args: Args) -> Outcome {
    let seed = args.experiment.seed.unwrap_or(0);
    let replay = configure(&args, open(&args, seed)?).map_err(Failure::usage)?.seed(seed);
    let results = args.experiment.run(|progress| replay.run(progress))?;
    args.experiment.emit(&results, &replay.report(&results))
}

fn open(args: &Args, seed: u64) -> Outcome<Trace> {
    let mut source = TraceSource::new(&args.trace).seed(seed);
    source = source.rate_scale(args.rate_scale).size_scale(args.size_scale);
    source = args.format.into_iter().fold(source, TraceSource::format);
    source = args.time_unit.into_iter().fold(source, TraceSource::time_unit);
    source = args.device.as_deref().into_iter().fold(source, TraceSource::device);
    source = args.duration_s.into_iter().fold(source, TraceSource::duration);
    let trace = source.open().map_err(|error| match error.is_usage() {
        true => Failure::usage(error),
        false => error.into(),
    })?;
    if args.duration_s.is_some() && !trace.is_synthetic() {
        return Err(Failure::usage("--duration-s is for synthetic traces; a file is played whole"));
    }
    Ok(trace)
}

fn configure(args: &Args, trace: Trace) -> Result<Replay, Error> {
    let replay = Replay::new(trace, &args.preset)?.gc_modes(&args.gc)?;
    let replay =
        args.set.iter().try_fold(replay, |replay, (field, value)| replay.set(field, value))?;
    replay.capacity_bytes()?;
    Ok(replay)
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("expected a number of seconds")
}

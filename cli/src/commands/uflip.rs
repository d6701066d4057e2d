//! `blox uflip`.

use flashblox_lab::uflip::Uflip;

use crate::experiment::{ExperimentArgs, parse_setting};
use crate::failure::{Failure, Outcome};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The drive: dfc (the paper's), flashblox, ttflash or upi
    #[arg(long, value_name = "NAME", default_value = "dfc")]
    preset: String,

    /// Override a field of the drive, such as channels=4; may be repeated
    #[arg(long = "set", value_name = "FIELD=VALUE", value_parser = parse_setting)]
    overrides: Vec<(String, String)>,

    #[command(flatten)]
    experiment: ExperimentArgs,
}

pub(crate) fn run(args: Args) -> Outcome {
    let mut uflip = Uflip::new(&args.preset).map_err(Failure::usage)?;
    for (field, value) in &args.overrides {
        uflip = uflip.set(field, value).map_err(Failure::usage)?;
    }
    if let Some(seed) = args.experiment.seed {
        uflip = uflip.seed(seed);
    }
    let results = args.experiment.run(|progress| uflip.run(progress))?;
    args.experiment.emit(&results, &results.report())
}

//! `blox uflip`

use flashblox_lab::uflip::Uflip;

use crate::experiment::{DriveArgs, ExperimentArgs};
use crate::failure::Outcome;

#[derive(clap::Args)]
#[command(mut_arg("preset", |preset| preset.default_value("dfc")))]
pub(crate) struct Args {
    #[command(flatten)]
    drive: DriveArgs,

    #[command(flatten)]
    experiment: ExperimentArgs,
}

pub(crate) fn run(args: Args) -> Outcome {
    let uflip = args.drive.apply(Uflip::new(&args.drive.preset)?, Uflip::set)?;
    let uflip = args.experiment.seed.into_iter().fold(uflip, Uflip::seed);
    let results = args.experiment.run(|progress| uflip.run(progress))?;
    args.experiment.emit(&results, &results.report())
}

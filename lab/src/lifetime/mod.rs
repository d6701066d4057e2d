//! Runs a drive to its death, to compare wear policies.
//!
//! ```
//! use flashblox_lab::Progress;
//! use flashblox_lab::lifetime::{Lifetime, Workload};
//!
//! let results = Lifetime::new(Workload::ChannelKiller, "flashblox")?.run(&Progress::silent())?;
//! let share = |label| results.run(label).map(|run| run.share_of_ideal);
//! assert!(share("none") < Some(0.07) && share("default") > Some(0.99));
//! # Ok::<(), flashblox_lab::Error>(())
//! ```

mod erase_rates;
mod loads;
mod results;
mod settings;
mod simulation;
mod summary;
#[cfg(test)]
mod tests;

pub use erase_rates::EraseRate;
pub use flashblox::WearPolicy;
pub use results::{LifetimeResults, LifetimeRun};
pub use settings::{Lifetime, Workload};

use crate::{Error, Progress, parallel};
use simulation::simulate;

impl Lifetime {
    /// Runs every policy.
    ///
    /// # Errors
    /// [`Error::Invalid`] for a setting that is out of range or does not suit the workload.
    pub fn run(&self, progress: &Progress) -> Result<LifetimeResults, Error> {
        let (tenants, progress) = loads::Tenants::new(self, progress)?;
        let numbers: Vec<_> = (0..tenants.drives).collect();
        let drives = parallel::run_all(&numbers, &progress, |&number, progress| {
            let load = tenants.load(number)?;
            let ideal_s = load.ideal_life_s();
            let lives = self.policies.iter().enumerate().map(|(index, &policy)| {
                // Only the first drive is plotted.
                let mut history = results::History::new(ideal_s, number == 0);
                let life = simulate(&load, policy, |at_s, imbalance| {
                    if history.add(at_s, imbalance) {
                        let done = index as f64 + at_s / ideal_s;
                        progress.report_fraction("wearing", done / self.policies.len() as f64);
                    }
                });
                results::Outcome::new(life, ideal_s, history)
            });
            let lives: Vec<_> = lives.collect();
            progress.report_fraction("wearing", 1.0);
            Ok(lives)
        })?;
        Ok(LifetimeResults::new(self, tenants, &drives))
    }
}

//! Repeatable tail-latency and wear experiments on a modelled SSD.

mod conventional;
mod error;
pub mod lifetime;
mod parallel;
mod progress;
mod replay;
mod report;
mod results;
mod scenario;
pub mod trace;
pub mod uflip;

pub use error::Error;
pub use progress::Progress;
pub use replay::Replay;
pub use report::Report;
pub use results::{DriveResult, Figures, Latency, Results, Run, TenantResult};
pub use scenario::Scenario;

use report::{Bars, Cell, HeatMap, Plot, Table};

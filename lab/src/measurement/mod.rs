//! What a run measures. Serialised, these types are the body of the JSON results.

mod figures;
mod firmware;
mod latency;
mod run;
mod timeline;
mod wait_split;

pub use figures::Figures;
pub(crate) use figures::rounded;
pub(crate) use firmware::FirmwareReading;
pub use latency::Latency;
pub(crate) use latency::LatencyRecorder;
pub use run::{DriveResult, Run, TenantResult};
pub(crate) use timeline::{Activity, Timeline};
pub(crate) use wait_split::WAIT_PARTS;

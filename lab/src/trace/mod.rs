//! Block I/O traces: files in the common public formats, and seeded synthetic ones.
//!
//! Opening a trace reads it once, which checks every line and counts the requests. Each
//! run then streams it again, fitted to the drive it runs on.
//!
//! ```
//! use flashblox_lab::trace::TraceSource;
//!
//! let trace = TraceSource::new("synthetic:web-search").seed(7).open()?;
//! let counts = trace.counts();
//! assert!(counts.reads > 4 * counts.writes);
//! # Ok::<(), flashblox_lab::Error>(())
//! ```

mod arrivals;
mod detect;
mod disk;
mod fields;
pub(crate) mod firmware_disk;
mod fit;
mod format;
mod lines;
mod log_disk;
mod open;
mod reader;
mod record;
mod source;
mod survey;
mod synthetic;
mod tenant;
#[cfg(test)]
mod tests;

pub(crate) use fit::{Request, Requests};
pub use format::{Format, TimeUnit};
pub use open::Trace;
pub(crate) use record::Operation;
use record::{Record, SECOND_NS, SECTOR_BYTES};
pub use source::TraceSource;
pub use survey::Counts;
pub(crate) use tenant::{Completion, DEFAULT_FOOTPRINT_BYTES, Pace, TraceTenant};

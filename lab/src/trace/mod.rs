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
mod fields;
pub(crate) mod firmware_disk;
mod fit;
mod format;
mod lines;
mod log_disk;
mod reader;
mod source;
mod survey;
mod synthetic;
mod tenant;
#[cfg(test)]
mod tests;

pub(crate) use fit::{Request, Requests};
pub use format::{Format, TimeUnit};
pub use source::{Trace, TraceSource};
pub use survey::Counts;
pub(crate) use tenant::{Completion, DEFAULT_FOOTPRINT_BYTES, Pace, TraceTenant};

const SECTOR_BYTES: u64 = 512;
const SECOND_NS: u64 = 1_000_000_000;

/// What a request asks of the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Read,
    Write,
    Trim,
}

/// A request of at least one byte, as the trace states it. Its end does not overflow.
#[derive(Clone, Copy, Debug)]
struct Record {
    /// Wide, because some formats count from the year 1601.
    time_ns: u128,
    /// Devices are numbered in order of first appearance.
    device: usize,
    operation: Operation,
    offset_bytes: u64,
    length_bytes: u64,
}

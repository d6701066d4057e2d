//! Block I/O traces: files in the common public formats, and seeded synthetic ones.
//!
//! Opening a trace reads it once, which checks every line and counts the requests. Each
//! run then streams it again, fitted to the drive it runs on.
//!
//! ```
//! use flashblox_lab::trace::TraceSource;
//!
//! let trace = TraceSource::new("synthetic:web-search").seed(7).open()?;
//! let mut served = 0;
//! for request in trace.requests(1 << 30, 4096)? {
//!     let request = request?;
//!     assert!((request.first_page + request.pages) * 4096 <= 1 << 30);
//!     served += 1;
//! }
//! assert_eq!(served, trace.counts().requests);
//! # Ok::<(), flashblox_lab::trace::TraceError>(())
//! ```

mod detect;
mod error;
mod fields;
mod fit;
mod format;
mod lines;
mod log_disk;
mod reader;
mod source;
mod synthetic;
mod tenant;
mod timeline;

pub use error::TraceError;
pub use fit::{Request, Requests};
pub use format::{Format, TimeUnit};
pub use source::{Counts, Trace, TraceSource};
pub use synthetic::synthetic_traces;
pub(crate) use tenant::{Completion, Disk, Pace, TraceTenant, default_footprint_bytes};

const SECTOR_BYTES: u64 = 512;
const SECOND_NS: u64 = 1_000_000_000;

/// What a request asks of the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Read pages.
    Read,
    /// Write pages.
    Write,
    /// Declare that pages hold nothing of value.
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

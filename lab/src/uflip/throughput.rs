//! What one pattern, or one LUN, achieved.

use super::paper::Basis;
use crate::Latency;

/// One I/O pattern on a new drive.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct UflipRun {
    /// The micro-benchmark and the pattern, such as `uoc2-write-4-luns-1-thread`.
    pub label: String,
    /// Millions of bytes read and written each simulated second.
    pub mb_per_s: f64,
    /// What the paper measured on its real drive, where it says and the preset is `dfc`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paper_mb_per_s: Option<f64>,
    /// Whether the preset was fitted to the paper's figure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub basis: Option<Basis>,
    /// The latency of its reads, if it has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub read: Option<Latency>,
    /// The latency of its writes, if it has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub write: Option<Latency>,
}

#[derive(Clone, Debug, serde::Serialize)]
pub(super) struct LunThroughput {
    pub(super) channel: u32,
    pub(super) lun: u32,
    pub(super) read_mb_per_s: f64,
    pub(super) write_mb_per_s: f64,
}

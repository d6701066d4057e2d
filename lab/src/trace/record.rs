//! One request as a trace states it, and the units that traces use.

pub(super) const SECTOR_BYTES: u64 = 512;
pub(super) const SECOND_NS: u64 = 1_000_000_000;

/// What a request asks of the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Read,
    Write,
    Trim,
}

/// A request of at least one byte, as the trace states it. Its end does not overflow.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    /// Wide, because some formats count from the year 1601.
    pub(super) time_ns: u128,
    /// Devices are numbered in order of first appearance.
    pub(super) device: usize,
    pub(super) operation: Operation,
    pub(super) offset_bytes: u64,
    pub(super) length_bytes: u64,
}

//! The two phases of a benchmark.

/// The two halves of a benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Inserts the records.
    Load,
    /// Performs the workload's mix of operations on loaded records.
    Run,
}

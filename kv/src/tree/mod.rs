//! The shape of the tree, and walks over it.

mod merge;
mod run;
mod version;

pub(crate) use merge::{Merge, Overlay, OverlayCursor, Source};
pub(crate) use run::{Part, Run, RunCursor};
pub(crate) use version::{LogPosition, ValueBlock, Version};

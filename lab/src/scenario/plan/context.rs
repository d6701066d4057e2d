//! The folder and scale that apply to every table of a file.

use std::path::Path;

use crate::MIB;

pub(crate) struct Context<'a> {
    /// Relative paths start here.
    pub(crate) folder: &'a Path,
    pub(crate) scale: u32,
}

impl Context<'_> {
    pub(crate) fn scaled_bytes(&self, mib: f64) -> u64 {
        (mib * f64::from(self.scale) * MIB) as u64
    }
}

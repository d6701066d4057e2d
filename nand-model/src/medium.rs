//! What a drive keeps while its power is off.

use std::collections::BTreeMap;
use std::fmt;

use crate::chip::Chip;
use crate::{DriveConfig, DriveError};

/// The flash of a drive, and what its capacitor saved. It belongs to no runtime, so it can be
/// carried from one simulation to the next.
pub struct Medium {
    pub(crate) config: DriveConfig,
    pub(crate) stores_data: bool,
    pub(crate) chips: Vec<Chip>,
    pub(crate) buffers: BTreeMap<u64, Vec<u8>>,
}

impl Medium {
    /// New flash that keeps its pages in memory. Memory follows what is programmed.
    ///
    /// # Errors
    /// Those of [`DriveConfig::validate`].
    pub fn memory(config: DriveConfig) -> Result<Self, DriveError> {
        Self::blank(config, true)
    }

    /// New flash that enforces the rules and takes the time, but reads every page as zeros.
    ///
    /// # Errors
    /// Those of [`DriveConfig::validate`].
    pub fn timing_only(config: DriveConfig) -> Result<Self, DriveError> {
        Self::blank(config, false)
    }

    /// The drive that this medium belongs in.
    pub fn config(&self) -> &DriveConfig {
        &self.config
    }

    /// An independent copy. The two share their pages' memory, so it is cheap.
    ///
    /// # Errors
    /// None for a medium in memory.
    pub fn try_clone(&self) -> Result<Self, DriveError> {
        Ok(Self {
            config: self.config.clone(),
            stores_data: self.stores_data,
            chips: self.chips.clone(),
            buffers: self.buffers.clone(),
        })
    }

    fn blank(config: DriveConfig, stores_data: bool) -> Result<Self, DriveError> {
        config.validate()?;
        let dies = 0..config.geometry.dies();
        let chips = dies.map(|die| Chip::new(&config, die, stores_data)).collect();
        Ok(Self { config, stores_data, chips, buffers: BTreeMap::new() })
    }
}

impl fmt::Debug for Medium {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Medium").field("geometry", &self.config.geometry).finish_non_exhaustive()
    }
}

//! What a drive keeps while its power is off.

mod catalog;
mod file;

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

pub(crate) use file::{DataInFile, MediumFile};

use crate::chip::Chip;
use crate::{DriveConfig, DriveError};

/// The largest slot of an image file.
const MAX_FILED_BLOCK_BYTES: u64 = 1 << 30;

/// The flash of a drive, and what its capacitor saved. It belongs to no runtime, so it can be
/// carried from one simulation to the next.
///
/// A clone is independent, and cheap: the two share the pages that neither has changed.
#[derive(Clone)]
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

    /// New flash that keeps its page data in a new image file, so that it may outgrow memory and
    /// be [saved](Self::save). The file follows the blocks in use, not the drive's capacity.
    ///
    /// ```
    /// use nand_model::*;
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("flash.nand");
    /// let drive = Drive::new(&Runtime::paced(), Medium::create_image(&path, DriveConfig::default())?);
    /// let block = BlockAddress::new(0, 0, 0);
    /// drive.submit_erase(Origin::new(0, Class::Foreground), &[block])?.wait()?;
    /// drive.take_medium().save()?;
    /// drop(drive);
    ///
    /// let drive = Drive::new(&Runtime::paced(), Medium::open_image(&path)?);
    /// assert_eq!(drive.block_info(block)?.erase_count, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// Those of [`DriveConfig::validate`]; [`DriveError::Io`] if the file exists or cannot be made.
    pub fn create_image(path: impl AsRef<Path>, config: DriveConfig) -> Result<Self, DriveError> {
        let medium = Self::memory(config)?;
        let block_bytes = medium.config.geometry.block_bytes();
        if block_bytes > MAX_FILED_BLOCK_BYTES {
            let reason = format!("a block in a file has at most 1 GiB, not {block_bytes} bytes");
            return Err(DriveError::config("pages_per_block", reason));
        }
        medium.saved_in(MediumFile::create(path.as_ref(), block_bytes)?)
    }

    /// The flash in an image file, with its settings, as it was last saved.
    ///
    /// # Errors
    /// [`DriveError::Io`] if the file is absent, in use, damaged or holds something else.
    pub fn open_image(path: impl AsRef<Path>) -> Result<Self, DriveError> {
        let (file, found) = MediumFile::open(path.as_ref())?;
        let medium = catalog::decode(&found.catalog, &found.slots).ok_or_else(|| {
            file::unusable(path.as_ref(), "is damaged: its catalog does not match its contents")
        })?;
        medium.saved_in(file)
    }

    /// Makes this the state that [`open_image`](Self::open_image) finds. A save is durable, and
    /// whole or absent after a crash of the host.
    ///
    /// # Errors
    /// [`DriveError::Io`] if the file fails; [`DriveError::BadCommand`] if the medium has none.
    pub fn save(&self) -> Result<(), DriveError> {
        let file = self.chips.first().and_then(|chip| chip.file.as_ref());
        let file = file.ok_or_else(|| DriveError::bad_command("the medium has no image file"))?;
        let (catalog, slots) = catalog::encode(self);
        file.save(&catalog, slots)
    }

    /// The drive that this medium belongs in.
    pub fn config(&self) -> &DriveConfig {
        &self.config
    }

    fn blank(config: DriveConfig, stores_data: bool) -> Result<Self, DriveError> {
        config.validate()?;
        let dies = 0..config.geometry.dies();
        let chips = dies.map(|die| Chip::new(&config, die, stores_data)).collect();
        Ok(Self { config, stores_data, chips, buffers: BTreeMap::new() })
    }

    /// Saving also frees whatever an earlier process wrote after its last save.
    fn saved_in(mut self, file: MediumFile) -> Result<Self, DriveError> {
        let file = Arc::new(file);
        for chip in &mut self.chips {
            chip.file = Some(Arc::clone(&file));
        }
        self.save()?;
        Ok(self)
    }
}

impl fmt::Debug for Medium {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Medium").field("geometry", &self.config.geometry).finish_non_exhaustive()
    }
}

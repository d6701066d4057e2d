//! A virtual SSD of an image that is followed: read beside its writer, through pinned blocks.
//!
//! These calls serve the store's followers. They are no promise to other callers.

#[doc(hidden)]
pub use flashblox_image::Sighting;

use crate::image::ImageSsd;
use crate::{Block, Error, VirtualSsd};

impl VirtualSsd {
    /// Whether its device was opened with [`follow`](crate::ImageOptions::follow).
    #[doc(hidden)]
    pub fn is_follower(&self) -> bool {
        self.backend::<ImageSsd>().is_some_and(|ssd| ssd.device.is_follower)
    }

    /// The blocks that the writer has now. One that comes or goes meanwhile may be left out.
    #[doc(hidden)]
    pub fn survey_blocks(&self) -> Result<Vec<Sighting>, Error> {
        let ssd = self.followed()?;
        ssd.device.with(|image| image.survey(ssd.owner)).map_err(|error| match error {
            Error::NotFound { .. } => {
                Error::NotFound { what: format!("virtual SSD {:?}", self.name()) }
            }
            other => other,
        })
    }

    /// Gives those that are still there. No writer can free one until its last clone is dropped.
    #[doc(hidden)]
    pub fn pin_blocks(&self, sightings: &[Sighting]) -> Result<Vec<Block>, Error> {
        let extents = self.followed()?.device.with(|image| image.pin(sightings))?;
        Ok(extents.into_iter().map(|extent| self.adopt(Block::in_image(extent))).collect())
    }

    /// Ends all its pins at once. The blocks must not be read afterwards.
    #[doc(hidden)]
    pub fn unpin_all_blocks(&self) -> Result<(), Error> {
        let ssd = self.followed()?;
        ssd.device.with(|image| {
            image.unpin_all(ssd.owner);
            Ok(())
        })
    }

    fn followed(&self) -> Result<&ImageSsd, Error> {
        let ssd = self.backend::<ImageSsd>().filter(|ssd| ssd.device.is_follower);
        ssd.ok_or_else(|| Error::invalid(format!("virtual SSD {:?} is not followed", self.name())))
    }
}

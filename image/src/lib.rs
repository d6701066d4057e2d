//! Append-only erase blocks in one crash-safe host file: the production medium of `flashblox`.
//!
//! An [`Image`] is a file of reusable slots of one size. A slot in use holds an [`Extent`], which
//! is appended to, read anywhere and freed whole. Each extent has an owner, a tag and a generation,
//! kept in a small checksummed label. Its length is recorded only by a clean close, so that an
//! append is one copy and a sync one flush.
//!
//! ```
//! use flashblox_image::ImageOptions;
//! use flashblox_runtime::Runtime;
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("example.blox");
//! let (image, _) = ImageOptions::new().open(&Runtime::native(), &path)?;
//! let owner = image.add_owner(b"logs")?;
//! let extent = image.alloc(owner, 7)?;
//! extent.append(b"hello")?;
//! image.sync(&[&extent])?;
//! drop(image);
//!
//! let (_image, found) = ImageOptions::new().open(&Runtime::native(), &path)?;
//! assert_eq!((found[0].tag(), found[0].written_bytes()), (7, 5));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The image checks its own records. It does not check the bytes of an extent, and after a crash it
//! does not know where they end: the writer frames and checksums them. A [`SimulatedFile`] tests
//! that against power cuts. The repository's `docs/format.md` gives the layout.

mod durability;
mod error;
mod extent;
mod file;
mod follow;
mod format;
mod life_cycle;
mod maintenance;
mod mappings;
mod open;
mod owners;
mod partial_file;
mod pool;
mod rescue;
mod space;
mod storage;

#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

use flashblox_runtime::{Lock, Runtime, Signal, Task};
use parking_lot::Mutex;

pub use error::ImageError;
pub use extent::Extent;
pub use file::simulated::{FileOperation, SimulatedFile};
#[doc(hidden)]
pub use follow::Sighting;
#[doc(hidden)]
pub use life_cycle::{Appender, LifeCycle, Refusal};
pub use open::ImageOptions;
pub use owners::OwnerId;
pub use partial_file::{FileAccess, PartialFile};
pub use rescue::Rescue;

use format::Superblock;
use owners::Owners;
use pool::Pool;
use storage::Storage;

/// An open image file. Dropping it closes the file cleanly and ends the use of its extents.
///
/// In a forked child every call fails or finds nothing, and a drop leaves the file alone.
pub struct Image {
    shared: Arc<Shared>,
    maintenance: Option<Task<()>>,
}

/// Locks are taken in the order of these fields.
struct Shared {
    runtime: Runtime,
    storage: Storage,
    /// Held while the file grows or shrinks, or a hole is made or filled.
    resizing: Lock<()>,
    /// The superblock as it stands on the disk.
    superblock: Lock<Superblock>,
    owners: Mutex<Owners>,
    /// Never held across a system call.
    pool: Mutex<Pool>,
    pins: follow::Pins,
    /// Wakes the maintenance task.
    work: Signal,
    /// A slot that maintenance had taken out of the pool is back.
    slot_returned: Signal,
}

impl Image {
    /// The most bytes that one extent holds.
    pub fn slot_bytes(&self) -> u64 {
        self.shared.storage.layout.slot_bytes()
    }

    /// Records an owner durably, with a description of at most 448 bytes.
    ///
    /// # Errors
    ///
    /// An image holds at most 255 owners.
    pub fn add_owner(&self, description: &[u8]) -> Result<OwnerId, ImageError> {
        self.shared.add_owner(description)
    }

    /// Every owner with its description, oldest first.
    pub fn owners(&self) -> Vec<(OwnerId, Vec<u8>)> {
        let is_usable = self.shared.storage.process.is_current();
        if is_usable { self.shared.owners.lock().list() } else { Vec::new() }
    }

    /// Who may use the file now. A simulated one gives `None`.
    pub fn access(&self) -> Result<Option<FileAccess>, ImageError> {
        let storage = &self.shared.storage;
        storage.check_open()?;
        storage.file.access().map_err(storage.failed("read"))
    }

    /// Removes an owner durably. No later open finds its extents; [`Extent::free`] those at hand
    /// to reuse their slots before then.
    pub fn remove_owner(&self, owner: OwnerId) -> Result<(), ImageError> {
        self.shared.remove_owner(owner)
    }

    /// Makes an empty extent. Its slot has disk space, and holds no bytes of another owner.
    pub fn alloc(&self, owner: OwnerId, tag: u64) -> Result<Extent, ImageError> {
        Extent::alloc(&self.shared, owner, tag)
    }

    /// Holds disk space for the owner's next `slots` allocations, in place of what it held before.
    /// The reservation is made again whenever the image is opened.
    pub fn reserve(&self, owner: OwnerId, slots: u64) -> Result<(), ImageError> {
        self.shared.reserve(owner, slots)
    }

    /// Makes the extents, and all that was appended to them before this call, survive a power cut.
    ///
    /// # Errors
    ///
    /// After one failure the image takes no more changes until it is opened again.
    pub fn sync(&self, extents: &[&Extent]) -> Result<(), ImageError> {
        self.shared.sync(extents)
    }

    /// How many slots are used or reserved. An extent whose [slot](Extent::slot_index) lies past
    /// that many keeps the file longer than it need be.
    #[doc(hidden)]
    pub fn needed_slots(&self) -> Result<u64, ImageError> {
        self.shared.storage.check_open()?;
        let _resizing = self.shared.resizing.lock();
        let pool = self.shared.pool.lock();
        Ok(pool.used_slots() + pool.total_reserved())
    }

    /// Gives all free, unreserved space back to the file system, and shortens the file. New extents
    /// then take the lowest free slots, until the file has no gaps.
    pub fn trim(&self) -> Result<(), ImageError> {
        self.shared.trim()
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        if !self.shared.storage.process.is_current() {
            // The thread exists only in the parent, and may have held any lock at the fork.
            return std::mem::forget((self.maintenance.take(), Arc::clone(&self.shared)));
        }
        self.shared.pool.lock().closing = true;
        self.shared.work.notify_all();
        if let Some(maintenance) = self.maintenance.take() {
            let _ = maintenance.try_join();
            // A close that fails is a crash, from which the next open recovers.
            let _ = self.shared.close();
        }
        self.shared.storage.close();
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Image").field(&self.shared.storage.name).finish()
    }
}

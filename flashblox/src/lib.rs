//! Virtual SSDs with channel, die and soft-plane isolation.
//!
//! A [`Device`] is an image file or a modelled drive. It is divided into [`VirtualSsd`]s, whose
//! tenants allocate, append to, read and free whole erase [`Block`]s.
//!
//! ```
//! use flashblox::{Device, Isolation, VirtualSsdSpec};
//!
//! # let folder = tempfile::tempdir()?;
//! # let path = folder.path().join("tenants.blox");
//! let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(64 << 20);
//! let ssd = Device::open(&path)?.alloc_virtual_ssd("logs", spec)?;
//! let block = ssd.alloc_block(7)?; // 7 is a tag of your choosing
//! ssd.write_data(&block, b"hello")?;
//! ssd.pad(&block)?;
//! ssd.sync(&[&block])?; // now it survives a power cut
//! drop(ssd);
//!
//! let ssd = Device::open(&path)?.find_virtual_ssd("logs").ok_or("it is gone")?;
//! let (block, mut bytes) = (&ssd.list_blocks()[0], [0; 5]);
//! ssd.read_data(block, 0, &mut bytes)?;
//! assert_eq!((block.tag(), &bytes), (7, b"hello"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Device::on_drive`] puts the same calls on a drive of [`nand_model`]. The feature
//! `conventional` adds `Device::conventional`, the baseline on a page-mapped FTL.

mod backend;
mod block;
#[cfg(feature = "conventional")]
mod conventional;
mod device;
mod error;
mod follow;
mod image;
mod modelled;
mod observer;
mod spec;
mod token_bucket;
mod virtual_ssd;
mod wear_policy;

pub use block::Block;
pub use device::Device;
pub use error::Error;
#[doc(hidden)]
pub use flashblox_image::{FileAccess, PartialFile, Rescue};
pub use flashblox_image::{FileOperation, SimulatedFile};
pub use flashblox_runtime::{
    Clock, Lock, LockGuard, Runtime, Signal, SimulationError, Task, WaitCause, Waits,
};
#[doc(hidden)]
pub use flashblox_runtime::{Forked, Process, TaskId};
#[doc(hidden)]
pub use follow::Sighting;
pub use image::ImageOptions;
#[doc(hidden)]
pub use image::UNNAMED_PREFIX;
pub use modelled::{DriveOptions, FlashStats, Wear};
pub use nand_model;
pub use nand_model::{Drive, DriveConfig, DriveError, Medium};
#[doc(hidden)]
pub use observer::BlockCall;
pub use spec::{Isolation, VirtualSsdSpec};
pub use virtual_ssd::{Claim, VirtualSsd};
pub use wear_policy::{DieWear, WearPolicy};

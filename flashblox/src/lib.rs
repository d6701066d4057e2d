//! Virtual SSDs with channel, die and soft-plane isolation.
//!
//! A [`Device`] is an image file or a modelled drive. It is divided into [`VirtualSsd`]s, whose
//! tenants allocate, append to, read and free whole erase [`Block`]s.

mod backend;
mod block;
#[cfg(feature = "conventional")]
mod conventional;
mod device;
mod error;
mod image;
mod modelled;
mod spec;
mod token_bucket;
mod virtual_ssd;
pub mod wear_policy;

pub use block::Block;
pub use device::Device;
pub use error::Error;
pub use image::ImageOptions;
pub use modelled::{DriveOptions, FlashStats, Wear};
pub use nand_model::image::{FileOperation, SimulatedFile};
pub use nand_model::{Clock, Lock, Runtime, Signal, SimulationError, Task, WaitCause, Waits};
pub use nand_model::{Drive, DriveConfig, DriveError, Medium};
pub use spec::{Isolation, VirtualSsdSpec};
pub use virtual_ssd::{Claim, VirtualSsd};

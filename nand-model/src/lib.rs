//! A model of NAND flash: chips, timing, media and clocks.

mod cells;
mod chip;
mod config;
mod drive;
mod drive_error;
mod faults;
#[cfg(feature = "firmware")]
pub mod firmware;
mod geometry;
pub mod image;
mod medium;
mod page_io;
mod prefetch;
mod presets;
mod runtime;
mod scheduler;

pub use chip::BlockInfo;
pub use config::{DriveConfig, Endurance, Timing};
pub use drive::{Counters, Drive, SectorAddress, Ticket, VectorStatus};
pub use drive_error::DriveError;
pub use faults::{Fault, Faults};
pub use geometry::{BlockAddress, Geometry, PageAddress};
pub use medium::Medium;
pub use page_io::{PageRead, PageWrite};
pub use runtime::{
    Clock, Lock, LockGuard, Runtime, Signal, SimulationError, Task, WaitCause, Waits,
};
pub use scheduler::{
    Class, Command, CommandId, Completion, DieStatus, Operation, Origin, Scheduler, Span,
};

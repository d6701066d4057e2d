//! A model of NAND flash: chips, timing, media and clocks.

mod runtime;

pub use runtime::{
    Clock, Lock, LockGuard, Runtime, Signal, SimulationError, Task, WaitCause, Waits,
};

//! The promises of `docs/durability.md`, tested through the public interface.

#![allow(clippy::unwrap_used, clippy::panic, reason = "helpers of tests fail by panicking")]

mod damage;
mod everyday;
mod fixture;
mod followers;
mod full_disk;
mod kit;
mod known_faults;
mod processes;
mod support;
mod swaps;
mod sweeps;
mod upgrade;

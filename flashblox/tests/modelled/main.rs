//! FlashBlox on a modelled drive, through its public interface.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod allocation;
mod blocks;
mod catch_up;
mod faults;
mod history;
mod isolation;
mod power_cuts;
mod support;
mod swaps;
mod tiny_tail;

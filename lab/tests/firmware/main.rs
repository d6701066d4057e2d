//! Experiments on the conventional firmware.

#![allow(clippy::unwrap_used)]

mod replay;
mod scenarios;

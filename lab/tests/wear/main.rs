//! Traces, trace tenants and whole-life simulation.
#![allow(clippy::unwrap_used)]

mod lifetime;
mod traces;

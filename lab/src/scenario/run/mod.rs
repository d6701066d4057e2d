//! Runs one plan under the virtual clock.

mod meter;
mod rig;
mod simulate;
mod store_tenant;
mod tenant;
mod trace_tenant;

pub(super) use simulate::simulate;

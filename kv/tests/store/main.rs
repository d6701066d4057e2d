//! Tests of the store through its public interface.
#![cfg(test)]

mod bounds;
mod common;
mod costs;
mod everyday;
mod expiry;
mod features;
mod follow;
mod ingest;
mod limits;
mod model;
mod space;
mod transactions;
#[cfg(feature = "typed")]
mod typed;
mod watch;

//! Tests of the store through its public interface.
#![cfg(test)]

mod common;
mod everyday;
mod features;
mod limits;
mod model;
mod space;
mod transactions;
#[cfg(feature = "typed")]
mod typed;
mod watch;

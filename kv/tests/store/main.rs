//! Tests of the store through its public interface.
#![cfg(test)]

mod common;
mod features;
mod limits;
mod model;
mod space;
mod transactions;

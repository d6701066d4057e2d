//! Tests of the store through its public interface.
#![cfg(test)]

mod common;
mod model;

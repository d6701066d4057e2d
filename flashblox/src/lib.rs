//! Virtual SSDs with channel, die and soft-plane isolation.

pub mod wear_policy;

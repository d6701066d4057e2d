//! Virtual SSDs with channel, die and soft-plane isolation.

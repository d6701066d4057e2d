//! An embeddable key-value store that compacts whole erase blocks.

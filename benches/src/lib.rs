//! Benchmarks of the store and the flash model.

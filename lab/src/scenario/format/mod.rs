//! The scenario file's format: its syntax and its keys.

pub(super) mod document;
pub(super) mod keys;

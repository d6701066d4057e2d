//! Small programs that use the store.

/// Runs the code of the guide.
#[cfg(doctest)]
#[doc = include_str!("../../docs/store.md")]
struct Guide;

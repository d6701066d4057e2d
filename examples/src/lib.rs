//! Small programs that use the store.

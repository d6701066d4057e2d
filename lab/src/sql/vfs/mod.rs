//! SQLite's interface to its operating system, on vLFS and the runtime.
//!
//! It serves WAL mode among the connections of one process, and has no temporary files.
//!
//! Every `unsafe` here rests on what SQLite promises a VFS:
//!
//! 1. It passes back the `sqlite3_vfs` that was registered, and only while that is in use.
//! 2. It passes a file that `open` has filled and `close` has not emptied, to one call at a time.
//! 3. Names end in NUL, buffers have the stated length, and other pointers can be written.

mod locks;
#[allow(unsafe_code)]
mod open_file;
mod page_cache;
#[allow(unsafe_code)]
mod registration;
mod storage;

pub(super) use registration::Vfs;

/// The size of a database page.
pub(super) const PAGE_BYTES: usize = 4096;

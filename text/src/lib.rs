//! Reads text files in whichever encoding and line endings an editor saved them.
//!
//! UTF-8, UTF-16 and UTF-32 are told apart by a byte-order mark or, without one, by the zero bytes
//! of a first ASCII character. Lines may end with LF, CRLF or CR.
//!
//! [`decode()`] takes a small file whole, such as a workload or a scenario. [`Lines`] streams a
//! large one, such as a trace or an export.
//!
//! ```
//! // UTF-16 with a byte-order mark and CRLF.
//! let bytes = b"\xff\xfea\0=\x001\0\r\0\n\0";
//! assert_eq!(flashblox_text::decode(bytes)?, "a=1\n");
//! # Ok::<(), flashblox_text::TextError>(())
//! ```

mod abridge;
mod decode;
mod error;
mod lines;
mod wide;

#[doc(hidden)]
pub use abridge::abridged;
pub use decode::decode;
pub use error::TextError;
pub use lines::Lines;
#[doc(hidden)]
pub use lines::trim;

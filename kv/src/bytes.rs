//! The owned byte string that reads return.

use std::borrow::Borrow;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use smallvec::SmallVec;

/// A key or value read from the store. It derefs to `[u8]` and borrows nothing.
///
/// ```
/// let bytes = flashblox_kv::Bytes::from("ada".as_bytes());
/// assert_eq!(bytes, "ada");
/// assert_eq!(&bytes[..2], b"ad");
/// ```
#[derive(Clone, Default, Eq, PartialOrd, Ord)]
pub struct Bytes(SmallVec<[u8; SHORT_BYTES]>);

/// Up to this length it needs no allocation.
pub(crate) const SHORT_BYTES: usize = 40;

impl Bytes {
    /// The front of `padded`. A copy of fixed size is much quicker than one of `length`.
    #[inline(always)]
    pub(crate) fn of_padded(padded: [u8; SHORT_BYTES], length: usize) -> Bytes {
        Bytes(SmallVec::from_buf_and_len(padded, length))
    }
}

impl Deref for Bytes {
    type Target = [u8];
    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl AsRef<[u8]> for Bytes {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl Hash for Bytes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self[..].hash(state);
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Bytes {
    fn eq(&self, other: &T) -> bool {
        self[..] == *other.as_ref()
    }
}

impl From<&[u8]> for Bytes {
    #[inline]
    fn from(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }
}

impl From<Vec<u8>> for Bytes {
    #[inline]
    fn from(bytes: Vec<u8>) -> Self {
        Self(SmallVec::from_vec(bytes))
    }
}

impl From<Bytes> for Vec<u8> {
    fn from(bytes: Bytes) -> Self {
        bytes.0.into_vec()
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "b\"{}\"", self.escape_ascii())
    }
}

//! The part of a read or program command that concerns one page.

use crate::PageAddress;

/// A part of one page to read, and where to put it.
#[derive(Debug)]
pub struct PageRead<'a> {
    pub(crate) page: PageAddress,
    pub(crate) offset: u32,
    pub(crate) len: u32,
    pub(crate) data: &'a mut [u8],
    pub(crate) oob: &'a mut [u8],
}

impl<'a> PageRead<'a> {
    /// Fills `data` from `offset` bytes into the page. It may be empty.
    pub fn new(page: PageAddress, offset: u32, data: &'a mut [u8]) -> Self {
        let len = u32::try_from(data.len()).unwrap_or(u32::MAX);
        Self { page, offset, len, data, oob: &mut [] }
    }

    /// Takes the time of reading `len` bytes, and copies none.
    pub fn discard(page: PageAddress, offset: u32, len: u32) -> Self {
        Self { page, offset, len, data: &mut [], oob: &mut [] }
    }

    /// Also fills `oob` from the start of the page's out-of-band bytes.
    #[must_use]
    pub fn oob(self, oob: &'a mut [u8]) -> Self {
        Self { oob, ..self }
    }
}

/// One page to program. What is left out reads as zeros and takes no memory.
#[derive(Clone, Copy, Debug)]
pub struct PageWrite<'a> {
    pub(crate) page: PageAddress,
    pub(crate) data: &'a [u8],
    pub(crate) oob: &'a [u8],
}

impl<'a> PageWrite<'a> {
    /// Programs the page with `data`, which may be shorter than a page.
    pub fn new(page: PageAddress, data: &'a [u8]) -> Self {
        Self { page, data, oob: &[] }
    }

    /// Stores `oob` in the page's out-of-band bytes.
    #[must_use]
    pub fn oob(self, oob: &'a [u8]) -> Self {
        Self { oob, ..self }
    }
}

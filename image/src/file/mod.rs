//! The interface through which an image reaches its file.

mod bus_errors;
pub(super) mod disk;
mod disk_map;
mod flushers;
pub(super) mod lock;
pub(super) mod mapping;
pub(super) mod memory;
pub(super) mod sharing;
pub(super) mod simulated;

use std::io;
use std::ops::Range;

use mapping::Mapping;
use sharing::Hold;

use crate::FileAccess;

/// A locked file. Until it is flushed, a power cut may leave any 512-byte sector with any
/// content it has had since its last flush, and likewise the length.
pub(super) trait HostFile: Send + Sync {
    fn len(&self) -> io::Result<u64>;

    /// The disk space that the file takes.
    fn allocated_bytes(&self) -> io::Result<u64>;

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Writes zeros. The host may cache each folio as a unit, which it dirties and writes whole.
    fn write_zeros(&self, range: Range<u64>, folio_bytes: u64) -> io::Result<()>;

    /// Gives disk space to a range whose content is of no use, growing the file to hold it.
    fn allocate(&self, range: Range<u64>) -> io::Result<()>;

    /// Takes the disk space from a range, where the host can.
    fn punch(&self, range: Range<u64>) -> io::Result<()>;

    fn truncate(&self, len: u64) -> io::Result<()>;

    /// Makes what was written in the range durable, and the file long enough to hold that. It
    /// promises nothing of holes or of any further length. Once a flush has lost data, every flush
    /// that might have covered that data fails.
    fn flush(&self, range: Range<u64>) -> io::Result<()>;

    /// Makes all bytes, holes and the length durable.
    fn flush_all(&self) -> io::Result<()>;

    /// Makes the file's name durable.
    fn flush_name(&self) -> io::Result<()>;

    /// Drops the cached copies of clean, unmapped pages.
    fn evict(&self, range: Range<u64>);

    /// Starts reading the range into the cache, in single pages.
    fn load(&self, range: Range<u64>);

    /// Tells the host to read only the pages that are asked for.
    fn advise_random(&self);

    /// Maps a range, which may reach past the end. `None` if it is not to be, or cannot be.
    fn map(&self, range: Range<u64>) -> Option<Mapping>;

    /// Who may use the file, if it has a name on this host.
    fn access(&self) -> io::Result<Option<FileAccess>>;

    /// Whether the name by which it was opened now leads to another file.
    fn is_replaced(&self) -> bool {
        false
    }

    /// Locks or unlocks bytes beyond the end. Returns false if another opener's lock is in the way.
    fn try_lock_bytes(&self, _: Range<u64>, _: Hold) -> io::Result<bool> {
        Ok(true)
    }

    /// Lets the next opener in.
    fn unlock(&self);
}

//! The locks by which openers of a file keep out of each other's way. See `docs/format.md`.
//!
//! Release 1 knows only `flock`. Followers need more: locks on bytes far beyond the file's end.
//! Both kinds belong to an open file description, so they work within one process too, and the
//! kernel drops them when their holder dies.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};
use rustix::io::Errno;

use super::lock::try_lock;
use crate::format::{FIRST_FOLLOWED_VERSION, VERSION_OFFSET};

/// The writer holds this exclusively, and readers share it.
const WRITER_BYTE: Range<u64> = 1 << 61..(1 << 61) + 1;
/// Followers share this.
const FOLLOWER_BYTE: Range<u64> = (1 << 61) + 2..(1 << 61) + 3;
/// The bytes from here on stand for slots.
pub(crate) const FIRST_PIN_BYTE: u64 = 1 << 62;

const PAUSE: Duration = Duration::from_millis(2);
/// A writer that is exiting lets go of its two locks one after the other.
const PAUSES_FOR_AN_EXIT: u32 = 10;
/// A writer that is opening a version 1 file must sync it before it raises the version.
const PAUSES_FOR_AN_UPGRADE: u32 = 5000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Writer,
    /// Shares the file with all but a writer.
    Reader,
    /// Shares it with all but a writer of release 1.
    Follower,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hold {
    None,
    Shared,
    Exclusive,
}

/// Returns false if the file is in use. Whatever the outcome, `unlock` must follow.
pub(super) fn lock(file: &File, role: Role) -> io::Result<bool> {
    match role {
        Role::Writer => lock_as_writer(file),
        Role::Reader => {
            Ok(try_lock_bytes(file, WRITER_BYTE, Hold::Shared)? && try_lock(file, false)?)
        }
        Role::Follower => lock_as_follower(file),
    }
}

pub(super) fn unlock(file: &File) {
    let _ = flock(file, FlockOperation::Unlock);
    let _ = try_lock_bytes(file, WRITER_BYTE.start..i64::MAX.cast_unsigned(), Hold::None);
}

/// Returns false if another opener's lock is in the way. On a host without such locks nothing is,
/// as a follower is then a reader.
pub(super) fn try_lock_bytes(file: &File, range: Range<u64>, hold: Hold) -> io::Result<bool> {
    match host::set(file, range, hold) {
        Ok(()) => Ok(true),
        Err(Errno::AGAIN | Errno::ACCESS) => Ok(false),
        Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => Ok(true),
        Err(error) => Err(error.into()),
    }
}

fn lock_as_writer(file: &File) -> io::Result<bool> {
    let lock_alone = || try_lock(file, true);
    if !try_lock_bytes(file, WRITER_BYTE, Hold::Exclusive)? {
        return Ok(false);
    } else if lock_alone()? {
        return Ok(true);
    }
    match host::is_barred(file, FOLLOWER_BYTE, Hold::Exclusive) {
        true => try_lock(file, false),
        // The last follower may have left just now.
        false => lock_alone(),
    }
}

/// A writer of release 1 is kept out by the shared `flock`, or else by the file's version.
fn lock_as_follower(file: &File) -> io::Result<bool> {
    if !try_lock_bytes(file, FOLLOWER_BYTE, Hold::Shared)? {
        return Ok(false);
    }
    let mut pauses_with_no_writer = 0;
    for _ in 0..PAUSES_FOR_AN_UPGRADE {
        if try_lock(file, false)? {
            return Ok(true);
        }
        let mut version = [0];
        if !host::is_barred(file, WRITER_BYTE, Hold::Shared) {
            pauses_with_no_writer += 1;
        } else if file.read_at(&mut version, VERSION_OFFSET)? == 1
            && u32::from(version[0]) >= FIRST_FOLLOWED_VERSION
        {
            return Ok(true);
        }
        if pauses_with_no_writer > PAUSES_FOR_AN_EXIT {
            break;
        }
        std::thread::sleep(PAUSE);
    }
    Ok(false)
}

#[cfg(all(any(target_os = "linux", target_os = "android"), target_pointer_width = "64"))]
#[allow(unsafe_code)]
mod host {
    use std::fs::File;
    use std::io;
    use std::ops::Range;
    use std::os::fd::AsRawFd;

    use rustix::io::{Errno, Result};

    use super::Hold;

    pub(super) fn set(file: &File, range: Range<u64>, hold: Hold) -> Result<()> {
        control(file, libc::F_OFD_SETLK, range, hold).map(drop)
    }

    /// Whether another opener has a lock that is in the way of `hold`.
    pub(super) fn is_barred(file: &File, range: Range<u64>, hold: Hold) -> bool {
        let found = control(file, libc::F_OFD_GETLK, range, hold);
        found.is_ok_and(|found| found.l_type != libc::F_UNLCK as libc::c_short)
    }

    fn control(
        file: &File,
        call: libc::c_int,
        range: Range<u64>,
        hold: Hold,
    ) -> Result<libc::flock> {
        let kind = match hold {
            Hold::None => libc::F_UNLCK,
            Hold::Shared => libc::F_RDLCK,
            Hold::Exclusive => libc::F_WRLCK,
        };
        let mut lock = libc::flock {
            l_type: kind as libc::c_short,
            l_whence: libc::SEEK_SET as libc::c_short,
            l_start: range.start.cast_signed(),
            l_len: (range.end - range.start).cast_signed(),
            l_pid: 0,
        };
        // SAFETY: the descriptor is open, and both calls take a pointer to one `flock`, which they
        // use only until they return.
        match unsafe { libc::fcntl(file.as_raw_fd(), call, &raw mut lock) } {
            -1 => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
            _ => Ok(lock),
        }
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), target_pointer_width = "64")))]
mod host {
    use std::fs::File;
    use std::ops::Range;

    use rustix::io::{Errno, Result};

    use super::Hold;

    pub(super) fn set(_: &File, _: Range<u64>, _: Hold) -> Result<()> {
        Err(Errno::NOSYS)
    }

    pub(super) fn is_barred(_: &File, _: Range<u64>, _: Hold) -> bool {
        false
    }
}

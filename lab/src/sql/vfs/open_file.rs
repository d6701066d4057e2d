//! The `sqlite3_io_methods`: SQLite's calls on an open file.
//!
//! The numbered promises are those of the parent module.

use std::ffi::{c_int, c_void};
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};
use std::{ptr, slice};

use rusqlite::ffi::{self, SQLITE_BUSY, SQLITE_OK, sqlite3_file};

use super::PAGE_BYTES;
use super::locks::{Held, Mode};
use super::storage::{File, Storage};

/// What lies in the memory that SQLite gives a file, which is aligned to eight bytes.
#[repr(C)]
pub(super) struct OpenFile {
    base: sqlite3_file,
    /// It outlives every file, as the VFS does.
    storage: *const Storage,
    file: Arc<File>,
    held: Held,
}

impl OpenFile {
    pub(super) fn new(storage: &Storage, file: Arc<File>) -> Self {
        Self { base: sqlite3_file { pMethods: &METHODS }, storage, file, held: Held::default() }
    }
}

static METHODS: ffi::sqlite3_io_methods = ffi::sqlite3_io_methods {
    iVersion: 2,
    xClose: Some(close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xSync: Some(sync),
    xFileSize: Some(file_size),
    xLock: Some(lock),
    xUnlock: Some(unlock),
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: Some(file_control),
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: Some(shm_map),
    xShmLock: Some(shm_lock),
    xShmBarrier: Some(shm_barrier),
    xShmUnmap: Some(shm_unmap),
    xFetch: None,
    xUnfetch: None,
};

/// # Safety
/// Promise 2.
unsafe fn parts<'a>(file: *mut sqlite3_file) -> (&'a Storage, &'a File, &'a mut Held) {
    // SAFETY: `open` wrote an `OpenFile` there.
    let open = unsafe { &mut *file.cast::<OpenFile>() };
    // SAFETY: see the field.
    (unsafe { &*open.storage }, &open.file, &mut open.held)
}

/// # Safety
/// Promise 3. The bytes need not be initialised.
unsafe fn zeroed<'a>(buffer: *mut u8, length: c_int) -> &'a mut [u8] {
    // SAFETY: they are by the time the slice is made.
    unsafe {
        buffer.write_bytes(0, length as usize);
        slice::from_raw_parts_mut(buffer, length as usize)
    }
}

/// SQLite's code for the outcome of `call`.
pub(super) fn status(
    storage: &Storage,
    failed: c_int,
    call: impl FnOnce() -> flashblox_vlfs::Result<()>,
) -> c_int {
    storage.attempt(call).map_or(failed, |()| SQLITE_OK)
}

unsafe extern "C" fn close(place: *mut sqlite3_file) -> c_int {
    // SAFETY: promise 2, by which nothing uses it after this.
    let (OpenFile { file, mut held, .. }, storage) = unsafe {
        let storage = parts(place).0;
        (place.cast::<OpenFile>().read(), storage)
    };
    file.locks.lock().unmap(&mut held);
    file.locks.lock().lower(&mut held, ffi::SQLITE_LOCK_NONE);
    status(storage, ffi::SQLITE_IOERR_CLOSE, || file.flush())
}

unsafe extern "C" fn read(
    file: *mut sqlite3_file,
    out: *mut c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: promises 2 and 3.
    let ((storage, file, _), buffer) = unsafe { (parts(file), zeroed(out.cast(), length)) };
    match storage.attempt(|| storage.read(file, offset as u64, buffer)) {
        Some(true) => SQLITE_OK,
        Some(false) => ffi::SQLITE_IOERR_SHORT_READ,
        None => ffi::SQLITE_IOERR_READ,
    }
}

unsafe extern "C" fn write(
    file: *mut sqlite3_file,
    data: *const c_void,
    length: c_int,
    offset: i64,
) -> c_int {
    // SAFETY: promises 2 and 3.
    let ((storage, file, _), bytes) =
        unsafe { (parts(file), slice::from_raw_parts(data.cast(), length as usize)) };
    status(storage, ffi::SQLITE_IOERR_WRITE, || storage.write(file, offset as u64, bytes))
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: promise 2.
    let (storage, file, _) = unsafe { parts(file) };
    status(storage, ffi::SQLITE_IOERR_TRUNCATE, || storage.truncate(file, size as u64))
}

unsafe extern "C" fn sync(file: *mut sqlite3_file, _: c_int) -> c_int {
    // SAFETY: promise 2.
    let (storage, file, _) = unsafe { parts(file) };
    status(storage, ffi::SQLITE_IOERR_FSYNC, || storage.sync(file))
}

unsafe extern "C" fn file_size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: promises 2 and 3.
    unsafe { *size = parts(file).1.size() as i64 };
    SQLITE_OK
}

unsafe extern "C" fn lock(file: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: promise 2.
    let (_, file, held) = unsafe { parts(file) };
    if file.locks.lock().raise(held, level) { SQLITE_OK } else { SQLITE_BUSY }
}

unsafe extern "C" fn unlock(file: *mut sqlite3_file, level: c_int) -> c_int {
    // SAFETY: promise 2.
    let (_, file, held) = unsafe { parts(file) };
    file.locks.lock().lower(held, level);
    SQLITE_OK
}

unsafe extern "C" fn check_reserved_lock(
    file: *mut sqlite3_file,
    is_reserved: *mut c_int,
) -> c_int {
    // SAFETY: promises 2 and 3.
    unsafe { *is_reserved = parts(file).1.locks.lock().is_reserved().into() };
    SQLITE_OK
}

extern "C" fn file_control(_: *mut sqlite3_file, _: c_int, _: *mut c_void) -> c_int {
    ffi::SQLITE_NOTFOUND
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    PAGE_BYTES as c_int
}

/// A write never harms the bytes beside it, so SQLite need not pad its log.
extern "C" fn device_characteristics(_: *mut sqlite3_file) -> c_int {
    ffi::SQLITE_IOCAP_POWERSAFE_OVERWRITE
}

unsafe extern "C" fn shm_map(
    file: *mut sqlite3_file,
    region: c_int,
    bytes: c_int,
    may_extend: c_int,
    address: *mut *mut c_void,
) -> c_int {
    // SAFETY: promises 2 and 3. The region is of atomics, so it may be written while it is shared.
    unsafe {
        let (_, file, held) = parts(file);
        let mut locks = file.locks.lock();
        let words = locks.map(held, region as usize, bytes as usize, may_extend != 0);
        *address = words.map_or(ptr::null_mut(), |words| words.as_ptr().cast_mut().cast());
    }
    SQLITE_OK
}

unsafe extern "C" fn shm_lock(
    file: *mut sqlite3_file,
    first: c_int,
    count: c_int,
    flags: c_int,
) -> c_int {
    // SAFETY: promise 2.
    let (_, file, held) = unsafe { parts(file) };
    let (mut locks, slots) = (file.locks.lock(), first as usize..(first + count) as usize);
    if flags & ffi::SQLITE_SHM_UNLOCK != 0 {
        locks.unlock_slots(held, slots);
        return SQLITE_OK;
    }
    let mode = if flags & ffi::SQLITE_SHM_SHARED != 0 { Mode::Shared } else { Mode::Exclusive };
    if locks.lock_slots(held, slots, mode) { SQLITE_OK } else { SQLITE_BUSY }
}

extern "C" fn shm_barrier(_: *mut sqlite3_file) {
    fence(Ordering::SeqCst);
}

unsafe extern "C" fn shm_unmap(file: *mut sqlite3_file, _deletes: c_int) -> c_int {
    // SAFETY: promise 2.
    let (_, file, held) = unsafe { parts(file) };
    file.locks.lock().unmap(held);
    SQLITE_OK
}

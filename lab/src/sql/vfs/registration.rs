//! The `sqlite3_vfs`: its registration, and SQLite's calls on names and on the clock.
//!
//! The numbered promises are those of the parent module.

use std::ffi::{CStr, CString, c_char, c_int};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use flashblox_vlfs::{FileSystem, MAX_NAME_BYTES};
use rusqlite::ffi::{self, SQLITE_OK, sqlite3_file, sqlite3_vfs};

use super::open_file::{OpenFile, status};
use super::storage::Storage;

/// 1970 began on Julian day 2,440,587.5.
const UNIX_EPOCH_JULIAN_MS: i64 = 210_866_760_000_000;

/// A registered VFS. Every connection that uses it must close before it is dropped.
pub(in crate::sql) struct Vfs {
    /// From a box. SQLite links it into a list, so no reference to it is kept.
    registered: *mut sqlite3_vfs,
    name: CString,
    storage: Arc<Storage>,
}

// SAFETY: the pointer is used only to unregister, which SQLite does under a mutex.
unsafe impl Send for Vfs {}
// SAFETY: no method that takes `&self` uses the pointer.
unsafe impl Sync for Vfs {}

impl Vfs {
    pub(in crate::sql) fn register(files: FileSystem, cache_bytes: u64) -> rusqlite::Result<Self> {
        // The name is only ever compared, so it cannot affect a simulation.
        static REGISTERED: AtomicU64 = AtomicU64::new(0);
        let name = CString::new(format!("vlfs-{}", REGISTERED.fetch_add(1, Ordering::Relaxed)))?;
        let storage = Arc::new(Storage::new(files, cache_bytes));
        let registered = Box::into_raw(Box::new(sqlite3_vfs {
            iVersion: 2,
            szOsFile: size_of::<OpenFile>() as c_int,
            mxPathname: MAX_NAME_BYTES as c_int,
            pNext: ptr::null_mut(),
            zName: name.as_ptr(),
            pAppData: Arc::as_ptr(&storage).cast_mut().cast(),
            xOpen: Some(open),
            xDelete: Some(delete),
            xAccess: Some(access),
            xFullPathname: Some(full_pathname),
            // Loading extensions stays switched off, so these are never called.
            xDlOpen: None,
            xDlError: None,
            xDlSym: None,
            xDlClose: None,
            // SQLite seeds one generator for the whole process, and only from its default VFS.
            xRandomness: None,
            xSleep: Some(sleep),
            xCurrentTime: None,
            xGetLastError: None,
            xCurrentTimeInt64: Some(current_time),
            xSetSystemCall: None,
            xGetSystemCall: None,
            xNextSystemCall: None,
        }));
        let vfs = Self { registered, name, storage };
        // SAFETY: the structure, its name and its storage stay in place until it is unregistered.
        match unsafe { ffi::sqlite3_vfs_register(registered, 0) } {
            SQLITE_OK => Ok(vfs),
            code => Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), None)),
        }
    }

    pub(in crate::sql) fn name(&self) -> &CStr {
        &self.name
    }

    pub(in crate::sql) fn storage(&self) -> &Storage {
        &self.storage
    }
}

impl Drop for Vfs {
    fn drop(&mut self) {
        // SAFETY: each `Session` keeps its VFS alive, so none uses it. Unlinked, it is ours alone.
        unsafe {
            ffi::sqlite3_vfs_unregister(self.registered);
            drop(Box::from_raw(self.registered));
        }
    }
}

/// # Safety
/// Promise 1.
unsafe fn storage_of<'a>(vfs: *mut sqlite3_vfs) -> &'a Storage {
    // SAFETY: `register` put the pointer there.
    unsafe { &*(*vfs).pAppData.cast() }
}

/// # Safety
/// Promise 3. A temporary file has no name.
unsafe fn text<'a>(name: *const c_char) -> Option<&'a str> {
    // SAFETY: it is not null.
    (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })?.to_str().ok()
}

unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    place: *mut sqlite3_file,
    flags: c_int,
    granted_flags: *mut c_int,
) -> c_int {
    // SAFETY: promises 1 and 3. `place` has `szOsFile` bytes, and without methods is never closed.
    unsafe {
        (*place).pMethods = ptr::null();
        let (storage, may_create) = (storage_of(vfs), flags & ffi::SQLITE_OPEN_CREATE != 0);
        let opened = text(name).and_then(|name| storage.attempt(|| storage.open(name, may_create)));
        let Some(file) = opened.flatten() else { return ffi::SQLITE_CANTOPEN };
        place.cast::<OpenFile>().write(OpenFile::new(storage, file));
        if !granted_flags.is_null() {
            *granted_flags = flags;
        }
    }
    SQLITE_OK
}

unsafe extern "C" fn delete(vfs: *mut sqlite3_vfs, name: *const c_char, syncs: c_int) -> c_int {
    // SAFETY: promises 1 and 3.
    let (storage, name) = unsafe { (storage_of(vfs), text(name).unwrap_or_default()) };
    status(storage, ffi::SQLITE_IOERR_DELETE, || storage.delete(name, syncs != 0))
}

unsafe extern "C" fn access(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    _: c_int,
    exists: *mut c_int,
) -> c_int {
    // SAFETY: promises 1 and 3.
    let (storage, name) = unsafe { (storage_of(vfs), text(name).unwrap_or_default()) };
    let Some(found) = storage.attempt(|| storage.open(name, false)) else {
        return ffi::SQLITE_IOERR_ACCESS;
    };
    // SAFETY: promise 3. An empty journal counts as none, as in SQLite's own VFS.
    unsafe { *exists = found.is_some_and(|file| file.size() > 0).into() };
    SQLITE_OK
}

unsafe extern "C" fn full_pathname(
    _: *mut sqlite3_vfs,
    name: *const c_char,
    room: c_int,
    out: *mut c_char,
) -> c_int {
    // SAFETY: promise 3, and the name with its NUL is checked to fit.
    unsafe {
        let bytes = CStr::from_ptr(name).count_bytes() + 1;
        if bytes > room as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        ptr::copy(name, out, bytes);
    }
    SQLITE_OK
}

unsafe extern "C" fn sleep(vfs: *mut sqlite3_vfs, microseconds: c_int) -> c_int {
    // SAFETY: promise 1.
    let runtime = unsafe { storage_of(vfs) }.files().db().runtime();
    runtime.sleep(Duration::from_micros(microseconds.unsigned_abs().into()));
    microseconds
}

unsafe extern "C" fn current_time(vfs: *mut sqlite3_vfs, julian_ms: *mut i64) -> c_int {
    // SAFETY: promises 1 and 3.
    unsafe {
        *julian_ms =
            UNIX_EPOCH_JULIAN_MS + storage_of(vfs).files().db().runtime().unix_time_ms() as i64;
    }
    SQLITE_OK
}

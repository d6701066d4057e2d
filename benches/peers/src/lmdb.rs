//! LMDB through its C interface, with a writable map and no read-ahead, which suit it best here.
//!
//! Its unsynced commits survive a kill, but a power cut can ruin the store. It has no checksums.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::path::Path;
use std::ptr::null_mut;
use std::sync::Mutex;

use crate::stores::{Contender, Result};

type Handle = *mut c_void;

#[repr(C)]
struct Slice {
    length: usize,
    data: *const u8,
}

const MAP_BYTES: usize = 1 << 36;
const MDB_NOSYNC: c_uint = 0x10000;
const MDB_RDONLY: c_uint = 0x20000;
const MDB_WRITEMAP: c_uint = 0x80000;
const MDB_NOTLS: c_uint = 0x200000;
const MDB_NORDAHEAD: c_uint = 0x800000;
const MDB_NEXT: c_int = 8;
const MDB_SET_RANGE: c_int = 17;
const MDB_NOTFOUND: c_int = -30798;

#[link(name = "lmdb")]
unsafe extern "C" {
    fn mdb_strerror(_: c_int) -> *const c_char;
    fn mdb_env_create(_: &mut Handle) -> c_int;
    fn mdb_env_set_mapsize(_: Handle, _: usize) -> c_int;
    fn mdb_env_open(_: Handle, _: *const c_char, _: c_uint, _: u32) -> c_int;
    fn mdb_env_sync(_: Handle, _: c_int) -> c_int;
    fn mdb_env_close(_: Handle);
    fn mdb_txn_begin(_: Handle, _: Handle, _: c_uint, _: &mut Handle) -> c_int;
    fn mdb_txn_commit(_: Handle) -> c_int;
    fn mdb_txn_abort(_: Handle);
    fn mdb_txn_reset(_: Handle);
    fn mdb_txn_renew(_: Handle) -> c_int;
    fn mdb_dbi_open(_: Handle, _: *const c_char, _: c_uint, _: &mut c_uint) -> c_int;
    fn mdb_put(_: Handle, _: c_uint, _: &mut Slice, _: &mut Slice, _: c_uint) -> c_int;
    fn mdb_get(_: Handle, _: c_uint, _: &mut Slice, _: &mut Slice) -> c_int;
    fn mdb_cursor_open(_: Handle, _: c_uint, _: &mut Handle) -> c_int;
    fn mdb_cursor_get(_: Handle, _: &mut Slice, _: &mut Slice, _: c_int) -> c_int;
    fn mdb_cursor_close(_: Handle);
}

impl Slice {
    fn of(bytes: &[u8]) -> Slice {
        Slice { length: bytes.len(), data: bytes.as_ptr() }
    }

    /// The transaction that gave it must still be open.
    unsafe fn bytes(&self) -> &[u8] {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(self.data, self.length) }
    }
}

/// False for a key that is not there.
fn checked(code: c_int) -> Result<bool> {
    match code {
        0 | MDB_NOTFOUND => Ok(code == 0),
        // SAFETY: every code has a C string.
        _ => Err(unsafe { CStr::from_ptr(mdb_strerror(code)) }.to_string_lossy().into()),
    }
}

pub struct Db {
    environment: Handle,
    database: c_uint,
    /// Read transactions that were reset. Renewing one is cheaper than beginning one.
    idle_readers: Mutex<Vec<Handle>>,
}

// SAFETY: threads may share an environment, and with `MDB_NOTLS` pass read transactions around.
unsafe impl Send for Db {}
// SAFETY: as above.
unsafe impl Sync for Db {}

impl Db {
    pub fn open(folder: &Path) -> Result<Db> {
        let folder = CString::new(folder.as_os_str().as_encoded_bytes())?;
        let mut db = Db { environment: null_mut(), database: 0, idle_readers: Mutex::default() };
        let flags = MDB_NOSYNC | MDB_WRITEMAP | MDB_NOTLS | MDB_NORDAHEAD;
        // SAFETY: each handle is used after the call that makes it has succeeded.
        unsafe {
            checked(mdb_env_create(&mut db.environment))?;
            checked(mdb_env_set_mapsize(db.environment, MAP_BYTES))?;
            checked(mdb_env_open(db.environment, folder.as_ptr(), flags, 0o644))?;
            let transaction = db.begin(0)?;
            checked(mdb_dbi_open(transaction, std::ptr::null(), 0, &mut db.database))?;
            checked(mdb_txn_commit(transaction))?;
        }
        Ok(db)
    }

    fn begin(&self, flags: c_uint) -> Result<Handle> {
        let mut transaction = null_mut();
        // SAFETY: the environment is open.
        checked(unsafe { mdb_txn_begin(self.environment, null_mut(), flags, &mut transaction) })?;
        Ok(transaction)
    }

    fn reading<T>(&self, read: impl FnOnce(Handle) -> Result<T>) -> Result<T> {
        let idle_readers = || self.idle_readers.lock().map_err(|_| "a reader panicked");
        let idle = idle_readers()?.pop();
        // SAFETY: an idle transaction was reset, and is now this thread's alone.
        let renewed = idle.map(|it| checked(unsafe { mdb_txn_renew(it) }).map(|_| it));
        let transaction = renewed.unwrap_or_else(|| self.begin(MDB_RDONLY))?;
        let outcome = read(transaction);
        // SAFETY: nothing that it gave is still in use.
        unsafe { mdb_txn_reset(transaction) };
        idle_readers()?.push(transaction);
        outcome
    }
}

impl flashblox_ycsb::Store for Db {
    fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
        // SAFETY: the value is copied while its transaction is open.
        self.reading(|transaction| unsafe {
            let mut found = Slice::of(&[]);
            let is_there =
                checked(mdb_get(transaction, self.database, &mut Slice::of(key), &mut found))?;
            value.extend_from_slice(found.bytes());
            Ok(is_there)
        })
    }

    fn write(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let transaction = self.begin(0)?;
        // SAFETY: the transaction is open until its commit, which also frees one that has failed.
        unsafe {
            let put =
                mdb_put(transaction, self.database, &mut Slice::of(key), &mut Slice::of(value), 0);
            checked(mdb_txn_commit(transaction)).and(checked(put)).map(drop)
        }
    }

    fn scan(&self, start: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        // SAFETY: the cursor and its values are used while their transaction is open.
        self.reading(|transaction| unsafe {
            let (mut cursor, mut key, mut value) = (null_mut(), Slice::of(start), Slice::of(&[]));
            checked(mdb_cursor_open(transaction, self.database, &mut cursor))?;
            let steps = std::iter::once(MDB_SET_RANGE).chain(std::iter::repeat(MDB_NEXT));
            let mut outcome = Ok(true);
            for step in steps.take(limit) {
                outcome = checked(mdb_cursor_get(cursor, &mut key, &mut value, step));
                let Ok(true) = outcome else { break };
                visit(value.bytes());
            }
            mdb_cursor_close(cursor);
            outcome.map(drop)
        })
    }
}

impl Contender for Db {
    fn write_durably(&self, key: &[u8], value: &[u8]) -> Result<()> {
        flashblox_ycsb::Store::write(self, key, value)?;
        // SAFETY: the environment is open.
        checked(unsafe { mdb_env_sync(self.environment, 1) }).map(drop)
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        // SAFETY: nothing uses the transactions or the environment after this.
        unsafe {
            self.idle_readers.get_mut().into_iter().flatten().for_each(|it| mdb_txn_abort(*it));
            mdb_env_close(self.environment);
        }
    }
}

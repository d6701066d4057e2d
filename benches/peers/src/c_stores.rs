//! RocksDB and LevelDB through their C interfaces, which differ in little but the prefix.
//!
//! Every handle is used only while it is alive, and both libraries let threads share a database
//! and its option objects. Option objects are left for the process's end to free.

use std::ffi::{CStr, c_char, c_int, c_void};

use crate::stores::{CACHE_BYTES, Result};

type Handle = *mut c_void;
type Failure = *mut *mut c_char;

const FILTER_BITS: u8 = 10;

/// Turns the message that a call may leave in its last argument into an error.
fn checked<T>(call: impl FnOnce(Failure) -> T) -> Result<T> {
    let mut message = std::ptr::null_mut();
    let outcome = call(&raw mut message);
    // SAFETY: a call that fails leaves a C string there.
    (!message.is_null())
        .then(|| unsafe { CStr::from_ptr(message) }.to_string_lossy())
        .map_or(Ok(outcome), |text| Err(text.into()))
}

macro_rules! functions {
    ($library:literal: $(fn $name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        #[link(name = $library)]
        unsafe extern "C" {$(
            #[link_name = concat!($library, "_", stringify!($name))]
            fn $name($(_: $argument),*) $(-> $result)?;
        )*}
    };
}

macro_rules! store {
    ($library:literal) => {
        functions! { $library:
            fn options_create() -> Handle;
            fn options_set_create_if_missing(Handle, u8);
            fn options_set_compression(Handle, c_int);
            fn options_set_write_buffer_size(Handle, usize);
            fn cache_create_lru(usize) -> Handle;
            fn readoptions_create() -> Handle;
            fn writeoptions_create() -> Handle;
            fn writeoptions_set_sync(Handle, u8);
            fn open(Handle, *const c_char, Failure) -> Handle;
            fn close(Handle);
            fn put(Handle, Handle, *const u8, usize, *const u8, usize, Failure);
            fn get(Handle, Handle, *const u8, usize, *mut usize, Failure) -> *mut u8;
            fn free(*mut u8);
            fn create_iterator(Handle, Handle) -> Handle;
            fn iter_seek(Handle, *const u8, usize);
            fn iter_valid(Handle) -> u8;
            fn iter_value(Handle, *mut usize) -> *const u8;
            fn iter_next(Handle);
            fn iter_get_error(Handle, Failure);
            fn iter_destroy(Handle);
        }

        pub struct Db {
            db: Handle,
            reading: Handle,
            /// Unsynced, then synced.
            writing: [Handle; 2],
        }

        // SAFETY: see the top of the file.
        unsafe impl Send for Db {}
        // SAFETY: see the top of the file.
        unsafe impl Sync for Db {}

        impl Db {
            pub fn open(folder: &std::path::Path) -> Result<Db> {
                let folder = std::ffi::CString::new(folder.as_os_str().as_encoded_bytes())?;
                // SAFETY: each handle comes from its constructor, and `folder` outlives the call.
                unsafe {
                    let (options, writing) =
                        (options_create(), [writeoptions_create(), writeoptions_create()]);
                    options_set_create_if_missing(options, 1);
                    options_set_compression(options, 0);
                    options_set_write_buffer_size(options, crate::stores::WRITE_BUFFER_BYTES);
                    tune(options, cache_create_lru(CACHE_BYTES));
                    writeoptions_set_sync(writing[1], 1);
                    let db = checked(|failure| open(options, folder.as_ptr(), failure))?;
                    Ok(Db { db, reading: readoptions_create(), writing })
                }
            }

            fn put(&self, key: &[u8], value: &[u8], options: Handle) -> Result<()> {
                // SAFETY: the pointers come with their lengths.
                checked(|failure| unsafe {
                    put(
                        self.db,
                        options,
                        key.as_ptr(),
                        key.len(),
                        value.as_ptr(),
                        value.len(),
                        failure,
                    )
                })
            }
        }

        impl flashblox_ycsb::Store for Db {
            fn read(&self, key: &[u8], value: &mut Vec<u8>) -> Result<bool> {
                let mut length = 0;
                // SAFETY: a value that is found has `length` bytes, and is ours to free.
                unsafe {
                    let found = checked(|failure| {
                        get(
                            self.db,
                            self.reading,
                            key.as_ptr(),
                            key.len(),
                            &raw mut length,
                            failure,
                        )
                    })?;
                    if !found.is_null() {
                        value.extend_from_slice(std::slice::from_raw_parts(found, length));
                        free(found);
                    }
                    Ok(!found.is_null())
                }
            }

            fn write(&self, key: &[u8], value: &[u8]) -> Result<()> {
                self.put(key, value, self.writing[0])
            }

            fn scan(&self, start: &[u8], limit: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
                // SAFETY: a value is read only while the iterator is valid and has not moved.
                unsafe {
                    let (iterator, mut length) = (create_iterator(self.db, self.reading), 0);
                    iter_seek(iterator, start.as_ptr(), start.len());
                    for _ in (0..limit).take_while(|_| iter_valid(iterator) != 0) {
                        let value = iter_value(iterator, &raw mut length);
                        visit(std::slice::from_raw_parts(value, length));
                        iter_next(iterator);
                    }
                    let outcome = checked(|failure| iter_get_error(iterator, failure));
                    iter_destroy(iterator);
                    outcome
                }
            }
        }

        impl crate::stores::Contender for Db {
            fn write_durably(&self, key: &[u8], value: &[u8]) -> Result<()> {
                self.put(key, value, self.writing[1])
            }
        }

        impl Drop for Db {
            fn drop(&mut self) {
                // SAFETY: nothing uses the database after this.
                unsafe { close(self.db) }
            }
        }
    };
}

pub mod rocksdb {
    use super::*;

    store!("rocksdb");
    functions! { "rocksdb":
        fn block_based_options_create() -> Handle;
        fn block_based_options_set_block_cache(Handle, Handle);
        fn block_based_options_set_filter_policy(Handle, Handle);
        fn filterpolicy_create_bloom_full(f64) -> Handle;
        fn options_set_block_based_table_factory(Handle, Handle);
        fn options_set_allow_mmap_reads(Handle, u8);
    }

    unsafe fn tune(options: Handle, cache: Handle) {
        // SAFETY: the caller gives live handles of these kinds.
        unsafe {
            let tables = block_based_options_create();
            block_based_options_set_block_cache(tables, cache);
            block_based_options_set_filter_policy(
                tables,
                filterpolicy_create_bloom_full(FILTER_BITS.into()),
            );
            options_set_block_based_table_factory(options, tables);
            options_set_allow_mmap_reads(options, 1);
        }
    }
}

pub mod leveldb {
    use super::*;

    store!("leveldb");
    functions! { "leveldb":
        fn options_set_cache(Handle, Handle);
        fn options_set_filter_policy(Handle, Handle);
        fn filterpolicy_create_bloom(c_int) -> Handle;
    }

    unsafe fn tune(options: Handle, cache: Handle) {
        // SAFETY: the caller gives live handles of these kinds.
        unsafe {
            options_set_cache(options, cache);
            options_set_filter_policy(options, filterpolicy_create_bloom(FILTER_BITS.into()));
        }
    }
}

//! What a line of an export or a dump stands for.

use std::time::SystemTime;

use flashblox_kv::Compression;

#[derive(Debug, PartialEq)]
pub(crate) enum Entry {
    Keyspace { name: String, compression: Compression },
    Record { keyspace: Option<String>, key: Vec<u8>, value: Vec<u8>, expiry: Option<SystemTime> },
}

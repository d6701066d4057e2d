//! How values are stored, and the version of that.

use std::fmt::Display;

use flashblox_kv::{Db, Keyspace};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

/// Of the log, the state, the meaning of commands, and snapshot files. See `docs/replication.md`.
pub(crate) const FORMAT_VERSION: u32 = 1;

const VERSION_KEY: &str = "version";

/// MessagePack. Fields go by name, so that a type can gain some.
pub(crate) fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|error| Error::cannot("encode a record", error))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], what: impl Display) -> Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| Error::cannot(format!("decode {what}"), error))
}

pub(crate) fn read<T: DeserializeOwned>(keyspace: &Keyspace, key: &str) -> Result<Option<T>> {
    let decode = |bytes: &[u8]| decode(bytes, format_args!("{key:?} in {}", keyspace.name()));
    keyspace.get(key)?.as_deref().map(decode).transpose()
}

pub(crate) fn check_version(found: u32, what: impl Display) -> Result<()> {
    match found {
        1..=FORMAT_VERSION => Ok(()),
        _ => Err(Error::storage(format!(
            "{what} has format version {found}, but this release reads 1 to {FORMAT_VERSION}"
        ))),
    }
}

/// Opens or makes a keyspace of ours. One that holds anything else is left untouched.
pub(crate) fn open_keyspace(db: &Db, name: &str) -> Result<Keyspace> {
    let keyspace = db.keyspace(name)?;
    match read(&keyspace, VERSION_KEY)? {
        Some(version) => check_version(version, format_args!("keyspace {name}"))?,
        None if keyspace.is_empty()? => keyspace.insert(VERSION_KEY, encode(&FORMAT_VERSION)?)?,
        None => {
            return Err(Error::storage(format!("keyspace {name} holds other data than Raft's")));
        }
    }
    Ok(keyspace)
}

/// Splits a big-endian number off the front of `bytes`.
pub(crate) fn split_number(bytes: &[u8], what: impl Display) -> Result<(u64, &[u8])> {
    match bytes.split_first_chunk() {
        Some((number, rest)) => Ok((u64::from_be_bytes(*number), rest)),
        None => Err(Error::cannot(format!("decode {what}"), "it is too short")),
    }
}

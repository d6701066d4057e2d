//! How a table's values become bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Why a [`Codec`] failed.
pub type CodecError = Box<dyn std::error::Error + Send + Sync>;

/// A way to store values of type `V`. Implement it for any other format, with or without serde.
pub trait Codec<V> {
    /// Stored with a table, which then refuses a codec of another name.
    const NAME: &'static str;

    /// The bytes of `value`.
    fn encode(value: &V) -> Result<Vec<u8>, CodecError>;

    /// The value that all of `bytes` stand for.
    fn decode(bytes: &[u8]) -> Result<V, CodecError>;
}

/// The default codec: MessagePack, with the names of fields and variants.
///
/// It describes itself, so serde's untagged and flattened forms work, and stored values outlive a
/// field that is dropped, moved, or added with a default. As in JSON, `Some(None)` and `Some(())`
/// come back as `None`.
#[derive(Clone, Copy, Debug)]
pub struct MessagePack;

// Inside an untagged or flattened type, serde reads addresses, times and the like in their
// human-readable form whatever the format says. So that form is the one written.
impl<V: Serialize + DeserializeOwned> Codec<V> for MessagePack {
    const NAME: &'static str = "msgpack";

    fn encode(value: &V) -> Result<Vec<u8>, CodecError> {
        let mut bytes = Vec::with_capacity(128);
        let serializer = rmp_serde::Serializer::new(&mut bytes);
        value.serialize(&mut serializer.with_struct_map().with_human_readable())?;
        Ok(bytes)
    }

    fn decode(mut bytes: &[u8]) -> Result<V, CodecError> {
        let value =
            V::deserialize(&mut rmp_serde::Deserializer::new(&mut bytes).with_human_readable())?;
        check_all_used(bytes.len()).map(|()| value)
    }
}

/// JSON, which any tool can read. Behind the feature `json`.
///
/// JSON has no infinity or NaN, so a value with one cannot be read back.
#[cfg(feature = "json")]
#[derive(Clone, Copy, Debug)]
pub struct Json;

#[cfg(feature = "json")]
impl<V: Serialize + DeserializeOwned> Codec<V> for Json {
    const NAME: &'static str = "json";

    fn encode(value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(serde_json::to_vec(value)?)
    }

    fn decode(bytes: &[u8]) -> Result<V, CodecError> {
        Ok(serde_json::from_slice(bytes)?)
    }
}

/// Bincode 2 in its standard configuration. Behind the feature `bincode`.
///
/// It is the smallest, because it stores no names. So a type's fields can never change, and
/// untagged, flattened and skipped ones do not work. The `bincode` crate is no longer maintained.
#[cfg(feature = "bincode")]
#[derive(Clone, Copy, Debug)]
pub struct Bincode;

#[cfg(feature = "bincode")]
impl<V: Serialize + DeserializeOwned> Codec<V> for Bincode {
    const NAME: &'static str = "bincode2";

    fn encode(value: &V) -> Result<Vec<u8>, CodecError> {
        Ok(bincode::serde::encode_to_vec(value, bincode::config::standard())?)
    }

    fn decode(bytes: &[u8]) -> Result<V, CodecError> {
        // Bytes of another type may claim any length, which would be allocated unchecked. The limit
        // counts an integer at its full width, so one stored byte may count for sixteen.
        const LIMIT_BYTES: usize = crate::MAX_VALUE_BYTES.saturating_mul(16);
        let config = bincode::config::standard().with_limit::<LIMIT_BYTES>();
        let (value, used_bytes) = bincode::serde::decode_from_slice(bytes, config)?;
        check_all_used(bytes.len() - used_bytes).map(|()| value)
    }
}

fn check_all_used(left_bytes: usize) -> Result<(), CodecError> {
    match left_bytes {
        0 => Ok(()),
        _ => Err(format!("{left_bytes} bytes are left after the value").into()),
    }
}

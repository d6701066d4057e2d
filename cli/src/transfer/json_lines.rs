//! The export format: one JSON object a line.

use std::time::{Duration, SystemTime};

use flashblox_kv::Compression;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Entry;
use crate::bytes::{as_text, decode_hex, push_hex};
use crate::failure::{Failure, Outcome};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    keyspace: Option<String>,
    key: Option<String>,
    key_hex: Option<String>,
    value: Option<String>,
    value_hex: Option<String>,
    expiry_unix_ms: Option<Value>,
    compression: Option<String>,
}

pub(crate) fn compression_name(compression: Compression) -> &'static str {
    if compression == Compression::Lz4 { "lz4" } else { "none" }
}

pub(crate) fn keyspace_line(name: &str, compression: Compression) -> String {
    let (name, compression) = (json!(name), compression_name(compression));
    format!(r#"{{"keyspace":{name},"compression":"{compression}"}}"#)
}

/// Replaces `line` with one that holds a record.
pub(crate) fn write_record(
    line: &mut Vec<u8>,
    keyspace: &str,
    key: &[u8],
    value: &[u8],
    expiry: Option<SystemTime>,
    always_hex: bool,
) -> Outcome {
    line.clear();
    line.extend_from_slice(b"{\"keyspace\":");
    serde_json::to_writer(&mut *line, keyspace)?;
    for (field, bytes) in [(b",\"key".as_slice(), key), (b",\"value", value)] {
        line.extend_from_slice(field);
        if let Some(text) = as_text(bytes).filter(|_| !always_hex) {
            line.extend_from_slice(b"\":");
            serde_json::to_writer(&mut *line, text)?;
        } else {
            line.extend_from_slice(b"_hex\":\"");
            push_hex(line, bytes);
            line.push(b'"');
        }
    }
    if let Some(expiry) = expiry {
        let since_epoch = expiry.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        line.extend_from_slice(b",\"expiry_unix_ms\":");
        serde_json::to_writer(&mut *line, &since_epoch.as_millis())?;
    }
    line.extend_from_slice(b"}\n");
    Ok(())
}

pub(super) fn parse(text: &str) -> Outcome<Entry> {
    let Line { keyspace, key, key_hex, value, value_hex, expiry_unix_ms, compression } =
        serde_json::from_str(text).map_err(explain)?;
    if let Some(compression) = compression {
        let is_alone =
            key.or(key_hex).or(value).or(value_hex).is_none() && expiry_unix_ms.is_none();
        let name = keyspace.filter(|_| is_alone).ok_or_else(|| {
            Failure::new("compression belongs on a line that holds a keyspace and nothing else")
        })?;
        let mut known = [Compression::None, Compression::Lz4].into_iter();
        let compression = known
            .find(|&known| compression_name(known) == compression)
            .ok_or_else(|| Failure::new("compression must be none or lz4"))?;
        return Ok(Entry::Keyspace { name, compression });
    }
    Ok(Entry::Record {
        keyspace,
        key: text_or_hex("key", key, key_hex)?,
        value: text_or_hex("value", value, value_hex)?,
        expiry: expiry_unix_ms.map(expiry).transpose()?,
    })
}

/// Data-frame libraries write `17.0` for 17, and some tools quote 64-bit numbers.
fn expiry(unix_ms: Value) -> Outcome<SystemTime> {
    let is_whole = |ms: &f64| ms.fract() == 0.0 && *ms >= 0.0;
    unix_ms
        .as_u64()
        .or_else(|| unix_ms.as_f64().filter(is_whole).map(|ms| ms as u64))
        .or_else(|| unix_ms.as_str()?.parse().ok())
        .and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms)))
        .ok_or_else(|| Failure::new("expiry_unix_ms must be whole milliseconds since 1970"))
}

fn text_or_hex(field: &str, text: Option<String>, hex: Option<String>) -> Outcome<Vec<u8>> {
    match (text, hex) {
        (Some(text), None) => Ok(text.into()),
        (None, Some(hex)) => decode_hex(hex.as_bytes())
            .map_err(|problem| Failure::new(format_args!("{field}_hex {problem}"))),
        _ => Err(Failure::new(format_args!("needs exactly one of {field} and {field}_hex"))),
    }
}

fn explain(error: serde_json::Error) -> Failure {
    if error.is_eof() {
        return Failure::new(
            "the line ends inside a record: the file is cut short, or indented (`jq -c .` undoes that)",
        );
    }
    // The parser saw one line, so only its column means anything.
    Failure::new(error.to_string().replace(" at line 1 column ", " at column "))
}

//! What RocksDB's `ldb dump --hex` prints: `0x61 ==> 0x62` lines, then `Keys in range: 1`.

use super::Entry;
use crate::bytes::decode_hex;
use crate::failure::{Failure, Outcome};

#[derive(Default)]
pub(super) struct Dump {
    records_since_count: u64,
}

impl Dump {
    pub(super) fn lacks_count(&self) -> bool {
        self.records_since_count > 0
    }

    /// `None` for the line that counts the records.
    pub(super) fn parse(&mut self, line: &str, has_ending: bool) -> Outcome<Option<Entry>> {
        if let Some(Ok(count)) =
            line.strip_prefix("Keys in range:").map(|n| n.trim().parse::<u64>())
        {
            let held = std::mem::take(&mut self.records_since_count);
            if count != held {
                return Err(Failure::new(format_args!(
                    "the dump counts {count} keys but holds {held}"
                )));
            }
            return Ok(None);
        }
        let (key, value) = line.split_once("==>").ok_or_else(|| {
            Failure::new(r#"expected a record: {"key":"a","value":"b"}, or 0x61 ==> 0x62 from `ldb dump --hex`"#)
        })?;
        let (key, value) = (decode("key", key)?, decode("value", value)?);
        // A truncated value can still be valid hexadecimal, so the line ending is required.
        if !has_ending {
            return Err(Failure::new(
                "the dump ends inside this line, so its value may be cut short",
            ));
        }
        self.records_since_count += 1;
        Ok(Some(Entry::Record { keyspace: None, key, value, expiry: None }))
    }
}

fn decode(part: &str, text: &str) -> Outcome<Vec<u8>> {
    let text = text.trim();
    if !text.starts_with("0x") && !text.starts_with("0X") {
        return Err(Failure::new(
            "the key or value is not in hexadecimal; dump with `ldb dump --hex`",
        ));
    }
    decode_hex(text.as_bytes())
        .map_err(|problem| Failure::new(format_args!("the {part} {problem}")))
}

//! The files that move records into and out of a store.

mod entry;
pub(crate) mod json_lines;
mod ldb;
mod loader;

use std::io::{self, Read};

use flashblox_kv::MAX_VALUE_BYTES;
use flashblox_text::Lines;

use crate::failure::{Failure, Outcome};
pub(crate) use entry::Entry;
pub(crate) use loader::Loader;

/// The largest value in hexadecimal, and room for the rest of its line.
const MAX_LINE_BYTES: usize = 2 * MAX_VALUE_BYTES + (1 << 20);

/// Reads either format a line at a time. A line's first character tells which it is in.
pub(crate) struct Reader<R> {
    lines: Lines<R>,
    dump: ldb::Dump,
}

impl<R: Read> Reader<R> {
    pub(crate) fn new(source: R) -> io::Result<Self> {
        Ok(Self { lines: Lines::new(source, MAX_LINE_BYTES)?, dump: ldb::Dump::default() })
    }

    /// The line of the last entry or error.
    pub(crate) fn line_number(&self) -> u64 {
        self.lines.number()
    }

    pub(crate) fn lacks_ldb_count(&self) -> bool {
        self.dump.lacks_count()
    }

    pub(crate) fn next_entry(&mut self) -> Outcome<Option<Entry>> {
        while self.lines.advance()? {
            let line = str::from_utf8(self.lines.bytes()).map_err(|error| {
                let column = error.valid_up_to() + 1;
                Failure::new(format_args!("byte {column} is not UTF-8; save the file as UTF-8"))
            })?;
            let line = flashblox_text::trim(line);
            let entry = match line.chars().next() {
                None => None,
                Some('{') => Some(json_lines::parse(line)?),
                Some('[') => {
                    return Err(Failure::new(
                        "an array, not one record a line; `jq -c '.[]'` converts it",
                    ));
                }
                Some(_) => self.dump.parse(line, self.lines.has_ending())?,
            };
            if entry.is_some() {
                return Ok(entry);
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn read_all(bytes: &[u8]) -> Result<Vec<Entry>, String> {
        let mut reader = Reader::new(bytes).unwrap();
        let entries: Outcome<_> = std::iter::from_fn(|| reader.next_entry().transpose()).collect();
        entries.map_err(|problem| format!("{}: {problem}", reader.line_number()))
    }

    #[test]
    fn a_bad_line_is_numbered_and_explained() {
        for (text, expected) in [
            ("\r\n\r\n{\"key\":\"a\"}", "3: needs exactly one of value and value_hex"),
            (
                "\r\r{\"key\":\"a\",\"key_hex\":\"61\",\"value\":\"\"}",
                "3: needs exactly one of key",
            ),
            (r#"{"key":"a","value":1}"#, "1: invalid type: integer `1`, expected a string"),
            (r#"{"key":"a","value":"","ttl":1}"#, "1: unknown field `ttl`"),
            (r#"{"key":"a","key":"b","value":""}"#, "1: duplicate field `key`"),
            (r#"{"key":"a","value_hex":"f"}"#, "1: value_hex has an odd number"),
            (r#"{"key":"a","value":"","compression":"lz4"}"#, "1: compression belongs on a line"),
            (r#"{"keyspace":"a"}"#, "1: needs exactly one of key"),
            ("{\n\"key\":\"a\"}", "1: the line ends inside a record"),
            (r#"{"key":"a","value":"","expiry_unix_ms":1.5}"#, "1: expiry_unix_ms must be whole"),
            ("[{}]", "1: an array"),
            ("a ==> b\n", "1: the key or value is not in hexadecimal"),
            ("0x61 ==> 0x62\n0x63 ==> 0x64", "2: the dump ends inside this line"),
            ("0x61 ==> 0x62\nKeys in range: 2\n", "2: the dump counts 2 keys but holds 1"),
            ("key,value\n", "1: expected a record"),
        ] {
            let message = read_all(text.as_bytes()).unwrap_err();
            assert!(message.starts_with(expected), "{text}: {message}");
        }
    }

    #[test]
    fn an_expiry_survives_tools_that_respell_numbers() {
        for spelling in ["1700", "1700.0", "1.7e3", "\"1700\""] {
            let line = format!(r#"{{"key":"","value":"","expiry_unix_ms":{spelling}}}"#);
            let expiry = Some(SystemTime::UNIX_EPOCH + Duration::from_millis(1700));
            let record = Entry::Record { keyspace: None, key: vec![], value: vec![], expiry };
            assert_eq!(read_all(line.as_bytes()), Ok(vec![record]));
        }
    }

    fn any_bytes() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![
            any::<Vec<u8>>(),
            any::<Vec<char>>().prop_map(|text| String::from_iter(text).into())
        ]
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn any_record_is_read_back(
            keyspace in ".*", key in any_bytes(), value in any_bytes(),
            expiry_ms in any::<Option<u64>>(), hex: bool,
        ) {
            let expiry = expiry_ms.map(|ms| SystemTime::UNIX_EPOCH + Duration::from_millis(ms));
            let mut line = Vec::new();
            json_lines::write_record(&mut line, &keyspace, &key, &value, expiry, hex).unwrap();
            let record = Entry::Record { keyspace: Some(keyspace), key, value, expiry };
            prop_assert_eq!(read_all(&line), Ok(vec![record]));
        }

        #[test]
        fn a_mutated_file_is_read_or_refused(
            changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
        ) {
            let mut bytes = b"{\"key\":\"a\",\"value_hex\":\"00\",\"expiry_unix_ms\":17}\n\
                              0x61 ==> 0x62\nKeys in range: 1\n".to_vec();
            for (place, byte) in changes {
                *place.get_mut(&mut bytes) = byte;
            }
            if let Ok(entries) = read_all(&bytes) {
                prop_assert_eq!(entries.len(), 2, "no record is skipped or invented");
            }
        }
    }
}

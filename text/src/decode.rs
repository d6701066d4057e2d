//! Decodes a whole file.

use std::io::Read;

use crate::error::{NOT_TEXT, TextError};
use crate::wide;

/// Decodes a small typed file, such as a workload or a scenario.
///
/// UTF-8, UTF-16 and UTF-32 are read with or without a byte-order mark. Bytes that are not UTF-8
/// are read as Windows-1252, so a comment in any legacy code page does no harm. Every kind of
/// line ending becomes `\n`.
///
/// # Errors
/// The bytes hold a NUL character, or are broken UTF-16 or UTF-32.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let mut utf8 = Vec::with_capacity(bytes.len());
    let outcome = wide::utf8_reader(bytes).and_then(|mut reader| reader.read_to_end(&mut utf8));

    let mut text = String::with_capacity(utf8.len());
    for chunk in utf8.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|&byte| from_windows_1252(byte)));
    }
    // Joining two files leaves the second one's byte-order mark at the start of a line.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");

    let error_after = |before: &str, reason: String| TextError {
        line: 1 + before.matches('\n').count() as u64,
        reason,
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(error_after(before, NOT_TEXT.into()));
    }
    outcome.map_err(|error| error_after(&text, error.to_string()))?;
    // DOS tools end a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned())
}

fn from_windows_1252(byte: u8) -> char {
    const FROM_0X80: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";
    let special = byte.checked_sub(0x80).and_then(|index| FROM_0X80.chars().nth(index.into()));
    special.unwrap_or(char::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    fn encodings(text: &str) -> [Vec<u8>; 5] {
        [
            text.into(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        ]
    }

    #[test]
    fn every_encoding_and_line_ending_gives_the_same_text() {
        let text = "# größe 負荷 🙂\na=1\n".repeat(4000);
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                for bytes in encodings(&format!("{mark}{}", text.replace('\n', ending))) {
                    assert!(decode(&bytes).unwrap() == text, "{:?}", &bytes[..8]);
                }
            }
        }
    }

    #[test]
    fn legacy_bytes_are_windows_1252() {
        assert_eq!(decode(b"# \x80 gr\xf6\xdfe \x9f\na=1\x1a").unwrap(), "# € größe Ÿ\na=1");
    }

    #[test]
    fn errors_name_the_line() {
        let message = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert_eq!(message(b"\xff\xfea\0\n\0b"), "line 2: broken UTF-16 text");
        assert_eq!(message(b"\xff\xfe\0\xd8a\0"), "line 1: broken UTF-16 text");
        assert!(message(b"ab\n\nc\0").starts_with("line 3: a NUL"));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]
        #[test]
        fn mutated_text_decodes_or_is_refused(
            encoding in 0..5_usize,
            changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
            cut in 0..4_usize,
        ) {
            let mut bytes = encodings("\u{feff}# 🙂 é\r\na=1\n")[encoding].clone();
            bytes.truncate(bytes.len() - cut);
            for (place, byte) in changes {
                *place.get_mut(&mut bytes) = byte;
            }
            if let Ok(text) = decode(&bytes) {
                prop_assert!(!text.contains(['\0', '\r']) && text.len() <= 3 * bytes.len());
            }
        }
    }
}

//! Decoding of files that people type, however their editor saved them.

use std::io::{self, BufRead, BufReader, Cursor, Read};

const BUFFER_BYTES: usize = 64 << 10;

/// Why some bytes are not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct TextError {
    line: usize,
    problem: String,
}

/// Decodes a small typed file, such as a workload or a scenario.
///
/// UTF-8, UTF-16 and UTF-32 are read with or without a byte-order mark. Bytes that are not UTF-8
/// are read as Windows-1252, so a comment in any legacy code page does no harm. Every kind of
/// line ending becomes `\n`.
///
/// ```
/// assert_eq!(flashblox_ycsb::decode_text(b"\xff\xfea\0\r\0\n\0")?, "a\n");
/// # Ok::<(), flashblox_ycsb::TextError>(())
/// ```
///
/// # Errors
/// The bytes hold a NUL character, or are broken UTF-16 or UTF-32.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let mut utf8 = Vec::with_capacity(bytes.len());
    let outcome = text_reader(bytes).and_then(|mut reader| reader.read_to_end(&mut utf8));

    let mut text = String::with_capacity(utf8.len());
    for chunk in utf8.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(|&byte| from_windows_1252(byte)));
    }
    // Joining two files leaves the second one's byte-order mark at the start of a line.
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace("\n\u{feff}", "\n");

    let error_after = |before: &str, problem: String| TextError {
        line: 1 + before.matches('\n').count(),
        problem,
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err(error_after(before, "a NUL character; this is not a text file".into()));
    }
    outcome.map_err(|error| error_after(&text, error.to_string()))?;
    // DOS tools end a file with Ctrl-Z.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned())
}

/// Wraps a stream of text of any length: drops a byte-order mark, and turns UTF-16 and UTF-32
/// into UTF-8. Any other bytes, and line endings, pass unchanged.
///
/// # Errors
/// The source fails. Reading from the result fails where UTF-16 or UTF-32 is broken.
pub fn text_reader<R: Read>(mut source: R) -> io::Result<impl BufRead> {
    let mut head = Vec::with_capacity(4);
    source.by_ref().take(4).read_to_end(&mut head)?;
    let (wide, mark_bytes) = detect(&head);
    head.drain(..mark_bytes);
    let source = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(head).chain(source));
    Ok(TextReader { source, wide, decoded: Vec::new(), consumed: 0, broken: false })
}

#[derive(Clone, Copy)]
struct WideEncoding {
    unit_bytes: usize,
    big_endian: bool,
}

/// The encoding, unless it is byte-wide, and the length of its mark. Without a mark the zeros
/// around a first ASCII character tell.
fn detect(head: &[u8]) -> (Option<WideEncoding>, usize) {
    let wide = |unit_bytes, big_endian| Some(WideEncoding { unit_bytes, big_endian });
    match head {
        [0xef, 0xbb, 0xbf, ..] => (None, 3),
        [0xff, 0xfe, 0, 0] => (wide(4, false), 4),
        [0, 0, 0xfe, 0xff] => (wide(4, true), 4),
        [0xff, 0xfe, ..] => (wide(2, false), 2),
        [0xfe, 0xff, ..] => (wide(2, true), 2),
        [1..=127, 0, 0, 0] => (wide(4, false), 0),
        [0, 0, 0, 1..=127] => (wide(4, true), 0),
        [1..=127, 0, ..] => (wide(2, false), 0),
        [0, 1..=127, ..] => (wide(2, true), 0),
        _ => (None, 0),
    }
}

impl WideEncoding {
    fn read_unit(self, source: &mut impl Read) -> io::Result<u32> {
        let mut buffer = [0; 4];
        let unit = &mut buffer[..self.unit_bytes];
        source.read_exact(unit)?;
        if self.big_endian {
            unit.reverse();
        }
        Ok(u32::from_le_bytes(buffer))
    }

    /// `None` if the units spell no character.
    fn read_char(self, source: &mut impl Read) -> io::Result<Option<char>> {
        let first = self.read_unit(source)?;
        if self.unit_bytes == 2 && (0xd800..0xdc00).contains(&first) {
            let pair = [first as u16, self.read_unit(source)? as u16];
            return Ok(char::decode_utf16(pair).next().and_then(Result::ok));
        }
        Ok(char::from_u32(first))
    }
}

struct TextReader<R> {
    source: R,
    wide: Option<WideEncoding>,
    decoded: Vec<u8>,
    consumed: usize,
    /// The error waits until the text before it is read, so that callers can name the line.
    broken: bool,
}

impl<R: BufRead> BufRead for TextReader<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let Some(wide) = self.wide else { return self.source.fill_buf() };
        if self.consumed == self.decoded.len() {
            self.decoded.clear();
            self.consumed = 0;
            while !self.broken
                && self.decoded.len() < BUFFER_BYTES
                && !self.source.fill_buf()?.is_empty()
            {
                match wide.read_char(&mut self.source) {
                    Ok(Some(found)) => self.decoded.extend(found.encode_utf8(&mut [0; 4]).bytes()),
                    Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                        return Err(error);
                    }
                    _ => self.broken = true,
                }
            }
            if self.broken && self.decoded.is_empty() {
                let problem = format!("broken UTF-{} text", wide.unit_bytes * 8);
                return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
            }
        }
        Ok(&self.decoded[self.consumed..])
    }

    fn consume(&mut self, amount: usize) {
        match self.wide {
            None => self.source.consume(amount),
            Some(_) => self.consumed = (self.consumed + amount).min(self.decoded.len()),
        }
    }
}

impl<R: BufRead> Read for TextReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let amount = self.fill_buf()?.read(buffer)?;
        self.consume(amount);
        Ok(amount)
    }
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
                    assert!(decode_text(&bytes).unwrap() == text, "{:?}", &bytes[..8]);
                }
            }
        }
    }

    #[test]
    fn legacy_bytes_are_windows_1252() {
        assert_eq!(decode_text(b"# \x80 gr\xf6\xdfe \x9f\na=1\x1a").unwrap(), "# € größe Ÿ\na=1");
    }

    #[test]
    fn errors_name_the_line() {
        let message = |bytes: &[u8]| decode_text(bytes).unwrap_err().to_string();
        assert_eq!(message(b"\xff\xfea\0\n\0b"), "line 2: broken UTF-16 text");
        assert_eq!(message(b"\xff\xfe\0\xd8a\0"), "line 1: broken UTF-16 text");
        assert!(message(b"ab\n\nc\0").starts_with("line 3: a NUL"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded_cases(256))]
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
            if let Ok(text) = decode_text(&bytes) {
                prop_assert!(!text.contains(['\0', '\r']) && text.len() <= 3 * bytes.len());
            }
        }
    }
}

//! Numbered lines from a stream of any length.

use std::io::{self, BufRead, ErrorKind, Read};

use crate::error::NOT_TEXT;
use crate::wide::{Utf8Reader, utf8_reader};

/// Reads lines that end with LF, CRLF or CR, from UTF-8, UTF-16, UTF-32 or a legacy code page.
///
/// ```
/// let mut lines = flashblox_text::Lines::new(&b"one\r\ntwo"[..], 1_024)?;
/// assert!(lines.advance()? && lines.bytes() == b"one");
/// assert!(lines.advance()? && lines.number() == 2 && !lines.has_ending());
/// assert!(!lines.advance()?);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Lines<R> {
    source: Utf8Reader<R>,
    max_line_bytes: usize,
    line: Vec<u8>,
    number: u64,
    ending: Option<u8>,
}

impl<R> std::fmt::Debug for Lines<R> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Lines").field("number", &self.number).finish_non_exhaustive()
    }
}

impl<R: Read> Lines<R> {
    /// Starts before the first line. `max_line_bytes` keeps the wrong kind of file from being read
    /// into memory whole.
    ///
    /// # Errors
    /// The first bytes, which give the encoding, cannot be read.
    pub fn new(source: R, max_line_bytes: usize) -> io::Result<Self> {
        let source = utf8_reader(source)?;
        Ok(Self { source, max_line_bytes, line: Vec::new(), number: 0, ending: None })
    }

    /// Moves to the next line; false at the end.
    ///
    /// # Errors
    /// The source fails, or the line is too long or not text ([`ErrorKind::InvalidData`]).
    pub fn advance(&mut self) -> io::Result<bool> {
        self.line.clear();
        self.number += 1;
        if self.ending.take() == Some(b'\r') && self.source.fill_buf()?.starts_with(b"\n") {
            self.source.consume(1);
        }
        while self.ending.is_none() {
            let buffer = self.source.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let end = memchr::memchr3(b'\n', b'\r', 0, buffer).unwrap_or(buffer.len());
            self.ending = buffer.get(end).copied();
            if self.ending == Some(0) {
                return Err(io::Error::new(ErrorKind::InvalidData, NOT_TEXT));
            }
            if self.line.len() + end > self.max_line_bytes {
                let reason = format!("the line is longer than {} bytes", self.max_line_bytes);
                return Err(io::Error::new(ErrorKind::InvalidData, reason));
            }
            self.line.extend_from_slice(&buffer[..end]);
            self.source.consume(end + usize::from(self.ending.is_some()));
        }
        Ok(true)
    }

    /// The line without its ending. It is UTF-8 unless the source is in a legacy code page.
    pub fn bytes(&self) -> &[u8] {
        &self.line
    }

    /// The current line's number, counted from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// False for a last line that may have been cut short.
    pub fn has_ending(&self) -> bool {
        self.ending.is_some()
    }
}

/// Drops space, the byte-order marks that joined files keep, and the Ctrl-Z that ends a DOS file.
pub fn trim(line: &str) -> &str {
    line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_and_its_ending_may_straddle_reads() {
        let text = b"one\r\n\r\rtwo\n\nlast";
        for cut in 0..text.len() {
            let mut lines = Lines::new(text[..cut].chain(&text[cut..]), 4).unwrap();
            let mut found = String::new();
            while lines.advance().unwrap() {
                let end = if lines.has_ending() { "|" } else { "" };
                found += &format!("{}{}{end}", lines.number(), lines.bytes().escape_ascii());
            }
            assert_eq!(found, "1one|2|3|4two|5|6last", "cut at {cut}");
        }
    }
}

//! Turns a stream of UTF-16 or UTF-32 into UTF-8.

use std::io::{self, BufRead, BufReader, Chain, Cursor, Read};

const BUFFER_BYTES: usize = 64 << 10;

pub(crate) type Utf8Reader<R> = TextReader<BufReader<Chain<Cursor<Vec<u8>>, R>>>;

/// Drops a byte-order mark. Bytes that are not UTF-16 or UTF-32 pass unchanged, and reading fails
/// with [`io::ErrorKind::InvalidData`] where those are broken.
pub(crate) fn utf8_reader<R: Read>(mut source: R) -> io::Result<Utf8Reader<R>> {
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

/// Returns the encoding (`None` if it is byte-wide) and the length of its byte-order mark.
/// Without a mark, the zero bytes of a first ASCII character give the encoding.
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

pub(crate) struct TextReader<R> {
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

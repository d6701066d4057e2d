//! Turns a file into numbered lines, whatever its compression, encoding and line ends.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::path::{Path, PathBuf};

use flate2::bufread::MultiGzDecoder;

use crate::Error;

/// Far above any real line; it keeps a binary file from being read into memory whole.
const MAX_LINE_BYTES: usize = 16 * 1024;
const BUFFER_BYTES: usize = 64 * 1024;

/// Files that are mistaken for text traces: the offset and bytes of the magic number, and advice.
const FOREIGN_FILES: &[(usize, &[u8], &str)] = &[
    (0, b"BZh", "this is a bzip2 file; unpack it with bunzip2"),
    (0, b"\xfd7zXZ", "this is an xz file; unpack it with unxz"),
    (0, b"\x28\xb5\x2f\xfd", "this is a Zstandard file; unpack it with unzstd"),
    (0, b"PK\x03\x04", "this is a zip archive or a spreadsheet; extract the trace as text"),
    (257, b"ustar", "this is a tar archive; extract the trace from it"),
    (0, b"\x07\x74\x61\x65", "this is binary blktrace output; turn it into text with blkparse"),
];

type Input = Box<dyn BufRead + Send>;

pub(super) struct Lines {
    path: PathBuf,
    input: flashblox_text::Lines<Input>,
    text: String,
}

impl Lines {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let io_error = |error| Error::io(path, error);
        let unusable = |reason: &str| Error::in_file(path, reason);
        let metadata = fs::metadata(path).map_err(io_error)?;
        if metadata.is_dir() {
            return Err(unusable("this is a directory; name a trace file in it"));
        }
        if !metadata.is_file() {
            return Err(unusable("a trace is read more than once, so save it to a file first"));
        }
        let mut input = buffered(File::open(path).map_err(io_error)?);
        if input.fill_buf().map_err(io_error)?.starts_with(b"\x1f\x8b") {
            input = buffered(MultiGzDecoder::new(input));
        }
        let start = input.fill_buf().map_err(io_error)?;
        for (offset, mark, cure) in FOREIGN_FILES {
            if start.get(*offset..).is_some_and(|bytes| bytes.starts_with(mark)) {
                return Err(unusable(cure));
            }
        }
        Ok(Self {
            path: path.into(),
            input: flashblox_text::Lines::new(input, MAX_LINE_BYTES).map_err(io_error)?,
            text: String::new(),
        })
    }

    /// Moves to the next line that is neither blank nor a comment; false at the end.
    pub(super) fn advance(&mut self) -> Result<bool, Error> {
        while self.read_line()? {
            let text = String::from_utf8_lossy(self.input.bytes());
            let text = flashblox_text::trim(&text);
            let is_blank = text.bytes().all(|byte| b",;\t\" ".contains(&byte));
            if !is_blank && !is_comment(text) {
                self.text.clear();
                self.text.push_str(text);
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }

    /// An error that names the current line.
    pub(super) fn error(&self, problem: String) -> Error {
        Error::at_line(self.path.display(), self.input.number(), problem)
    }

    fn read_line(&mut self) -> Result<bool, Error> {
        self.input.advance().map_err(|error| match error.kind() {
            ErrorKind::InvalidData => self.error(error.to_string()),
            _ => Error::io(&self.path, error),
        })
    }
}

/// A row whose first cell is a spreadsheet's error is a damaged request, and no comment.
fn is_comment(line: &str) -> bool {
    const ERRORS: &[&str] = &["#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"];
    line.starts_with('#') && !ERRORS.iter().any(|error| line.starts_with(error))
}

fn buffered(input: impl Read + Send + 'static) -> Input {
    Box::new(BufReader::with_capacity(BUFFER_BYTES, input))
}

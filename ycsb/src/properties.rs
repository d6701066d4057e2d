//! Workload files: Java's properties format.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::Error;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// The names and values that describe a workload, not yet checked.
///
/// Names ignore case, and space around a value is dropped.
///
/// ```
/// use flashblox_ycsb::Properties;
///
/// let mut properties = Properties::builtin("a").expect("a to f are built in");
/// properties.set("recordcount", 50_000);
/// assert_eq!(properties.get("readproportion"), Some("0.5"));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Properties {
    pub(crate) entries: BTreeMap<String, Entry>,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) value: String,
    pub(crate) file_and_line: Option<(PathBuf, usize)>,
}

impl Properties {
    /// No properties: every one has YCSB's default.
    pub fn new() -> Self {
        Self::default()
    }

    /// One of YCSB's six workloads, `a` to `f` or `workloada` to `workloadf`, with 1,000 records
    /// and 1,000 operations.
    pub fn builtin(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let letter = name.strip_prefix("workload").unwrap_or(&name);
        let [read, update, insert, scan, read_modify_write] = match letter {
            "a" => [0.5, 0.5, 0.0, 0.0, 0.0],
            "b" => [0.95, 0.05, 0.0, 0.0, 0.0],
            "c" => [1.0, 0.0, 0.0, 0.0, 0.0],
            "d" => [0.95, 0.0, 0.05, 0.0, 0.0],
            "e" => [0.0, 0.0, 0.05, 0.95, 0.0],
            "f" => [0.5, 0.0, 0.0, 0.0, 0.5],
            _ => return None,
        };
        let mut properties = Self::new();
        properties
            .set("recordcount", 1000)
            .set("operationcount", 1000)
            .set("readproportion", read)
            .set("updateproportion", update)
            .set("insertproportion", insert)
            .set("scanproportion", scan)
            .set("readmodifywriteproportion", read_modify_write)
            .set("requestdistribution", if letter == "d" { "latest" } else { "zipfian" });
        if letter == "e" {
            properties.set("maxscanlength", 100);
        }
        Some(properties)
    }

    /// Reads a workload file in UTF-8, UTF-16, UTF-32 or ISO-8859-1, with any line endings.
    ///
    /// # Errors
    /// The file cannot be read, is not text, or is over 16 MiB.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Ok(Self::parse(&read_text(path)?, path))
    }

    pub(crate) fn parse(text: &str, path: &Path) -> Self {
        let mut properties = Self::new();
        let mut lines = text.lines().map(trim).zip(1..);
        while let Some((first, number)) = lines.next() {
            if first.is_empty() || first.starts_with(['#', '!']) {
                continue;
            }
            let mut line = String::new();
            let mut part = without_comment(first);
            while part.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1 {
                line += &part[..part.len() - 1];
                part = lines.next().map_or("", |(next, _)| without_comment(next));
            }
            line += part;
            let (name, value) = split(&line);
            let file_and_line = Some((path.to_owned(), number));
            properties.insert(&unescape(name), &unescape(value), file_and_line);
        }
        properties
    }

    /// Sets one property, replacing any earlier value.
    pub fn set(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.insert(name, &value.to_string(), None);
        self
    }

    /// The value of a property, if it is set.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.entries.get(&name.to_lowercase()).map(|entry| entry.value.as_str())
    }

    /// Adds all of `later`, whose values win.
    pub fn merge(&mut self, later: Self) -> &mut Self {
        self.entries.extend(later.entries);
        self
    }

    fn insert(&mut self, name: &str, value: &str, file_and_line: Option<(PathBuf, usize)>) {
        let entry = Entry { value: unquote(value).to_owned(), file_and_line };
        self.entries.insert(unquote(name).to_lowercase(), entry);
    }
}

pub(crate) fn read_text(path: &Path) -> Result<String, Error> {
    let error = |reason: String| Error::File { path: path.to_owned(), reason };
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|cause| error(cause.to_string()))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(error("over 16 MiB, too large to describe a workload".into()));
    }
    flashblox_text::decode(&bytes).map_err(|cause| error(cause.to_string()))
}

/// Includes the zero-width characters that come with text pasted from a web page.
fn is_space(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}'..='\u{200f}' | '\u{feff}')
}

fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

fn unquote(text: &str) -> &str {
    let text = trim(text);
    let quotes = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    let inside = |&(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    quotes.iter().find_map(inside).unwrap_or(text)
}

/// Drops a trailing ` # remark`. Java keeps it in the value, which is never what was meant.
fn without_comment(line: &str) -> &str {
    let mut starts = line.match_indices('#').map(|(at, _)| &line[..at]);
    starts.find(|before| before.ends_with(is_space)).map_or(line, trim)
}

/// Splits at the first `=`, `:` or space that is not escaped.
fn split(line: &str) -> (&str, &str) {
    let mut escaped = false;
    let end = line.find(|character| {
        let separates = !escaped && (matches!(character, '=' | ':') || is_space(character));
        escaped = !escaped && character == '\\';
        separates
    });
    let (name, rest) = line.split_at(end.unwrap_or(line.len()));
    let rest = trim(rest);
    (name, rest.strip_prefix(['=', ':']).unwrap_or(rest))
}

fn unescape(mut text: &str) -> String {
    let mut units = Vec::with_capacity(text.len());
    while let Some((before, after)) = text.split_once('\\') {
        units.extend(before.encode_utf16());
        let digits = after.strip_prefix('u').and_then(|digits| digits.get(..4));
        if let Some(unit) = digits.and_then(|digits| u16::from_str_radix(digits, 16).ok()) {
            units.push(unit);
            text = &after[5..];
            continue;
        }
        let mut rest = after.chars();
        let meant = match rest.next() {
            Some('t') => '\t',
            Some('n') => '\n',
            Some('r') => '\r',
            Some('f') => '\u{c}',
            other => other.unwrap_or('\\'),
        };
        units.extend_from_slice(meant.encode_utf16(&mut [0; 2]));
        text = rest.as_str();
    }
    units.extend(text.encode_utf16());
    String::from_utf16_lossy(&units)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs(text: &str) -> Vec<String> {
        let entries = Properties::parse(text, Path::new("w")).entries;
        entries.into_iter().map(|(name, entry)| format!("{name}|{}", entry.value)).collect()
    }

    #[test]
    fn follows_the_java_format() {
        let text = "  a=1\nb : 2\nc\t3\n# d=4 \\\ne=x=y\n!f=6\ng=one\\\n    two\nh\\=i=\\u00e9\\\\\n\
                    a=7\nj\nk=\\ud83d\\ude42\\tz\nl=end\\";
        assert_eq!(
            pairs(text),
            ["a|7", "b|2", "c|3", "e|x=y", "g|onetwo", "h=i|é\\", "j|", "k|🙂\tz", "l|end"]
        );
    }

    #[test]
    fn reads_what_the_writer_meant() {
        let text = "a=hashed \nB=2\u{a0}\nc=3 # three\n\u{200b}d=\"four\"\ne=5\\ \n  5\nf=a#b";
        assert_eq!(pairs(text), ["a|hashed", "b|2", "c|3", "d|four", "e|55", "f|a#b"]);
    }
}

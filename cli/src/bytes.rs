//! Keys and values as people type and read them.

use std::ffi::OsStr;

use crate::failure::{Failure, Outcome};

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Notations {
    /// Keys and values are typed and shown in hexadecimal
    #[arg(long)]
    hex: bool,

    /// Keys are typed and shown in hexadecimal
    #[arg(long)]
    key_hex: bool,

    /// Values are typed and shown in hexadecimal
    #[arg(long)]
    value_hex: bool,

    /// Keys and values are typed as scan prints them, with \t, \n, \r, \\ and \xNN
    #[arg(long, conflicts_with = "hex")]
    escaped: bool,
}

impl Notations {
    pub(crate) fn of_keys(self) -> Notation {
        self.choose(self.key_hex)
    }

    pub(crate) fn of_values(self) -> Notation {
        self.choose(self.value_hex)
    }

    fn choose(self, is_hex: bool) -> Notation {
        match (self.hex || is_hex, self.escaped) {
            (true, _) => Notation::Hex,
            (false, true) => Notation::Escaped,
            (false, false) => Notation::Plain,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Notation {
    /// Typed byte for byte, and shown escaped.
    Plain,
    Escaped,
    Hex,
}

impl Notation {
    /// The bytes that the argument called `name` stands for.
    pub(crate) fn parse(self, name: &str, argument: &OsStr) -> Outcome<Vec<u8>> {
        let typed = argument.as_encoded_bytes();
        let bytes = match self {
            Self::Plain => Ok(typed.to_vec()),
            Self::Escaped => unescape(typed),
            Self::Hex => decode_hex(typed),
        };
        bytes.map_err(|problem| Failure::usage(format_args!("{name} {problem}")))
    }

    /// Appends `bytes` in a form that stays on one line and holds no tab.
    pub(crate) fn push(self, line: &mut Vec<u8>, bytes: &[u8]) {
        if self == Self::Hex { push_hex(line, bytes) } else { push_escaped(line, bytes) }
    }
}

/// Takes either case, and `0x` in front. The caller puts the value's name before the error.
pub(crate) fn decode_hex(text: &[u8]) -> Result<Vec<u8>, String> {
    let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
    if let Some(wrong) = digits.iter().find(|digit| !digit.is_ascii_hexdigit()) {
        return Err(format!("is not hexadecimal: it holds '{}'", wrong.escape_ascii()));
    }
    let (pairs, []) = digits.as_chunks() else {
        return Err("has an odd number of hexadecimal digits".into());
    };
    Ok(pairs.iter().copied().map(hex_byte).collect())
}

fn hex_byte(digits: [u8; 2]) -> u8 {
    let [high, low] = digits.map(|digit| (digit & 0xf) + 9 * (digit >> 6));
    high << 4 | low
}

pub(crate) fn push_hex(line: &mut Vec<u8>, bytes: &[u8]) {
    let digit = |value: u8| b"0123456789abcdef"[usize::from(value)];
    line.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 0xf)]));
}

fn is_printable(character: char) -> bool {
    !character.is_control() && !matches!(character, '\u{2028}' | '\u{2029}')
}

/// The bytes as text, if they are UTF-8 whose only control characters are tabs and line endings.
pub(crate) fn as_text(bytes: &[u8]) -> Option<&str> {
    let is_plain = |character| is_printable(character) || matches!(character, '\t' | '\n' | '\r');
    let is_plain_ascii = || bytes.iter().fold(true, |all, byte| all & (b' '..=b'~').contains(byte));
    str::from_utf8(bytes).ok().filter(|text| is_plain_ascii() || text.chars().all(is_plain))
}

/// Printable UTF-8 stays. The rest becomes `\t`, `\n`, `\r`, `\\` or `\xNN`, which `printf %b` undoes.
fn push_escaped(line: &mut Vec<u8>, bytes: &[u8]) {
    for chunk in bytes.utf8_chunks() {
        let mut text = chunk.valid();
        while let Some((at, special)) =
            text.char_indices().find(|&(_, c)| c == '\\' || !is_printable(c))
        {
            let (before, rest) = text.split_at(at);
            let (special, after) = rest.split_at(special.len_utf8());
            line.extend_from_slice(before.as_bytes());
            line.extend(special.as_bytes().escape_ascii());
            text = after;
        }
        line.extend_from_slice(text.as_bytes());
        line.extend(chunk.invalid().escape_ascii());
    }
}

/// Undoes `push_escaped`. The caller puts the value's name before the error.
pub(crate) fn unescape(text: &[u8]) -> Result<Vec<u8>, String> {
    let (mut bytes, mut rest) = (Vec::new(), text);
    loop {
        let (byte, after) = match rest {
            [] => return Ok(bytes),
            [b'\\', b't', after @ ..] => (b'\t', after),
            [b'\\', b'n', after @ ..] => (b'\n', after),
            [b'\\', b'r', after @ ..] => (b'\r', after),
            [b'\\', b'\\', after @ ..] => (b'\\', after),
            [b'\\', b'x', high, low, after @ ..]
                if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex_byte([*high, *low]), after)
            }
            [b'\\', ..] => {
                let place = text.len() - rest.len() + 1;
                return Err(format!(
                    r"has a bad escape at byte {place}; the escapes are \t, \n, \r, \\ and \xNN"
                ));
            }
            [byte, after @ ..] => (*byte, after),
        };
        bytes.push(byte);
        rest = after;
    }
}

pub(crate) fn escaped(bytes: &[u8]) -> String {
    let mut line = Vec::new();
    push_escaped(&mut line, bytes);
    String::from_utf8_lossy(&line).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_unprintable_bytes_are_escaped() {
        assert_eq!(escaped("é \"日\" 'x'".as_bytes()), "é \"日\" 'x'");
        assert_eq!(escaped(b"a\tb\n\\\x1b\xff\xc2\x9b"), r"a\tb\n\\\x1b\xff\xc2\x9b");
    }

    #[test]
    fn escapes_carry_every_pair_of_bytes() {
        for bytes in (0..=u16::MAX).map(u16::to_be_bytes) {
            assert_eq!(unescape(escaped(&bytes).as_bytes()).unwrap(), bytes);
        }
        for bad in [r"a\", r"a\q", r"a\x4", r"a\x0x", r"a\x+1"] {
            assert!(unescape(bad.as_bytes()).unwrap_err().contains("at byte 2"), "{bad}");
        }
    }

    #[test]
    fn hexadecimal_carries_every_byte() {
        let (bytes, mut text): (Vec<u8>, _) = ((0..=255).collect(), Vec::new());
        push_hex(&mut text, &bytes);
        assert_eq!(decode_hex(&text).unwrap(), bytes);
        assert_eq!(decode_hex(b"0xA0fF").unwrap(), [0xa0, 0xff]);
        assert!(decode_hex(b"abc").is_err() && decode_hex(b"+1").is_err());
    }
}

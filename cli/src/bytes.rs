//! Keys and values as people type and read them.

use std::ffi::OsStr;

use crate::failure::{Failure, Outcome};

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Notation {
    /// Keys and values are typed and shown in hexadecimal
    #[arg(long)]
    hex: bool,
}

impl Notation {
    pub(crate) fn is_hex(self) -> bool {
        self.hex
    }

    /// The bytes that the argument called `name` stands for.
    pub(crate) fn parse(self, name: &str, argument: &OsStr) -> Outcome<Vec<u8>> {
        let typed = argument.as_encoded_bytes();
        if !self.hex {
            return Ok(typed.to_vec());
        }
        decode_hex(typed).map_err(|problem| Failure::usage(format_args!("{name} {problem}")))
    }

    /// Appends `bytes` in a form that stays on one line and holds no tab.
    pub(crate) fn push(self, line: &mut Vec<u8>, bytes: &[u8]) {
        if self.hex { push_hex(line, bytes) } else { push_escaped(line, bytes) }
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
    let value = |digit: u8| (digit & 0xf) + 9 * (digit >> 6);
    Ok(pairs.iter().map(|&[high, low]| value(high) << 4 | value(low)).collect())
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
    fn hexadecimal_carries_every_byte() {
        let (bytes, mut text): (Vec<u8>, _) = ((0..=255).collect(), Vec::new());
        push_hex(&mut text, &bytes);
        assert_eq!(decode_hex(&text).unwrap(), bytes);
        assert_eq!(decode_hex(b"0xA0fF").unwrap(), [0xa0, 0xff]);
        assert!(decode_hex(b"abc").is_err() && decode_hex(b"+1").is_err());
    }
}

//! Splits a line into fields and reads numbers from them.

/// No format gives a meaning to more fields than this.
const MAX_FIELDS: usize = 10;

/// The fields of one line. Those past the end read as empty.
pub(super) struct Fields<'a> {
    fields: [&'a str; MAX_FIELDS],
    count: usize,
}

impl<'a> Fields<'a> {
    pub(super) fn words(line: &'a str) -> Self {
        Self::collect(line.split_whitespace())
    }

    /// Splits at semicolons, or else tabs beside commas, or else commas, or else spaces.
    pub(super) fn cells(line: &'a str) -> Self {
        let has_comma = line.contains(',');
        let separator = match line {
            _ if line.contains(';') => ';',
            _ if has_comma && line.contains('\t') && !line.contains(",\t") => '\t',
            _ if has_comma => ',',
            _ => return Self::collect(line.split_whitespace().map(unquote)),
        };
        Self::collect(line.split(separator).map(unquote))
    }

    fn collect(parts: impl Iterator<Item = &'a str>) -> Self {
        let mut fields = [""; MAX_FIELDS];
        let mut count = 0;
        for (index, part) in parts.enumerate() {
            if let Some(field) = fields.get_mut(index) {
                *field = part;
            }
            if !part.is_empty() {
                count = index + 1;
            }
        }
        Self { fields, count }
    }

    /// Up to the last field that is not empty.
    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn get(&self, index: usize) -> &'a str {
        self.fields.get(index).copied().unwrap_or("")
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &'a str> {
        self.fields.into_iter().take(self.count)
    }
}

/// Whether a line is a title or a row of headings, as opposed to a damaged request.
pub(super) fn is_heading(line: &str) -> bool {
    let words = line.split(|c: char| c.is_whitespace() || ",;\"".contains(c));
    let mut is_number =
        words.filter(|word| !word.is_empty()).map(|word| word.parse::<f64>().is_ok());
    is_number.next() == Some(false) && is_number.filter(|is_number| *is_number).count() < 3
}

fn unquote(field: &str) -> &str {
    field.trim().trim_matches('"').trim()
}

/// Part of a user's file, short and printable enough for a message.
pub(super) fn quoted(text: &str) -> String {
    const SHOWN_CHARS: usize = 60;
    match text.char_indices().nth(SHOWN_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Reads `8`, and the `8.0` and `8.000e+00` that data frames write. A bare `8.000` may mean
/// 8000, so it is refused.
pub(super) fn whole_number(field: &str, meaning: &str) -> Result<u64, String> {
    let in_exponent_form = || {
        let (digits, divisor) = decimal(field).filter(|_| field.contains(['e', 'E']))?;
        u64::try_from(digits / divisor).ok().filter(|_| digits.is_multiple_of(divisor))
    };
    field.strip_suffix(".0").unwrap_or(field).parse().ok().or_else(in_exponent_form).ok_or_else(
        || format!("the {meaning} {} is not a whole number of 0 or more, in full", quoted(field)),
    )
}

/// Reads a count of ticks without the rounding of floating point.
pub(super) fn time_ns(field: &str, tick_ns: u64) -> Result<u128, String> {
    decimal(field)
        .and_then(|(digits, divisor)| Some(digits.checked_mul(tick_ns.into())? / divisor))
        .ok_or_else(|| format!("the time {} is not a number of 0 or more, in full", quoted(field)))
}

/// A number as its digits and the power of ten that divides them.
///
/// An exponent beyond the digits, as in `1.28E+17`, means that a spreadsheet has rounded the
/// number. That must not pass unnoticed, so it is refused.
fn decimal(field: &str) -> Option<(u128, u128)> {
    const MAX_DECIMALS: usize = 20;
    let (number, exponent) = field.split_once(['e', 'E']).unwrap_or((field, "0"));
    let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
    let digits = || whole.bytes().chain(decimals.bytes());
    if digits().next().is_none() || !digits().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let kept_decimals = decimals.len().min(MAX_DECIMALS);
    let value = digits().take(whole.len() + kept_decimals).try_fold(0u128, |value, digit| {
        value.checked_mul(10)?.checked_add(u128::from(digit - b'0'))
    })?;
    let places =
        u32::try_from(kept_decimals as i32 - i32::from(exponent.parse::<i8>().ok()?)).ok()?;
    Some((value, 10u128.checked_pow(places)?))
}

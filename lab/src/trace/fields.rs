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

    /// Whether this is a title or a row of headings, as opposed to a damaged request.
    pub(super) fn is_heading(&self) -> bool {
        let is_number = |field: &str| field.parse::<f64>().is_ok();
        let is_prose = |field: &str| field.chars().filter(|c| c.is_alphabetic()).count() >= 2;
        is_prose(self.get(0)) && self.iter().filter(|field| is_number(field)).count() < 3
    }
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

/// Reads `8`, and also the `8.0` that data frames write. `8.000` may mean 8000, so it is refused.
pub(super) fn whole_number(field: &str, meaning: &str) -> Result<u64, String> {
    field.strip_suffix(".0").unwrap_or(field).parse().map_err(|_| {
        format!("the {meaning} {} is not a whole number from 0 to 2^64 - 1", quoted(field))
    })
}

/// Reads a decimal count of ticks without the rounding of floating point.
pub(super) fn time_ns(field: &str, tick_ns: u64) -> Result<u128, String> {
    const MAX_DECIMALS: usize = 18;
    let refusal = || format!("the time {} is not a plain number of 0 or more", quoted(field));
    // Scripts print small times as 1e-05. A positive exponent means that a spreadsheet has
    // rounded the timestamps, which must not pass unnoticed.
    let (digits, exponent) = match field.split_once(['e', 'E']) {
        Some((digits, exponent)) => {
            let exponent = exponent.strip_prefix('-').and_then(|text| text.parse::<u8>().ok());
            (digits, exponent.ok_or_else(refusal)?)
        }
        None => (field, 0),
    };
    let (whole, decimals) = digits.split_once('.').unwrap_or((digits, ""));
    if !decimals.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(refusal());
    }
    let whole = match whole {
        "" if !decimals.is_empty() => 0,
        _ => whole.parse::<u64>().map_err(|_| refusal())?,
    };
    let mut time_ns = u128::from(whole) * u128::from(tick_ns);
    let decimals = &decimals[..decimals.len().min(MAX_DECIMALS)];
    if let Ok(numerator) = decimals.parse::<u128>() {
        time_ns += numerator * u128::from(tick_ns) / 10u128.pow(decimals.len() as u32);
    }
    Ok(10u128.checked_pow(exponent.into()).map_or(0, |divisor| time_ns / divisor))
}

//! Keys and values.
//!
//! A record is one value, laid out as by YCSB's RocksDB binding: for each field a big-endian
//! `u32` length and the name, then a length and the content.

use rand::Rng;

use crate::Error;
use crate::lengths::Lengths;
use crate::property_reader::PropertyReader;

const KEY_PREFIX: &[u8] = b"user";
const MAX_KEY_BYTES: u64 = 65_535;
const MAX_RECORD_BYTES: u64 = 256 << 20;
const MAX_FIELDS: u64 = 1_000_000;
const LENGTH_BYTES: usize = 4;

pub(crate) fn fnv1a(bytes: impl IntoIterator<Item = u8>) -> u64 {
    let step = |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, step)
}

pub(crate) fn scramble(number: u64) -> u64 {
    fnv1a(number.to_le_bytes()).cast_signed().unsigned_abs()
}

fn push_decimal(output: &mut Vec<u8>, mut number: u64, least_digits: usize) {
    let digit_count = number.checked_ilog10().unwrap_or(0) as usize + 1;
    // Four digits at a time, so that few divisions wait for one another.
    let mut digits = [[0; 4]; 5];
    for group in digits.iter_mut().rev().take(digit_count.div_ceil(4)) {
        let low = (number % 10_000) as u32;
        *group =
            [low / 1000, low / 100 % 10, low / 10 % 10, low % 10].map(|digit| b'0' + digit as u8);
        number /= 10_000;
    }
    let digits = &digits.as_flattened()[20 - digit_count..];
    output.resize(output.len() + least_digits.saturating_sub(digits.len()), b'0');
    output.extend_from_slice(digits);
}

/// How a workload's keys and values are made.
#[derive(Debug)]
pub(crate) struct Schema {
    hashed: bool,
    least_digits: usize,
    field_names: Vec<Vec<u8>>,
    field_lengths: Lengths,
    /// Contents follow from the key and the field's name, so that reads can be checked.
    pub(crate) verifiable: bool,
}

impl Schema {
    pub(crate) fn new(reader: &mut PropertyReader) -> Result<Self, Error> {
        let field_lengths = field_lengths(reader)?;
        let verifiable = reader.flag("dataintegrity", false)?;
        if verifiable && !matches!(field_lengths, Lengths::Constant(_)) {
            return Err(reader.invalid("dataintegrity", "needs fieldlengthdistribution=constant"));
        }
        let field_count = reader.count("fieldcount", 10, 1..=MAX_FIELDS)?;
        let prefix = reader.text("fieldnameprefix").unwrap_or("field");
        let overhead = 2 * LENGTH_BYTES + prefix.len() + (field_count - 1).to_string().len();
        let field_bytes = field_lengths.most().saturating_add(overhead as u64);
        if field_bytes.saturating_mul(field_count) > MAX_RECORD_BYTES {
            let problem = format!("of {} with fieldcount {field_count}", field_lengths.most());
            return Err(Error::property("fieldlength", problem + " makes records over 256 MiB"));
        }
        let order = reader.text("insertorder").unwrap_or("hashed").to_ascii_lowercase();
        if order != "hashed" && order != "ordered" {
            reader.warn("insertorder", "not hashed, so taken as ordered, as YCSB does");
        }
        let most_digits = MAX_KEY_BYTES - KEY_PREFIX.len() as u64;
        Ok(Self {
            hashed: order == "hashed",
            least_digits: reader.count("zeropadding", 1, 0..=most_digits)? as usize,
            field_names: (0..field_count).map(|field| format!("{prefix}{field}").into()).collect(),
            field_lengths,
            verifiable,
        })
    }

    pub(crate) fn field_count(&self) -> usize {
        self.field_names.len()
    }

    pub(crate) fn max_record_bytes(&self) -> u64 {
        let overhead: usize =
            self.field_names.iter().map(|name| 2 * LENGTH_BYTES + name.len()).sum();
        let key_bytes = KEY_PREFIX.len() + self.least_digits.max(19);
        (key_bytes + overhead) as u64 + self.field_count() as u64 * self.field_lengths.most()
    }

    pub(crate) fn write_key(&self, record: u64, key: &mut Vec<u8>) {
        key.clear();
        key.extend_from_slice(KEY_PREFIX);
        push_decimal(key, if self.hashed { scramble(record) } else { record }, self.least_digits);
    }

    /// Replaces `value` with new contents for one field, or for all.
    pub(crate) fn write_fields(
        &self,
        key: &[u8],
        only: Option<usize>,
        random: &mut impl Rng,
        value: &mut Vec<u8>,
    ) {
        value.clear();
        for name in only.map_or(&self.field_names[..], |field| &self.field_names[field..=field]) {
            let length = self.field_lengths.draw(random) as usize;
            push_part(value, name);
            value.extend_from_slice(&(length as u32).to_be_bytes());
            if self.verifiable {
                push_verifiable(value, key, name, length);
            } else {
                push_random(value, random, length);
            }
        }
    }

    /// Whether the fields asked for hold what the load wrote. `None` if the value has none of them.
    pub(crate) fn verify(
        &self,
        key: &[u8],
        only: Option<usize>,
        value: &[u8],
        scratch: &mut Vec<u8>,
    ) -> Option<bool> {
        let wanted = |name: &[u8]| only.is_none_or(|field| self.field_names[field] == name);
        let matches = Fields(value).filter(|(name, _)| wanted(name)).map(|(name, content)| {
            scratch.clear();
            push_verifiable(scratch, key, name, self.field_lengths.most() as usize);
            content == scratch
        });
        matches.reduce(|all, this| all && this)
    }
}

fn field_lengths(reader: &mut PropertyReader) -> Result<Lengths, Error> {
    let names = ["constant", "uniform", "zipfian", "histogram"];
    let distribution = reader.choice("fieldlengthdistribution", &names)?;
    if distribution == "histogram" {
        return Lengths::read_histogram(&reader.input_path("fieldlengthhistogram", "hist.txt"));
    }
    let most = reader.count("fieldlength", 100, 0..=MAX_RECORD_BYTES)?;
    if distribution == "constant" {
        return Ok(Lengths::Constant(most));
    }
    let least = reader.count("minfieldlength", most.min(1), 0..=most)?;
    Ok(Lengths::between(distribution, least, most))
}

fn push_part(value: &mut Vec<u8>, part: &[u8]) {
    value.extend_from_slice(&(part.len() as u32).to_be_bytes());
    value.extend_from_slice(part);
}

/// Bytes from 32 to 127, eight to a draw.
fn push_random(value: &mut Vec<u8>, random: &mut impl Rng, length: usize) {
    const EACH_BYTE: u64 = u64::MAX / 255;
    let start = value.len();
    value.resize(start + length.next_multiple_of(8), 0);
    for word in value[start..].chunks_exact_mut(8) {
        let bits = random.next_u64();
        let below_96 = (bits & (63 * EACH_BYTE)) + ((bits >> 1) & (32 * EACH_BYTE));
        word.copy_from_slice(&(below_96 + 32 * EACH_BYTE).to_le_bytes());
    }
    value.truncate(start + length);
}

/// Writes `key:name`, then repeatedly a colon and Java's string hash of the text so far.
fn push_verifiable(value: &mut Vec<u8>, key: &[u8], name: &[u8], length: usize) {
    let end = value.len() + length;
    let (mut hash, mut hashed_to) = (0_i32, value.len());
    value.extend_from_slice(key);
    value.push(b':');
    value.extend_from_slice(name);
    while value.len() < end {
        value.push(b':');
        for &byte in &value[hashed_to..] {
            hash = hash.wrapping_mul(31).wrapping_add(byte.into());
        }
        hashed_to = value.len();
        if hash < 0 {
            value.push(b'-');
        }
        push_decimal(value, hash.unsigned_abs().into(), 1);
    }
    value.truncate(end);
}

/// Yields names and contents. What is left when it ends is not a field.
struct Fields<'a>(&'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let split_part = |bytes: &'a [u8]| {
            let (length, rest) = bytes.split_first_chunk::<LENGTH_BYTES>()?;
            rest.split_at_checked(u32::from_be_bytes(*length) as usize)
        };
        let (name, rest) = split_part(self.0)?;
        let (content, rest) = split_part(rest)?;
        self.0 = rest;
        Some((name, content))
    }
}

pub(crate) fn is_record(value: &[u8]) -> bool {
    let mut fields = Fields(value);
    fields.by_ref().count() > 0 && fields.0.is_empty()
}

/// Lays the fields of `changes` over those of the record `value`.
pub(crate) fn merge(value: &mut Vec<u8>, changes: &[u8]) {
    // Fields usually come in the same order, so each search starts where the last one ended.
    let mut resume_at = 0;
    for (name, content) in Fields(changes) {
        let find_from = |start: usize| {
            let mut fields = Fields(&value[start..]);
            let (_, old) = fields.find(|field| field.0 == name)?;
            Some((value.len() - fields.0.len() - old.len(), old.len()))
        };
        let Some((start, old_bytes)) = find_from(resume_at).or_else(|| find_from(0)) else {
            push_part(value, name);
            push_part(value, content);
            continue;
        };
        resume_at = start + content.len();
        if old_bytes == content.len() {
            value[start..resume_at].copy_from_slice(content);
        } else {
            value[start - LENGTH_BYTES..start]
                .copy_from_slice(&(content.len() as u32).to_be_bytes());
            value.splice(start..start + old_bytes, content.iter().copied());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{mutated, random, seeded_cases, workload};
    use proptest::prelude::*;

    fn key(properties: &str, record: u64) -> String {
        let mut key = Vec::new();
        workload(&format!("recordcount=1 {properties}"))
            .unwrap()
            .schema
            .write_key(record, &mut key);
        String::from_utf8(key).unwrap()
    }

    fn record(fields: &[(&str, &str)]) -> Vec<u8> {
        let mut value = Vec::new();
        for part in fields.iter().flat_map(|&(name, content)| [name, content]) {
            push_part(&mut value, part.as_bytes());
        }
        value
    }

    #[test]
    fn keys_equal_ycsbs() {
        for (record, expected) in [
            (0, "user6284781860667377211"),
            (1, "user8517097267634966620"),
            (42, "user55488592825689361"),
            (999_999, "user2744965632448235251"),
            (1 << 31, "user5860980763039959109"),
            (1 << 32, "user634246865027890484"),
            (i64::MAX as u64, "user8289549613075766851"),
        ] {
            assert_eq!(key("", record), expected);
        }
        assert_eq!(key("zeropadding=20", 42), "user00055488592825689361");
        assert_eq!(key("insertorder=ordered", 0), "user0");
        assert_eq!(key("insertorder=ordered zeropadding=20", 257), "user00000000000000000257");
    }

    #[test]
    fn verifiable_contents_equal_ycsbs() {
        let long = "user6284781860667377211:field8:-56807629:-1229500479:-1960212955:-831317430:\
                    -395506705:-155385368:44";
        for (key, name, expected) in [
            ("user6284781860667377211", "field0", "user6284"),
            ("user2071219101098386137", "field5", "user2071219101098386137:field5:1"),
            ("user6284781860667377211", "field8", long),
        ] {
            let mut value = b"before".to_vec();
            push_verifiable(&mut value, key.as_bytes(), name.as_bytes(), expected.len());
            assert_eq!(&value[6..], expected.as_bytes());
        }
    }

    #[test]
    fn random_contents_use_the_bytes_from_32_to_127() {
        let mut value = Vec::new();
        push_random(&mut value, &mut random(), 10_001);
        assert_eq!(value.len(), 10_001);
        value.sort_unstable();
        value.dedup();
        assert_eq!(value, (32..=127).collect::<Vec<u8>>());
    }

    #[test]
    fn merging_keeps_the_other_fields() {
        let mut value = record(&[("a", "1"), ("b", "22"), ("c", "333")]);
        merge(&mut value, &record(&[("c", "x"), ("new", "n"), ("a", "longer"), ("b", "yy")]));
        assert_eq!(value, record(&[("a", "longer"), ("b", "yy"), ("c", "x"), ("new", "n")]));
        assert_eq!(record(&[("a", "1")]), b"\0\0\0\x01a\0\0\0\x011");
    }

    proptest! {
        #![proptest_config(seeded_cases(512))]
        #[test]
        fn a_mutated_record_is_refused_or_merges(
            mut value in mutated(record(&[("a", "1"), ("b", "22"), ("c", "")])),
        ) {
            if is_record(&value) {
                merge(&mut value, &record(&[("b", "other")]));
                prop_assert!(is_record(&value));
                prop_assert!(Fields(&value).any(|field| field == (b"b", b"other")));
            }
        }
    }
}

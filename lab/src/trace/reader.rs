//! Reads the records of a trace file in a known format.

use std::collections::HashMap;
use std::path::Path;

use super::fields::{Fields, is_heading, quoted, time_ns, whole_number};
use super::format::{Column, Format};
use super::lines::Lines;
use super::{Operation, Record, SECTOR_BYTES};
use crate::Error;

pub(super) const FIO_HEADER: &str = "fio version";

/// How to read a file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Dialect {
    pub format: Format,
    pub tick_ns: u64,
    /// The one kind of blkparse event that stands for a request.
    pub event: &'static str,
}

/// What a file held besides records.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Skipped {
    /// Titles, headings and summaries.
    pub text_lines: u64,
    /// Flushes and requests for no bytes.
    pub empty_requests: u64,
}

enum Line<'a> {
    /// A record whose `device` is not set yet, and the two parts of that device's name.
    Request(Record, [&'a str; 2]),
    EmptyRequest,
    Text,
    OtherEvent,
}

pub(super) struct Reader {
    lines: Lines,
    dialect: Dialect,
    device_numbers: HashMap<String, usize>,
    device_name: String,
    pub device_names: Vec<String>,
    pub skipped: Skipped,
}

impl Reader {
    pub(super) fn open(path: &Path, dialect: Dialect) -> Result<Self, Error> {
        Ok(Self {
            lines: Lines::open(path)?,
            dialect,
            device_numbers: HashMap::new(),
            device_name: String::new(),
            device_names: Vec::new(),
            skipped: Skipped::default(),
        })
    }

    pub(super) fn next(&mut self) -> Result<Option<Record>, Error> {
        while self.lines.advance()? {
            let text = self.lines.text();
            let line = match self.dialect.format {
                Format::Blkparse => blkparse_line(text, self.dialect),
                Format::FioIologV3 => fio_line(text, self.dialect),
                _ => table_line(text, self.dialect, self.device_names.is_empty()),
            };
            let line = line.map_err(|problem| {
                self.lines.error(format!("{problem} (reading it as {})", self.dialect.format))
            })?;
            match line {
                Line::Request(record, [host, device]) => {
                    self.device_name.clear();
                    if !host.is_empty() {
                        self.device_name.extend([host, "_"]);
                    }
                    self.device_name.push_str(device);
                    return Ok(Some(Record { device: self.device_number(), ..record }));
                }
                Line::EmptyRequest => self.skipped.empty_requests += 1,
                Line::Text => self.skipped.text_lines += 1,
                Line::OtherEvent => {}
            }
        }
        Ok(None)
    }

    fn device_number(&mut self) -> usize {
        if let Some(&number) = self.device_numbers.get(&self.device_name) {
            return number;
        }
        let number = self.device_names.len();
        self.device_numbers.insert(self.device_name.clone(), number);
        self.device_names.push(self.device_name.clone());
        number
    }
}

/// `range` is the offset and the length, each with the bytes in its unit.
fn request<'a>(
    time_ns: u128,
    device: [&'a str; 2],
    operation: Operation,
    range: [(&str, u64); 2],
) -> Result<Line<'a>, String> {
    let [(offset, offset_unit), (length, length_unit)] = range;
    let offset_bytes = whole_number(offset, "offset")?.checked_mul(offset_unit);
    let length_bytes = whole_number(length, "length")?.checked_mul(length_unit);
    match offset_bytes.zip(length_bytes) {
        _ if length_bytes == Some(0) => Ok(Line::EmptyRequest),
        Some((offset_bytes, length_bytes)) if offset_bytes.checked_add(length_bytes).is_some() => {
            let record = Record { time_ns, device: 0, operation, offset_bytes, length_bytes };
            Ok(Line::Request(record, device))
        }
        _ => Err("the request ends beyond 2^64 bytes".into()),
    }
}

pub(super) fn named_operation(field: &str) -> Option<Operation> {
    let is = |names: [&str; 2]| names.iter().any(|name| name.eq_ignore_ascii_case(field));
    if is(["r", "read"]) {
        Some(Operation::Read)
    } else {
        is(["w", "write"]).then_some(Operation::Write)
    }
}

fn table_line(text: &str, dialect: Dialect, before_requests: bool) -> Result<Line<'_>, String> {
    let format = dialect.format;
    let columns = format.columns();
    let cells = Fields::cells(text);
    let column_names = || columns.iter().map(|c| c.name()).collect::<Vec<_>>().join(", ");
    if before_requests && is_heading(text) {
        let headings = cells.iter().map(Column::from_heading);
        let misplaced = headings.zip(columns).any(|(named, due)| named.is_some_and(|c| c != *due));
        if misplaced && cells.count() >= columns.len() {
            return Err(format!("the columns must be in the order {}", column_names()));
        }
        return Ok(Line::Text);
    }
    // The SPC format lets a recorder add columns of its own.
    if cells.count() < columns.len() || (cells.count() > columns.len() && format != Format::Spc) {
        return Err(format!(
            "expected {} columns ({}) but found {} in {}",
            columns.len(),
            column_names(),
            cells.count(),
            quoted(text)
        ));
    }
    let cell = |column| columns.iter().position(|c| *c == column).map_or("", |at| cells.get(at));

    let code = cell(Column::Operation);
    let (operation, choices) = match format {
        Format::Msr | Format::Alibaba | Format::Spc => (named_operation(code), "R, W, Read, Write"),
        Format::Tencent => match whole_number(code, "") {
            Ok(0) => (Some(Operation::Read), ""),
            Ok(1) => (Some(Operation::Write), ""),
            _ => (None, "0 (read), 1 (write)"),
        },
        _ => (disksim_operation(code), "1 (read), 0 (write), hexadecimal flags"),
    };
    let operation =
        operation.ok_or_else(|| format!("the operation {} is none of {choices}", quoted(code)))?;
    let (offset_unit, length_unit) = match format {
        Format::AsciiMsBytes | Format::Msr | Format::Alibaba => (1, 1),
        Format::Spc => (SECTOR_BYTES, 1),
        _ => (SECTOR_BYTES, SECTOR_BYTES),
    };
    request(
        time_ns(cell(Column::Time), dialect.tick_ns)?,
        [cell(Column::Host), cell(Column::Device)],
        operation,
        [(cell(Column::Offset), offset_unit), (cell(Column::Length), length_unit)],
    )
}

/// DiskSim's flags are hexadecimal, and the lowest bit means read.
fn disksim_operation(code: &str) -> Option<Operation> {
    let flags = u64::from_str_radix(code.strip_prefix("0x").unwrap_or(code), 16);
    match flags.or_else(|_| whole_number(code, "")) {
        Ok(flags) if flags & 1 == 1 => Some(Operation::Read),
        Ok(_) => Some(Operation::Write),
        Err(_) => named_operation(code),
    }
}

fn starts_with_device_numbers(words: &Fields) -> bool {
    let numbers = words.get(0).split_once(',');
    numbers.is_some_and(|(major, minor)| [major, minor].iter().all(|n| n.parse::<u32>().is_ok()))
}

pub(super) fn is_blkparse_event(words: &Fields) -> bool {
    starts_with_device_numbers(words) && words.get(5).starts_with(|c: char| c.is_ascii_alphabetic())
}

fn blkparse_line(text: &str, dialect: Dialect) -> Result<Line<'_>, String> {
    let words = Fields::words(text);
    if !starts_with_device_numbers(&words) {
        return Ok(Line::Text);
    }
    if !is_blkparse_event(&words) {
        return Err(format!(
            "expected device, CPU, sequence, time, process, event and flags in {}",
            quoted(text)
        ));
    }
    if words.get(5) != dialect.event {
        return Ok(Line::OtherEvent);
    }
    let flags = words.get(6);
    let operation = match flags {
        // Flushes and pass-through commands have no "sector + count".
        _ if words.get(8) != "+" => return Ok(Line::EmptyRequest),
        _ if flags.contains('D') => Operation::Trim,
        _ if flags.contains('W') => Operation::Write,
        _ if flags.contains('R') => Operation::Read,
        _ => return Ok(Line::EmptyRequest),
    };
    let range = [(words.get(7), SECTOR_BYTES), (words.get(9), SECTOR_BYTES)];
    request(time_ns(words.get(3), dialect.tick_ns)?, ["", words.get(0)], operation, range)
}

fn fio_line(text: &str, dialect: Dialect) -> Result<Line<'_>, String> {
    let words = Fields::words(text);
    if text.starts_with(FIO_HEADER) {
        return match words.get(2) {
            "3" => Ok(Line::OtherEvent),
            _ => Err("only version 3 of fio's log has times; record it with a newer fio".into()),
        };
    }
    let time_ns = time_ns(words.get(0), dialect.tick_ns)?;
    let operation = match words.get(2) {
        "read" => Operation::Read,
        "write" => Operation::Write,
        "trim" => Operation::Trim,
        "sync" | "datasync" | "sync_file_range" => return Ok(Line::EmptyRequest),
        "add" | "open" | "close" => return Ok(Line::OtherEvent),
        action => {
            return Err(format!(
                "the action {} is none of read, write, trim, sync, datasync, add, open, close",
                quoted(action)
            ));
        }
    };
    request(time_ns, ["", words.get(1)], operation, [(words.get(3), 1), (words.get(4), 1)])
}

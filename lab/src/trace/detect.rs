//! Tells a trace's format from its first lines.

use std::path::Path;

use super::fields::{Fields, is_heading, quoted, whole_number};
use super::format::{self, Format};
use super::lines::Lines;
use super::reader::{FIO_HEADER, is_blkparse_event, named_operation};
use super::{SECTOR_BYTES, TimeUnit};
use crate::Error;

const SAMPLE_LINES: usize = 1_000;

pub(super) fn detect(path: &Path, time_unit: Option<TimeUnit>) -> Result<Format, Error> {
    let mut lines = Lines::open(path)?;
    for _ in 0..SAMPLE_LINES {
        if !lines.advance()? {
            break;
        }
        let text = lines.text();
        // The reader explains what is wrong with a log of another version.
        if text.starts_with(FIO_HEADER) {
            return Ok(Format::FioIologV3);
        }
        if is_blkparse_event(&Fields::words(text)) {
            return Ok(Format::Blkparse);
        }
        let cells = Fields::cells(text);
        if is_heading(text) {
            continue;
        }
        let names_operation = |column| named_operation(cells.get(column)).is_some();
        return match cells.count() {
            7 if names_operation(3) && cells.get(3).len() > 1 => Ok(Format::Msr),
            5 if names_operation(1) => Ok(Format::Alibaba),
            5.. if names_operation(3) => Ok(Format::Spc),
            5 => five_numbers(path, lines, time_unit),
            columns => Err(lines.error(format!(
                "{} fits none of the trace formats, as split into {columns} columns; \
                 name one with --format to learn why ({})",
                quoted(text),
                format::names()
            ))),
        };
    }
    let reason = format!("found no request in any of the trace formats ({})", format::names());
    Err(Error::in_file(path, reason))
}

/// Chooses among the formats that have five numeric columns, from the current line on.
fn five_numbers(
    path: &Path,
    mut lines: Lines,
    time_unit: Option<TimeUnit>,
) -> Result<Format, Error> {
    let has_commas = lines.text().contains([',', ';']);
    let mut rows = Vec::new();
    for _ in 0..SAMPLE_LINES {
        let cells = Fields::cells(lines.text());
        let number = |column| whole_number(cells.get(column), "").ok();
        // Lines that are not numbers are left for the reader to report.
        if let (Ok(time), Some(third), Some(fourth)) = (cells.get(0).parse(), number(2), number(3))
        {
            rows.push(Row { time, third, fourth });
        }
        if !lines.advance()? {
            break;
        }
    }

    if rows.is_empty() && !has_commas {
        return Ok(Format::AsciiMs);
    }
    // Tencent's fourth column is an operation, where the others have a length.
    let fourth_is_flag = rows.iter().all(|row| row.fourth <= 1);
    let has_unix_times = rows.iter().all(|row| (1e9..4e9).contains(&row.time));
    if fourth_is_flag && (has_commas || has_unix_times) {
        return Ok(Format::Tencent);
    }
    // If every offset and length is a multiple of 512, they are bytes: as sectors, all would be
    // multiples of 256 KiB.
    let in_bytes = rows.iter().all(|row| (row.third | row.fourth).is_multiple_of(SECTOR_BYTES))
        && rows.iter().any(|row| row.fourth >= 4096);
    match time_unit {
        Some(_) if in_bytes => Ok(Format::AsciiMsBytes),
        Some(TimeUnit::Nanoseconds) => Ok(Format::AsciiNs),
        Some(TimeUnit::Microseconds) => Ok(Format::AsciiUs),
        Some(_) => Ok(Format::AsciiMs),
        None => Err(Error::invalid(format!(
            "{} has five columns, which do not tell the unit of time: give --time-unit ns, us \
             or ms (time_unit in a scenario){}",
            path.display(),
            rate_hint(&rows)
        ))),
    }
}

struct Row {
    time: f64,
    third: u64,
    fourth: u64,
}

/// The request rate that each time unit would give. Usually only one is plausible.
fn rate_hint(rows: &[Row]) -> String {
    let [first, .., last] = rows else { return String::new() };
    let per_tick = (rows.len() - 1) as f64 / (last.time - first.time);
    if !per_tick.is_normal() || per_tick < 0.0 {
        return String::new();
    }
    let [ns, us, ms] = [1e9, 1e6, 1e3].map(|ticks_per_s| {
        let rate = per_tick * ticks_per_s;
        let decimals = (1.0 - rate.log10().floor()).max(0.0) as usize;
        format!("{rate:.decimals$}")
    });
    format!(". It starts at {ns} requests a second if ns, {us} if us, {ms} if ms")
}

//! The writes that a log with holes in it still has.

use std::collections::BTreeMap;

use crate::codec;
use crate::commit::{Operation, Operations};
use crate::error::Result;
use crate::key::{Key, Span};
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockSet, Record, RecordReader, Space, Stream};
use crate::tree::LogPosition;

/// The writes that are held at once take about this much memory. More take further passes.
const WINDOW_BYTES: usize = 128 << 20;
const WRITE_OVERHEAD_BYTES: usize = 128;

pub(super) struct LogRemains<'a> {
    space: &'a Space,
    blocks: &'a BlockSet,
    start_address: u64,
    /// The records that count, in order. `None` if all do.
    chosen: Option<Vec<Found>>,
    /// A write that is lost may have replaced or removed any entry up to this sequence number.
    pub(super) doubted_through: u64,
    /// Records from the first bad one on, where nothing says that they were synced.
    pub(super) dropped_records: usize,
}

#[derive(Clone, Copy)]
struct Found {
    address: u64,
    end_address: u64,
    first_sequence: u64,
    next_sequence: u64,
    has_sound_values: bool,
}

/// The newest write of each key in `span`: its sequence number and its encoded value.
pub(super) struct Window {
    pub(super) span: Span,
    pub(super) writes: BTreeMap<Key, (u64, Vec<u8>)>,
    /// All that the log has, in any span.
    pub(super) range_tombstones: Vec<RangeTombstone>,
}

impl<'a> LogRemains<'a> {
    /// Every record that is left, even those that a crash once dropped.
    pub(super) fn all(space: &'a Space, blocks: &'a BlockSet) -> Self {
        LogRemains {
            space,
            blocks,
            start_address: 0,
            chosen: None,
            doubted_through: u64::MAX,
            dropped_records: 0,
        }
    }

    /// What replay would take from `start` on, and what follows the holes that would stop it.
    pub(super) fn after(
        space: &'a Space,
        blocks: &'a BlockSet,
        start: LogPosition,
        is_cut: bool,
    ) -> Result<Self> {
        let mut log = LogRemains {
            start_address: start.address,
            doubted_through: 0,
            ..Self::all(space, blocks)
        };
        let (mut reader, mut found) = (log.reader(), Vec::<Found>::new());
        while let Some(record) = reader.next_record()? {
            let next =
                describe(&mut reader, &record)?.filter(|it| it.first_sequence > start.sequence);
            if !next.is_some_and(|next| next.has_sound_values) {
                reader.reject(&record);
            }
            if let Some(next) = next {
                // A number is used again only after a crash has dropped the record that had it.
                found.truncate(found.partition_point(|it| it.next_sequence <= next.first_sequence));
                found.push(next);
            }
        }

        let (mut expected, mut end_address, mut count) = (start.sequence + 1, start.address, 0);
        for record in &found {
            let follows = record.first_sequence == expected;
            if expected > reader.synced_sequence && !(follows && record.has_sound_values) {
                break;
            }
            // Each opening skips a block. What lies between a hole and that may have been dropped.
            let is_reopened = record.address.saturating_sub(end_address) >= space.block_bytes;
            if !follows || log.doubted_through > 0 && is_reopened {
                log.doubted_through = record.first_sequence - 1;
            }
            (expected, end_address, count) = (record.next_sequence, record.end_address, count + 1);
        }
        if is_cut || expected <= reader.synced_sequence || reader.bad_pages_end > end_address {
            log.doubted_through = u64::MAX;
        } else {
            log.dropped_records = found.split_off(count).len();
        }
        log.chosen = Some(found);
        Ok(log)
    }

    fn reader(&self) -> RecordReader<'a> {
        RecordReader::new(self.space, self.blocks, Stream::LOG, self.start_address)
            .despite_bad_pages()
    }

    /// As many keys from `start` on as fit in memory.
    pub(super) fn window(&self, start: Key) -> Result<Window> {
        let span = Span { start, ..Span::everything() };
        let mut window = Window { span, writes: BTreeMap::new(), range_tombstones: Vec::new() };
        let (mut reader, mut bytes) = (self.reader(), 0);
        while let Some(record) = reader.next_record()? {
            if let Some(chosen) = &self.chosen {
                let found = chosen.binary_search_by_key(&record.address, |it| it.address);
                if !found.is_ok_and(|index| chosen[index].has_sound_values) {
                    reader.reject(&record);
                }
                if found.is_err() {
                    continue;
                }
            }
            let operations = Operations::new(&record.body, record.tail).flatten();
            for (sequence, operation) in (record.header.sequence..).zip(operations) {
                window.add(sequence, operation, &mut bytes);
            }
        }
        Ok(window)
    }
}

impl Window {
    fn add(&mut self, sequence: u64, operation: Operation<'_>, bytes: &mut usize) {
        let size = |key: &[u8], value: &[u8]| key.len() + value.len() + WRITE_OVERHEAD_BYTES;
        match operation {
            Operation::RemoveSpan { start, end } => {
                let span = Span { start: start.into(), end: end.into() };
                self.range_tombstones.push(RangeTombstone { span, sequence });
            }
            Operation::Put { key, value } if self.span.contains(key) => {
                let mut encoded = Vec::new();
                value.encode(&mut encoded);
                *bytes += size(key, &encoded);
                *bytes -= self
                    .writes
                    .insert(key.into(), (sequence, encoded))
                    .map_or(0, |(_, old)| size(key, &old));
                while *bytes > WINDOW_BYTES
                    && self.writes.len() > 1
                    && let Some((last, (_, value))) = self.writes.pop_last()
                {
                    *bytes -= size(&last, &value);
                    self.span.end = last;
                }
            }
            Operation::Put { .. } => {}
        }
    }
}

/// `None` if the record is empty or malformed.
fn describe(reader: &mut RecordReader<'_>, record: &Record) -> Result<Option<Found>> {
    let (mut count, mut has_sound_values) = (0, true);
    for operation in Operations::new(&record.body, record.tail) {
        let Some(operation) = operation else { return Ok(None) };
        if let Operation::Put { value, .. } = operation
            && let Some(pointer) = value.pointer()
        {
            let bytes = reader.read(pointer.extent.address, pointer.extent.bytes)?;
            has_sound_values &= bytes.map(codec::checksum) == Some(pointer.checksum);
        }
        count += 1;
    }
    let (address, end_address, first_sequence) =
        (record.address, record.tail.end(), record.header.sequence);
    let next_sequence = first_sequence + count;
    Ok((count > 0).then_some(Found {
        address,
        end_address,
        first_sequence,
        next_sequence,
        has_sound_values,
    }))
}

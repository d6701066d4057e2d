//! Estimates how many keys a keyspace has, without a walk over them.
//!
//! Each live key has exactly one entry that a read answers with. So the keys are the stored
//! entries, times the share of a sample of them that reads answer with.

use std::ops::Range;

use super::{Engine, ReadView};
use crate::error::Result;
use crate::key::{self, Span};
use crate::memtable::Memtable;
use crate::table::{Table, TableReader};
use crate::tree::Part;
use crate::value::EntryId;

const SAMPLED_BLOCKS: u64 = 128;

/// Entries of a block that has been read cost little more.
const SAMPLED_ENTRIES_PER_BLOCK: u64 = 4;

/// The data blocks of one table that have keys in `span`.
struct Stretch<'a> {
    table: &'a Table,
    span: Span,
    offsets: Range<u64>,
}

impl ReadView {
    /// What cannot be read is taken to be like the rest.
    pub(crate) fn estimate_keys(&self, engine: &Engine, keyspace: u32) -> u64 {
        let memtables = self.view.memtables();
        let in_memtables: f64 =
            memtables.map(|it| self.keys_in_memtable(engine, it, keyspace)).sum();
        (in_memtables + self.keys_in_tables(engine, &Span::of_prefix(keyspace, &[]))).round() as u64
    }

    fn answers_with(&self, engine: &Engine, key: &[u8], id: EntryId) -> bool {
        self.reader(engine).entry_id_of(key).map_or(true, |answer| answer == Some(id))
    }

    fn keys_in_memtable(&self, engine: &Engine, memtable: &Memtable, keyspace: u32) -> f64 {
        let (keys, sample) = memtable.sample_keys(keyspace, self.sequence());
        let answers = sample.iter().filter(|key| {
            let entry = memtable.get(key, engine.memtable_parts.hasher.hash(key), self.sequence());
            entry.is_some_and(|entry| self.answers_with(engine, key, entry.id()))
        });
        keys as f64 * answers.count() as f64 / sample.len().max(1) as f64
    }

    /// Samples at even steps through all the bytes that may hold the keys.
    fn keys_in_tables(&self, engine: &Engine, span: &Span) -> f64 {
        let tables = &engine.context.tables;
        let parts = self.view.version.runs.iter().flat_map(|run| run.parts.overlapping(span));
        let stretches: Vec<_> = parts.filter_map(|part| Stretch::of(tables, part, span)).collect();
        let total_bytes: u64 = stretches.iter().map(Stretch::bytes).sum();
        let point = |number| (2 * number + 1) * total_bytes / (2 * SAMPLED_BLOCKS);
        let (mut number, mut passed_bytes, mut densities) = (0, 0, Vec::new());
        for stretch in stretches {
            while number < SAMPLED_BLOCKS && point(number) < passed_bytes + stretch.bytes() {
                let offset = stretch.offsets.start + point(number) - passed_bytes;
                densities.extend(self.keys_per_byte(engine, &stretch, offset, number).ok());
                number += 1;
            }
            passed_bytes += stretch.bytes();
        }
        total_bytes as f64 * densities.iter().sum::<f64>() / densities.len().max(1) as f64
    }

    /// The live keys of the block around `offset`, for each of its bytes.
    fn keys_per_byte(
        &self,
        engine: &Engine,
        Stretch { table, span, .. }: &Stretch<'_>,
        offset: u64,
        sample_number: u64,
    ) -> Result<f64> {
        let first = sample_number * SAMPLED_ENTRIES_PER_BLOCK;
        let places = (first..first + SAMPLED_ENTRIES_PER_BLOCK).map(key::spread);
        let block = table.sample_block(&engine.context.tables, offset, span, places)?;
        let answers = block.entries.iter().filter(|(key, id)| self.answers_with(engine, key, *id));
        Ok(block.entries_per_byte * answers.count() as f64 / SAMPLED_ENTRIES_PER_BLOCK as f64)
    }
}

impl<'a> Stretch<'a> {
    fn of(tables: &TableReader, part: &'a Part, keyspace: &Span) -> Option<Self> {
        let table = Some(&*part.table).filter(|_| part.summary().entries > 0)?;
        let start = (&keyspace.start).max(&part.start).clone();
        let span = Span { start, end: (&keyspace.end).min(part.end()).clone() };
        // Only the tables at either end of a run's share are looked into.
        let mut offsets = 0..table.facts.layout.index_offset;
        if part.start < span.start {
            offsets.start = table.block_for(tables, &span.start).map_or(0, |block| block.start);
        }
        if span.end < *part.end() {
            offsets.end = table.block_for(tables, &span.end).map_or(offsets.end, |block| block.end);
        }
        Some(Stretch { table, span, offsets })
    }

    fn bytes(&self) -> u64 {
        self.offsets.end.saturating_sub(self.offsets.start)
    }
}

//! Writes entries, in key order, as the durable tables of a run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use crate::error::Result;
use crate::storage::StreamWriter;
use crate::table::TableBuilder;
use crate::tree::Part;
use crate::value::Entry;

pub(super) struct RunWriter<'a> {
    engine: &'a Engine,
    stream: &'a mut StreamWriter,
    builder: TableBuilder,
    /// The caller leaves out what range removals up to this number hide.
    purged_sequence: u64,
    parts: Vec<Part>,
    written_bytes: u64,
}

impl<'a> RunWriter<'a> {
    pub(super) fn new(
        engine: &'a Engine,
        stream: &'a mut StreamWriter,
        purged_sequence: u64,
    ) -> Self {
        let builder =
            TableBuilder::new(engine.compressed_keyspaces.lock().iter().copied().collect());
        RunWriter { engine, stream, builder, purged_sequence, parts: Vec::new(), written_bytes: 0 }
    }

    /// The size of the tables that are complete.
    #[inline]
    pub(super) fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    #[inline]
    pub(super) fn add(&mut self, entry: &Entry<'_>) -> Result<()> {
        self.builder.add(entry);
        if self.builder.bytes() >= self.engine.sizes.table_bytes {
            self.end_table()
        } else {
            Ok(())
        }
    }

    fn end_table(&mut self) -> Result<()> {
        let (space, id) = (self.engine.space(), self.engine.new_id());
        if let Some((table, smallest)) =
            self.builder.write(space, self.stream, id, self.purged_sequence)?
        {
            self.written_bytes += table.facts.extent.bytes;
            self.parts.push(Part { table: Arc::new(table), smallest });
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Vec<Part>> {
        self.end_table()?;
        let space = self.engine.space();
        self.stream.pad(space)?;
        space.sync(self.parts.iter().flat_map(|part| &part.table.blocks))?;
        self.engine.counts.background_bytes.fetch_add(self.written_bytes, Relaxed);
        Ok(self.parts)
    }
}

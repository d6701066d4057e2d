//! Finds tables by their footers, for a store whose manifest is lost.

use super::builder::FOOTER_MAGIC;
use super::{TRAILER_BYTES, Table, TableFacts, TableReader};
use crate::codec::Decoder;
use crate::error::{Result, UnlessDamaged};
use crate::key::MAX_KEY_BYTES;
use crate::storage::{BlockName, BlockSet, Extent};

/// A footer has one key, and some numbers.
const MAX_FOOTER_BYTES: u64 = MAX_KEY_BYTES as u64 + 1024;

const WINDOW_BYTES: u64 = 1 << 20;

/// A table is cut at 16 MiB of data, and its index and filter are smaller than that.
const MAX_TABLE_BYTES: u64 = 48 << 20;

impl Table {
    /// The table of `facts`, unless its first block is missing: that salts all its checksums.
    pub(crate) fn in_blocks(
        tables: &TableReader,
        facts: TableFacts,
        blocks: &BlockSet,
    ) -> Option<Table> {
        let names = || facts.extent.pieces(tables.space.block_bytes).map(|piece| piece.block);
        let first =
            blocks.get(&names().next()?).filter(|_| facts.extent.bytes <= MAX_TABLE_BYTES)?;
        // In the place of a missing block, any other fails the checksums.
        let held = names().map(|name| blocks.get(&name).unwrap_or(first).clone()).collect();
        Some(Table::new(facts, held, &tables.cache))
    }

    /// The tables whose footers start in the block `name`. They may be long dead.
    pub(crate) fn ending_in(
        tables: &TableReader,
        name: BlockName,
        blocks: &BlockSet,
    ) -> Result<Vec<Table>> {
        let (space, stream, mut found) = (&tables.space, name.stream(), Vec::new());
        let read = |extent: Option<Extent>| -> Result<Vec<u8>> {
            let (find, mut bytes) = (|name| blocks.get(&name).map(|held| &held.block), Vec::new());
            extent.map_or(Ok(0), |it| space.read_what_is_left(it, find, &mut bytes)).map(|_| bytes)
        };
        let written_bytes = blocks.get(&name).map_or(0, |held| held.block.written_bytes());
        for offset in (0..written_bytes).step_by(WINDOW_BYTES as usize) {
            let start = name.serial().saturating_mul(space.block_bytes).saturating_add(offset);
            let bytes = WINDOW_BYTES.min(written_bytes - offset) + FOOTER_MAGIC.len() as u64 - 1;
            let window = read(Extent::checked(stream, start, bytes))?;
            let places = (start..).zip(window.windows(FOOTER_MAGIC.len()));
            for (address, _) in places.filter(|(_, bytes)| *bytes == FOOTER_MAGIC) {
                let footer = read(Extent::checked(stream, address, MAX_FOOTER_BYTES))?;
                let facts =
                    facts_in(&footer, address).filter(|facts| facts.extent.stream == stream);
                if let Some(table) = facts.and_then(|facts| Table::in_blocks(tables, facts, blocks))
                {
                    let bounds = (table.facts.layout.footer_offset, table.facts.extent.bytes);
                    found
                        .extend(table.read_section(space, bounds).unless_damaged()?.map(|_| table));
                }
            }
        }
        Ok(found)
    }
}

/// What the footer at `address` says, before it is checked.
fn facts_in(footer: &[u8], address: u64) -> Option<TableFacts> {
    let mut decoder = Decoder(footer.strip_prefix(FOOTER_MAGIC)?);
    let facts = TableFacts::decode(&mut Decoder(decoder.sized()?))?;
    let (offset, footer_bytes) = (facts.layout.footer_offset, footer.len() - decoder.0.len());
    let bytes = offset + (footer_bytes + TRAILER_BYTES) as u64;
    let extent = Extent::checked(facts.extent.stream, address.checked_sub(offset)?, bytes)?;
    Some(TableFacts { extent, ..facts })
}

//! Reads every checksum that the store depends on, and checks the tree's invariants.

use super::recovery::replay;
use super::{Affected, Engine, ReadView, Scan};
use crate::error::{Error, Result};
use crate::key::{self, Direction, Key, Span};
use crate::storage::{BlockSet, Extent, Space, Stream};
use crate::table::{Caching, Summary, TableCursor, TableReader};
use crate::tree::{Ledger, Merge, Part, Version};

/// What [`Db::verify`](crate::Db::verify) found sound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// Live keys, in all keyspaces.
    pub keys: u64,
    /// The size of their keys and values.
    pub bytes: u64,
    /// Tables.
    pub tables: u64,
    /// Records of the log that are not yet in a table.
    pub log_records: u64,
    /// Tables with bad bytes that no key depends on. A writable store replaces them by itself.
    pub damaged_tables: u64,
}

impl Engine {
    /// Damage that takes only some keys does not end it. Those are given beside what was sound.
    pub(crate) fn verify(&self) -> Result<(Verified, Vec<Affected>)> {
        self.check_process()?;
        let tables = &self.context.tables;
        let (read_view, ledger) = {
            let editor = self.context.versions.edit();
            editor.books.manifest.verify(&tables.space)?;
            (self.read_view(), editor.books.ledger.clone())
        };
        let version = &read_view.view.version;
        let log_records = verify_log(&tables.space, &read_view)?;
        let mut verified =
            Verified { log_records, tables: version.total().parts, ..Verified::default() };
        for run in &version.runs {
            if !run.is_in_order() || run.total().max_sequence > version.flushed.sequence {
                return Err(Error::damaged(run.id, "its tables overlap or are too new"));
            }
            for part in run.parts.iter() {
                verified.damaged_tables += u64::from(has_bad_sections(tables, part)?);
            }
        }
        // Without the lost entries, older pointers would be counted.
        if verified.damaged_tables == 0 {
            verify_ledger(tables, version, &ledger)?;
        }

        let (mut affected, mut start) = (self.open_losses(&read_view), Key::new());
        let mut sound_spans = Vec::new();
        for Affected { span, .. } in &affected {
            sound_spans.push(Span { start: start.clone(), end: span.start.clone() });
            start = start.max(span.end.clone());
        }
        for span in sound_spans.into_iter().chain([Span { start, ..Span::everything() }]) {
            self.verify_rows(
                Scan::new(read_view.clone(), span, None),
                &mut verified,
                &mut affected,
            )?;
        }
        Ok((verified, affected))
    }

    fn verify_rows(
        &self,
        mut scan: Scan,
        verified: &mut Verified,
        affected: &mut Vec<Affected>,
    ) -> Result<()> {
        scan.caching = Caching::Bypass;
        while let Some(row) = scan.next(self, Direction::Forward)? {
            let (is_users, key_bytes) =
                (key::keyspace_of(row.key) > 0, key::user_part(row.key).len());
            match row.value(self) {
                Ok(value) if is_users => {
                    verified.keys += 1;
                    verified.bytes += (key_bytes + value.len()) as u64;
                }
                Ok(_) => {}
                Err(error) => {
                    let cause = error.as_cause().ok_or(error)?;
                    affected.push(Affected { span: Span::of_key(row.key), cause });
                }
            }
        }
        Ok(())
    }
}

/// A table that is wrong though all its sections are sound is an error.
fn has_bad_sections(tables: &TableReader, part: &Part) -> Result<bool> {
    let (space, table) = (&tables.space, &part.table);
    let error = match verify_table(tables, part) {
        Ok(()) if table.has_sound_reserves(space)? => return Ok(false),
        Ok(()) => table.malformed(space),
        Err(error) => table.blame(space, error),
    };
    if error.is_damage() && table.mended(tables)?.has_bad_sections { Ok(true) } else { Err(error) }
}

fn verify_log(space: &Space, read_view: &ReadView) -> Result<u64> {
    let held = read_view.view.memtables().flat_map(|memtable| memtable.log_blocks_from(0));
    let blocks: BlockSet = held.map(|held| (held.name(), held.clone())).collect();
    // Writers may add blocks and sync while this reads, which must not look like damage.
    let (start, mut records) = (read_view.view.version.flushed, 0);
    let (mut sequence, mut address) = (start.sequence, start.address);
    let outcome = replay(space, &blocks, start, |record, count| {
        (records, sequence, address) = (records + 1, sequence + count, record.tail.end());
    });
    if sequence < read_view.sequence() {
        outcome?;
        let reason = format!("the record of write {} cannot be read", sequence + 1);
        return Err(space.damage(Extent { stream: Stream::LOG, address, bytes: 0 }, &reason));
    }
    Ok(records)
}

fn verify_table(tables: &TableReader, Part { table, .. }: &Part) -> Result<()> {
    let facts = &table.facts;
    let damage =
        |reason| tables.space.damage(facts.extent, &format!("table {} {reason}", facts.id));
    let filter = table.read_filter(&tables.space)?;
    let [mut walker, mut finder] =
        [(); 2].map(|()| TableCursor::new(table, Direction::Forward, Caching::Bypass));
    walker.seek(tables, &[])?;
    let (mut summary, mut last_key) = (Summary::default(), Key::new());
    while walker.key().is_some() {
        let entry = walker.entry().ok_or_else(|| damage("has a malformed entry"))?;
        if *entry.key <= last_key[..]
            || !filter.passes(&entry)
            || finder.find(tables, entry.key)?.is_none()
        {
            return Err(damage("has a key out of order, or one that its index or filter misses"));
        }
        summary.add(&entry);
        last_key = Key::from_slice(entry.key);
        walker.advance(tables)?;
    }
    let range_tombstones = table.range_tombstones(tables)?;
    range_tombstones.iter().for_each(|tombstone| summary.add_range_tombstone(tombstone.sequence));
    if facts.is_version_1() {
        summary.pointers = facts.summary.pointers;
    }
    let is_in_order = range_tombstones.is_sorted_by(|a, b| a.span.end <= b.span.start)
        && range_tombstones.last().is_none_or(|last| last.span.end <= facts.end);
    if summary != facts.summary || last_key >= facts.end || !is_in_order {
        return Err(damage("is not what the manifest says it is"));
    }
    Ok(())
}

/// No block may hold more live data than the ledger records: it could be freed too early.
fn verify_ledger(tables: &TableReader, version: &Version, ledger: &Ledger) -> Result<()> {
    if version.total().pointed_bytes == 0 {
        return Ok(());
    }
    let empty = ledger.emptied();
    let mut tally = empty.tally();
    let mut merge = Merge::of_runs(tables, &version.runs, &Span::everything())?;
    while let Some(entry) = merge.entry()? {
        entry.value.pointer().inspect(|pointer| tally.count(entry.key, pointer));
        merge.advance(tables)?;
    }
    for (name, counted) in tally.finish().accounts {
        let recorded_bytes = ledger.accounts().get(&name).map_or(0, |account| account.live_bytes);
        if counted.is_some_and(|counted| counted.live_bytes > recorded_bytes) {
            return Err(Error::damaged(name, "it holds more live data than the manifest records"));
        }
    }
    Ok(())
}

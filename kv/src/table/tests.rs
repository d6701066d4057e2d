use proptest::prelude::*;

use super::*;
use crate::key::{self, Direction};
use crate::storage::{BlockSet, Stream, StreamWriter};
use crate::testing::{mutation, seeded, space};
use crate::value::Body;

fn key_of(number: u32) -> Key {
    key::in_keyspace(1, format!("key{number:04}").as_bytes())
}

/// A table of the even numbers below 600, and the stream it is in.
fn table(tables: &TableReader, compressed_keyspaces: Vec<u32>) -> (Arc<Table>, StreamWriter) {
    let mut stream = StreamWriter::new(&tables.space, Stream::LEVEL_0, &BlockSet::new(), 0);
    let mut builder = TableBuilder::new(compressed_keyspaces);
    for number in (0..600).step_by(2) {
        let value = Value { body: Body::Inline(b"a value that repeats"), expires_ms: None };
        builder.add(&Entry { key: &key_of(number), sequence: number.into(), value });
    }
    let (table, _) = builder.write(&tables.space, &mut stream, 1, 0).unwrap().unwrap();
    (Arc::new(table), stream)
}

fn tables() -> TableReader {
    TableReader { space: space(), cache: Cache::new(1 << 20) }
}

fn sequence_of(table: &Arc<Table>, tables: &TableReader, number: u32) -> Result<Option<u64>> {
    let key = key_of(number);
    table.get(tables, (&key, key::hash(&key)), |entry| Ok(entry.sequence))
}

fn count(
    table: &Arc<Table>,
    tables: &TableReader,
    direction: Direction,
    caching: Caching,
) -> Result<usize> {
    let mut cursor = TableCursor::new(tables, table, direction, caching)?;
    cursor.seek(tables, &key_of(301))?;
    let mut entries = 0;
    while cursor.key().is_some() {
        entries += usize::from(cursor.entry().is_some());
        cursor.advance(tables)?;
    }
    Ok(entries)
}

#[test]
fn a_table_finds_its_keys_and_no_others() {
    for compressed_keyspaces in [vec![], vec![1]] {
        let tables = tables();
        let (table, _) = table(&tables, compressed_keyspaces);
        for number in 0..610 {
            let expected = (number < 600 && number % 2 == 0).then_some(number.into());
            assert_eq!(sequence_of(&table, &tables, number).unwrap(), expected);
        }
        assert_eq!(count(&table, &tables, Direction::Forward, Caching::Bypass).unwrap(), 149);
        assert_eq!(count(&table, &tables, Direction::Backward, Caching::Use).unwrap(), 151);
    }
}

#[test]
fn a_table_copied_to_another_place_fails_its_checksums() {
    let tables = tables();
    let (original, mut stream) = table(&tables, vec![]);
    let bytes = original.read(&tables.space, 0, original.facts.extent.bytes).unwrap();
    let mut blocks = BlockSet::new();
    let extent = stream.append(&tables.space, &bytes, &mut blocks).unwrap();
    let copy =
        Table::new(TableFacts { extent, ..original.facts.clone() }, blocks.into_values().collect());
    let error = sequence_of(&Arc::new(copy), &tables, 0).unwrap_err();
    assert!(error.to_string().contains("fails its checksum"), "{error}");
}

proptest! {
    #![proptest_config(seeded(400))]

    /// The checksums are made right again, so that the decoders behind them meet the damage.
    #[test]
    fn a_mutated_table_gives_damage_or_answers(mutation in mutation(), section in 0..3usize, compress: bool) {
        let tables = tables();
        let space = &tables.space;
        let (original, mut stream) = table(&tables, compress.then_some(1).into_iter().collect());
        let TableFacts { extent, index_offset, filter_offset, .. } = original.facts;
        let index = original.load_index(space).unwrap().0;
        let data = index.blocks.iter().map(|block| block.bounds());
        let sections: Vec<_> = [(index_offset, filter_offset), (filter_offset, extent.bytes)].into_iter().chain(data).collect();

        let mut bytes = original.read(space, 0, extent.bytes).unwrap();
        let extent = stream.make_room(space, extent.bytes).unwrap();
        for (number, (start, end)) in sections.into_iter().enumerate() {
            let (checked, stored) = bytes[start as usize..end as usize].split_last_chunk_mut().unwrap();
            if number == section {
                // Counts, lengths and offsets are at the front.
                let mutated = mutation.of(&checked[..checked.len().min(if compress { 4096 } else { 96 })]);
                checked[..mutated.len()].copy_from_slice(&mutated);
            }
            *stored = seal(checked, stream.generation(), extent.address + start).to_le_bytes();
        }
        let blocks = stream.open_blocks().iter().cloned().collect();
        stream.write(space, &bytes).unwrap();
        let table = Arc::new(Table::new(TableFacts { extent, ..original.facts.clone() }, blocks));

        let gets = (0..600).step_by(5).map(|number| sequence_of(&table, &tables, number).map(drop));
        let scans = [(Direction::Forward, Caching::Bypass), (Direction::Backward, Caching::Use)]
            .map(|(direction, caching)| count(&table, &tables, direction, caching).map(drop));
        for outcome in gets.chain(scans) {
            prop_assert!(matches!(outcome, Ok(()) | Err(Error::Damaged { .. })), "{outcome:?}");
        }
    }

    #[test]
    fn mutated_lz4_never_outgrows_its_limit(mutation in mutation()) {
        let packed = codec::compress(&b"flash ".repeat(100)).unwrap();
        prop_assert!(codec::decompress(&mutation.of(&packed), 1000).is_none_or(|bytes| bytes.len() <= 1000));
    }
}

use proptest::prelude::*;

use super::*;
use crate::key::{self, Direction, Key, Span};
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockSet, Stream, StreamWriter};
use crate::testing::{mutation, seeded, tables};
use crate::value::Body;

fn key_of(number: u32) -> Key {
    key::in_keyspace(1, format!("key{number:06}").as_bytes())
}

fn range_tombstone(number: u32) -> RangeTombstone {
    RangeTombstone { span: Span { start: key_of(number), end: key_of(number + 10) }, sequence: 1 }
}

/// A table of the even numbers below `count`, with two range tombstones, and the stream it is in.
fn table_of(tables: &TableReader, count: u32, compressed: Vec<u32>) -> (Arc<Table>, StreamWriter) {
    let mut stream = StreamWriter::new(&tables.space, Stream::LEVEL_0, &BlockSet::new(), 0);
    let mut builder = TableBuilder::new(compressed);
    for number in (0..count).step_by(2) {
        let value = Value { body: Body::Inline(b"a value that repeats"), expires_ms: None };
        builder.add(&Entry { key: &key_of(number), sequence: u64::from(number) + 1, value });
    }
    [100, 200].iter().for_each(|number| builder.add_range_tombstone(&range_tombstone(*number)));
    let (table, _) = builder.write(tables, &mut stream, 1).unwrap().unwrap();
    (Arc::new(table), stream)
}

fn table(tables: &TableReader, compressed_keyspaces: Vec<u32>) -> (Arc<Table>, StreamWriter) {
    table_of(tables, 600, compressed_keyspaces)
}

fn bytes_of(table: &Table, space: &Space) -> Vec<u8> {
    let mut bytes = Vec::new();
    table.read_onto(space, (0, table.facts.extent.bytes), &mut bytes).unwrap();
    bytes
}

fn sequence_of(table: &Arc<Table>, tables: &TableReader, number: u32) -> Result<Option<u64>> {
    let key = key_of(number);
    match table.may_contain(tables, key::hash(&key))? {
        true => table.get(tables, &key, |entry| entry.sequence),
        false => Ok(None),
    }
}

fn count(
    table: &Arc<Table>,
    tables: &TableReader,
    direction: Direction,
    caching: Caching,
) -> Result<usize> {
    let mut cursor = TableCursor::new(table, direction, caching);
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
            let expected = (number < 600 && number % 2 == 0).then_some(u64::from(number) + 1);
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
    let bytes = bytes_of(&original, &tables.space);
    let mut blocks = BlockSet::new();
    let extent = stream.append(&tables.space, &bytes, &mut blocks).unwrap();
    let copy = Table::new(
        TableFacts { extent, ..original.facts.clone() },
        blocks.into_values().collect(),
        &tables.cache,
    );
    let error = sequence_of(&Arc::new(copy), &tables, 0).unwrap_err();
    assert!(error.to_string().contains("fails its checksum"), "{error}");
}

#[test]
fn a_lookup_in_a_large_table_caches_only_a_few_small_pieces_and_a_drop_frees_them() {
    let tables = tables();
    let (table, _) = table_of(&tables, 200_000, vec![]);
    assert_eq!(sequence_of(&table, &tables, 123_456).unwrap(), Some(123_457));
    assert_eq!(tables.cache.misses.get(), 4, "a filter page, the root, a piece and a block");
    assert!(tables.cache.used_bytes() < 16 << 10, "{}", tables.cache.used_bytes());
    assert_eq!(count(&table, &tables, Direction::Forward, Caching::Use).unwrap(), 99_849);
    assert!((900 << 10..=1 << 20).contains(&tables.cache.used_bytes()));
    drop(table);
    assert_eq!(tables.cache.used_bytes(), 0);
}

#[test]
fn the_nearest_range_tombstone_is_found_from_either_side() {
    let tables = tables();
    let (table, _) = table(&tables, vec![]);
    let nearest = |direction| {
        [100, 105, 110, 200, 210].map(|number| {
            table.nearest_range_tombstone(&tables, &key_of(number), direction).unwrap()
        })
    };
    let expected = |numbers: [Option<u32>; 5]| numbers.map(|number| number.map(range_tombstone));
    let [first, second] = [Some(100), Some(200)];
    assert_eq!(nearest(Direction::Forward), expected([first, first, second, second, None]));
    assert_eq!(nearest(Direction::Backward), expected([None, first, first, first, second]));
}

#[test]
fn a_block_that_sends_every_seek_back_is_damage_and_no_endless_walk() {
    use crate::tree::{Merge, Part, Run, RunId};
    let tables = tables();
    let (space, (original, mut stream)) = (&tables.space, table_of(&tables, 20, vec![]));
    let mut bytes = bytes_of(&original, space);
    // The heads of the only data block's ten keys.
    bytes[8..48].fill(0xff);
    let (layout, extent) =
        (original.facts.layout, stream.make_room(space, bytes.len() as u64).unwrap());
    let own = [(0, layout.index_offset), (layout.index_offset, layout.filter_offset)];
    for (start, end) in original.anchor.slots.iter().map(Slot::bounds).chain(own) {
        let (checked, stored) = bytes[start as usize..end as usize].split_last_chunk_mut().unwrap();
        *stored = seal(checked, stream.generation(), extent.address + start).to_le_bytes();
    }
    let blocks = stream.open_blocks().iter().cloned().collect();
    stream.write(space, &bytes).unwrap();
    let table = Table::new(TableFacts { extent, ..original.facts.clone() }, blocks, &tables.cache);

    let mut merge = Merge::new(Direction::Forward, 1);
    let run = Run::of(RunId::BOTTOM, [Part::new(Arc::new(table), key_of(0))]);
    merge.add_run(&run, &Span::everything(), Caching::Bypass);
    merge.hide(
        &[Arc::new(RangeTombstone { sequence: 99, ..range_tombstone(0) })].into_iter().collect(),
        99,
    );
    let error = merge.start(&tables, &Span::everything()).unwrap_err();
    assert!(error.to_string().contains("the entry for key"), "{error}");
}

proptest! {
    #![proptest_config(seeded(400))]

    /// The checksums are made right again, so that the decoders behind them meet the damage.
    #[test]
    fn a_mutated_table_gives_damage_or_answers(mutation in mutation(), section in 0..5usize, compress: bool) {
        let tables = tables();
        let space = &tables.space;
        let (original, mut stream) = table(&tables, compress.then_some(1).into_iter().collect());
        let TableFacts { extent, layout, .. } = original.facts;
        let index = (layout.index_offset, layout.filter_offset);
        let data = original.load(space, index, Kind::Index).unwrap().slots;
        let sections = original.anchor.slots.iter().chain(&data).map(Slot::bounds);
        let sections: Vec<_> = [index].into_iter().chain(sections).collect();

        let mut bytes = bytes_of(&original, space);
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
        let table = Arc::new(Table::new(TableFacts { extent, ..original.facts.clone() }, blocks, &tables.cache));

        let gets = (0..600).step_by(5).map(|number| sequence_of(&table, &tables, number).map(drop));
        let scans = [(Direction::Forward, Caching::Bypass), (Direction::Backward, Caching::Use)]
            .map(|(direction, caching)| count(&table, &tables, direction, caching).map(drop));
        for outcome in gets.chain(scans).chain([table.range_tombstones(&tables).map(drop)]) {
            prop_assert!(matches!(outcome, Ok(()) | Err(Error::Damaged { .. })), "{outcome:?}");
        }
    }

    #[test]
    fn mutated_lz4_never_outgrows_its_limit(mutation in mutation()) {
        let packed = codec::compress(&b"flash ".repeat(100)).unwrap();
        prop_assert!(codec::decompress(&mutation.of(&packed), 1000).is_none_or(|bytes| bytes.len() <= 1000));
    }
}

use proptest::prelude::*;

use super::*;
use crate::key::{self, Span};
use crate::range_tombstones::{RangeTombstone, RangeTombstones};
use crate::storage::BlockName;
use crate::table::TableBuilder;
use crate::testing::{mutation, seeded, space};
use crate::tree::{LogPosition, Part, Run};
use crate::value::{Entry, Value};

/// A version with one of everything, and its blocks.
fn sample(space: &Space) -> (Version, BlockSet) {
    let mut builder = TableBuilder::default();
    builder.add(&Entry { key: &key::in_keyspace(1, b"k"), sequence: 3, value: Value::TOMBSTONE });
    let mut stream = StreamWriter::new(space, Stream::LEVEL_0, &BlockSet::new(), 0);
    let (table, smallest) = builder.write(space, &mut stream, 7, 5).unwrap().unwrap();
    let log_block = space.allocate(BlockName::new(Stream::LOG, 2), true).unwrap();
    let blocks =
        table.blocks.iter().chain([&log_block]).map(|held| (held.name(), held.clone())).collect();
    let removed = RangeTombstone { span: Span::of_prefix(1, b"a"), sequence: 9 };
    let mut version = Version {
        level_0: vec![Run::new(8, vec![Part { table: Arc::new(table), smallest }])],
        range_tombstones: Arc::new(RangeTombstones::default().with([removed])),
        flushed: LogPosition { address: 12_288, sequence: 9 },
        garbage_bytes: 10,
        expiry_horizon_ms: 11,
        census_ms: 12,
        ..Version::default()
    };
    version.add_live_bytes(&log_block, 300);
    (version, blocks)
}

/// These bytes are the stored format. They may change only with its version.
#[test]
fn an_edit_has_these_bytes() {
    let expected: [&[u8]; 9] = [
        &[0],                                                                    // reset
        &[1, 251, 0, 48, 9, 10, 11, 12],                                         // state
        &[2, 8, 1],                                        // run 8, in level 0
        &[3, 8, 5, 0, 0, 0, 1, b'k', 5, 0, 0, 0, 1, b'k'], // a table of run 8, and its keys
        &[7, 3, 0, 95, 29, 58, 5],                         // its number and place
        &[1, 1, 21, 0, 3, 3, 0, 253, 255, 255, 255, 255, 255, 255, 255, 255, 0], // its summary
        &[5, 1, 2, 251, 44, 1],                            // log block 2 has 300 live bytes
        &[7],                                              // the removed spans start anew
        &[8, 5, 0, 0, 0, 1, b'a', 5, 0, 0, 0, 1, b'b', 9], // one of them
    ];
    assert_eq!(edit::encode(None, &sample(&space()).0).unwrap(), expected.concat());
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn a_mutated_edit_is_refused_or_sound(mutation in mutation()) {
        let space = space();
        let (version, blocks) = sample(&space);
        let mut draft = Draft::default();
        if draft.apply(&mutation.of(&edit::encode(None, &version).unwrap())).is_some() {
            match draft.finish(&space, &blocks) {
                Ok(version) => prop_assert!(version.runs().all(|run| run.is_in_order() && !run.parts.is_empty())),
                Err(error) => prop_assert!(matches!(error, Error::Damaged { .. }), "{error}"),
            }
        }
    }
}

use std::io::Cursor;

use flashblox_kv::Db;
use flashblox_raft::LogStore;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::log_id;
use openraft::{EmptyNode, Entry, EntryPayload, RaftLogReader, Vote};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::{Deserialize, Serialize};

use crate::support::block_on;

/// Only a format that describes itself can read this back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Note {
    Number(u64),
    Text(String),
}

openraft::declare_raft_types!(pub(crate) Other: D = Note, R = (), NodeId = u16, Node = EmptyNode);

fn note(term: u64, index: u64, bytes: usize) -> Entry<Other> {
    let note = if bytes == 0 { Note::Number(index) } else { Note::Text("x".repeat(bytes)) };
    Entry { log_id: log_id(term, 7, index), payload: EntryPayload::Normal(note) }
}

#[test]
fn a_log_of_other_types_behaves_as_a_list() {
    let (db, mut random) = (Db::in_memory().unwrap(), Xoshiro256PlusPlus::seed_from_u64(1));
    let mut log = LogStore::<Other>::open(&db).unwrap();
    let (mut model, mut first, mut term) = (Vec::new(), 0, 1);
    for _ in 0..400 {
        let next = first + model.len() as u64;
        let place = random.random_range(0..=model.len());
        match (random.random_range(0..10), model.get(place).map(|it: &Entry<Other>| it.log_id)) {
            (0, Some(id)) => {
                block_on(log.truncate(id)).unwrap();
                model.truncate(place);
                term += 1;
            }
            (1, Some(id)) => {
                block_on(log.save_committed(Some(id))).unwrap();
                block_on(log.purge(id)).unwrap();
                model.drain(..=place);
                first = id.index + 1;
            }
            (2, _) => log = LogStore::open(&db).unwrap(),
            _ => {
                let bytes = [0, 5, 5, 400, 400, 400, 20_000, 400_000][random.random_range(0..8)];
                let count = random.random_range(1..4);
                let entries = Vec::from_iter((next..next + count).map(|it| note(term, it, bytes)));
                model.extend(entries.clone());
                block_on(log.blocking_append(entries)).unwrap();
            }
        }
        let next = first + model.len() as u64;
        let start = random.random_range(first.saturating_sub(2)..next + 2);
        let range = start..start + random.random_range(0..6);
        let expected = model.iter().filter(|it| range.contains(&it.log_id.index));
        assert!(block_on(log.try_get_log_entries(range.clone())).unwrap().iter().eq(expected));
        let state = block_on(log.get_log_state()).unwrap();
        assert_eq!(state.last_log_id.map_or(0, |id| id.index + 1), next);
    }
}

#[test]
fn a_message_is_limited_by_bytes_but_never_empty() {
    let mut log = LogStore::<Other>::open(&Db::in_memory().unwrap()).unwrap();
    let entries =
        (0..).zip([2 << 20, 400_000, 400_000, 400_000]).map(|(it, bytes)| note(1, it, bytes));
    block_on(log.blocking_append(entries)).unwrap();
    let counts =
        [0, 1, 3].map(|start| block_on(log.limited_get_log_entries(start, 4)).unwrap().len());
    assert_eq!(counts, [1, 2, 1]);
}

#[test]
fn a_message_never_starts_after_the_entry_that_was_asked_for() {
    let mut log = LogStore::<Other>::open(&Db::in_memory().unwrap()).unwrap();
    let mut reader = block_on(log.get_log_reader());
    block_on(log.blocking_append((0..6).map(|index| note(1, index, 5)))).unwrap();
    block_on(log.purge(log_id(1, 7, 2))).unwrap();
    assert_eq!(block_on(reader.limited_get_log_entries(1, 6)).unwrap(), []);
    assert_eq!(block_on(reader.limited_get_log_entries(3, 6)).unwrap().len(), 3);
}

#[test]
fn a_full_store_fails_the_append_and_all_later_writes() {
    use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
    let device = Device::image_in_memory().open().unwrap();
    let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(8 << 20);
    let db = Db::builder().open_on(device.alloc_virtual_ssd("log", spec).unwrap()).unwrap();
    let mut log = LogStore::<Other>::open(&db).unwrap();
    let refusal = block_on(log.blocking_append([note(1, 0, 9 << 20)])).unwrap_err();
    assert!(refusal.to_string().contains("out of space"), "{refusal}");
    assert!(block_on(log.blocking_append([note(1, 1, 1)])).is_err(), "it would leave a hole");
    assert!(block_on(log.save_vote(&Vote::new(2, 7))).is_err());
    let mut log = LogStore::<Other>::open(&db).unwrap();
    assert_eq!(block_on(log.get_log_state()).unwrap().last_log_id, None);
}

//! Reads the manifest changes of format version 1, which are in bincode 2's standard encoding.

use super::draft::Draft;
use super::edit::MAX_NUMBER;
use crate::codec::Decoder;
use crate::key::{self, Key, Span};
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockName, Extent, Stream};
use crate::table::{Expiry, Garbage, Layout, Summary, TableFacts};
use crate::tree::{Account, LogPosition, RunId};
use crate::value::ExpiryFloor;

pub(super) const RESET: u8 = 0;
const STATE: u8 = 1;
const RUN: u8 = 2;
const SET_TABLE: u8 = 3;
const REMOVE_TABLE: u8 = 4;
const SET_VALUE_BLOCK: u8 = 5;
const REMOVE_VALUE_BLOCK: u8 = 6;
const CLEAR_RANGE_TOMBSTONES: u8 = 7;
const RANGE_TOMBSTONE: u8 = 8;

/// The most that a tombstone hid in a table, beside its key.
const MAX_INLINE_BYTES: u64 = 256;

/// `None` if the change is malformed.
pub(super) fn apply(draft: &mut Draft, kind: u8, decoder: &mut Decoder<'_>) -> Option<()> {
    match kind {
        RESET => *draft = Draft::default(),
        STATE => {
            let [address, sequence, _garbage_bytes, unix_ms, _counted_ms] = numbers(decoder)?;
            draft.flushed = Some(LogPosition { address, sequence })
                .filter(|_| address.max(sequence) < MAX_NUMBER)?;
            draft.expiry_floor = ExpiryFloor { sequence, unix_ms };
            draft.uncounted_from = Some(Key::new());
            draft.runs_of_version_1 = Some(Vec::new());
        }
        RUN => {
            let [id, in_level_0] = numbers(decoder)?;
            draft.runs_of_version_1.as_mut()?.push((RunId(id), in_level_0 != 0));
        }
        SET_TABLE => {
            let ([run], smallest, largest) = (numbers(decoder)?, key(decoder)?, key(decoder)?);
            let facts = table(decoder, key::successor(&largest))?;
            draft.tables.insert(facts.id, (RunId(run), smallest, facts));
        }
        REMOVE_TABLE => drop(draft.tables.remove(&number(decoder)?)?),
        SET_VALUE_BLOCK => {
            // Its live bytes were an upper bound. The upgrade counts them anew.
            let (name, _live_bytes) = (block_name(decoder)?, number(decoder)?);
            draft.accounts.insert(name, Account::default());
        }
        REMOVE_VALUE_BLOCK => drop(draft.accounts.remove(&block_name(decoder)?)?),
        CLEAR_RANGE_TOMBSTONES => draft.listed_tombstones.clear(),
        RANGE_TOMBSTONE => {
            let span = Span { start: key(decoder)?, end: key(decoder)? };
            let sequence = number(decoder).filter(|sequence| *sequence < MAX_NUMBER)?;
            draft.listed_tombstones.push(RangeTombstone { span, sequence });
        }
        _ => return None,
    }
    Some(())
}

/// Where version 1 did not record enough, this assumes the most garbage. That costs the table one
/// early compaction, after which its figures are right.
fn table(decoder: &mut Decoder<'_>, end: Key) -> Option<TableFacts> {
    let (id, stream) = (number(decoder)?, Stream(decoder.byte()?));
    let [address, bytes, index_offset, filter_offset, _purged_sequence] = numbers(decoder)?;
    let [entries, tombstones, weight, pointed_bytes, _min_sequence, max_sequence] =
        numbers(decoder)?;
    let [expiring_bytes, first_ms, _last_ms] = numbers(decoder)?;

    let pointers = if pointed_bytes > 0 { entries } else { 0 };
    let value_bytes = expiring_bytes.min(pointed_bytes);
    let garbage = Garbage { table_bytes: (expiring_bytes - value_bytes).min(bytes), value_bytes };
    let expiry = Expiry::all_at(first_ms, garbage);
    let facts = TableFacts {
        id,
        extent: Extent::checked(stream, address, bytes)?,
        layout: Layout::of_version_1(index_offset, filter_offset, bytes),
        end,
        summary: Summary {
            entries,
            tombstones,
            range_tombstones: 0,
            pointers,
            weight,
            pointed_bytes,
            max_sequence,
        },
        hidden: Garbage {
            table_bytes: tombstones.saturating_mul(MAX_INLINE_BYTES),
            value_bytes: 0,
        },
        expiry: (expiring_bytes > 0).then(|| Box::new(expiry)),
    };
    (facts.is_sound() && index_offset < filter_offset && filter_offset < bytes).then_some(facts)
}

/// One byte below 251. Else that byte says whether two, four or eight follow.
fn number(decoder: &mut Decoder<'_>) -> Option<u64> {
    match decoder.byte()? {
        small @ ..251 => Some(small.into()),
        251 => Some(u16::from_le_bytes(decoder.bytes(2)?.try_into().ok()?).into()),
        252 => decoder.u32().map(u64::from),
        253 => decoder.u64(),
        _ => None,
    }
}

fn numbers<const N: usize>(decoder: &mut Decoder<'_>) -> Option<[u64; N]> {
    let mut numbers = [0; N];
    for slot in &mut numbers {
        *slot = number(decoder)?;
    }
    Some(numbers)
}

fn key(decoder: &mut Decoder<'_>) -> Option<Key> {
    let length = number(decoder)?.try_into().ok()?;
    decoder.bytes(length).map(Key::from_slice)
}

fn block_name(decoder: &mut Decoder<'_>) -> Option<BlockName> {
    Some(BlockName::new(Stream(decoder.byte()?), number(decoder)?))
}

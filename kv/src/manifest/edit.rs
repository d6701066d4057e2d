//! The body of a manifest record: how one version of the tree differs from the one before.
//!
//! It is a sequence of changes, each a number and its fields. None holds a list, so no length on
//! the medium leads to an allocation. Format version 1 has the numbers below 16.

use std::sync::Arc;

use super::draft::Draft;
use super::version_1;
use crate::codec::{Decoder, Sink};
use crate::key::{Key, Span};
use crate::loss::Loss;
use crate::range_tombstones::RangeTombstone;
use crate::storage::{BlockName, Stream};
use crate::table::TableFacts;
use crate::tree::{
    Account, Edit, FirstValue, Ledger, LogPosition, Part, RunId, ValueTotals, Version,
};
use crate::value::ExpiryFloor;

const RESET: u8 = 16;
const FLUSHED: u8 = 17;
const EXPIRY_FLOOR: u8 = 18;
const SET_TABLE: u8 = 19;
const REMOVE_TABLE: u8 = 20;
const VALUE_TOTALS: u8 = 21;
const SET_ACCOUNT: u8 = 22;
const FIRST_VALUE: u8 = 23;
const REMOVE_ACCOUNT: u8 = 24;
const LISTED_TOMBSTONE: u8 = 25;
const DROP_LISTED_TOMBSTONES: u8 = 26;
const LOSS: u8 = 27;
const HEALED: u8 = 28;

/// No address, sequence number or size is larger, so their sums cannot overflow.
pub(super) const MAX_NUMBER: u64 = 1 << 60;

struct Encoder<'a>(&'a mut Vec<u8>);

impl Encoder<'_> {
    fn change(&mut self, kind: u8, numbers: &[u64]) -> &mut Vec<u8> {
        self.0.put_byte(kind);
        numbers.iter().for_each(|number| self.0.put_varint(*number));
        self.0
    }

    fn flushed(&mut self, flushed: LogPosition) {
        self.change(FLUSHED, &[flushed.address, flushed.sequence]);
    }

    fn table(&mut self, run: RunId, part: &Part) {
        self.change(SET_TABLE, &[run.0]).put_sized(&part.start);
        part.table.facts.encode(self.0);
    }

    fn loss(&mut self, Loss { span, table, sequence, unnamed }: &Loss) {
        let out = self.change(LOSS, &[*table, *sequence, unnamed.is_some().into()]);
        out.put_sized(&span.start);
        out.put_sized(&span.end);
        out.put_sized(unnamed.as_deref().unwrap_or_default().as_flattened());
    }

    fn totals(&mut self, totals: &ValueTotals, uncounted_from: &Option<Key>) {
        let is_partial = uncounted_from.is_some().into();
        self.change(
            VALUE_TOTALS,
            &[totals.values, totals.key_bytes, totals.value_bytes, is_partial],
        )
        .put_sized(uncounted_from.as_deref().unwrap_or_default());
    }

    fn account(&mut self, name: BlockName, account: Option<&Account>, is_new: bool) {
        let (stream, serial) = (name.stream().0.into(), name.serial());
        let Some(account) = account else {
            self.change(REMOVE_ACCOUNT, &[stream, serial]);
            return;
        };
        self.change(SET_ACCOUNT, &[stream, serial, account.live_bytes, account.copy_bytes]);
        if let Some(first) = account.first.as_ref().filter(|_| is_new) {
            self.change(FIRST_VALUE, &[stream, serial, first.end_offset]).put_sized(&first.key);
        }
    }
}

/// Adds the changes that state all of `version` and `ledger` from nothing.
pub(super) fn encode_statement(version: &Version, ledger: &Ledger, out: &mut Vec<u8>) {
    let mut encoder = Encoder(out);
    encoder.change(RESET, &[]);
    encoder.flushed(version.flushed);
    encoder.change(EXPIRY_FLOOR, &[version.expiry_floor.sequence, version.expiry_floor.unix_ms]);
    for run in &version.runs {
        run.parts.iter().for_each(|part| encoder.table(run.id, part));
    }
    encoder.totals(&ledger.totals, &ledger.uncounted_from);
    ledger.accounts().iter().for_each(|(name, it)| encoder.account(*name, Some(it), true));
    for tombstone in version.listed_tombstones.iter() {
        let out = encoder.change(LISTED_TOMBSTONE, &[tombstone.sequence]);
        out.put_sized(&tombstone.span.start);
        out.put_sized(&tombstone.span.end);
    }
    version.losses.iter().for_each(|loss| encoder.loss(loss));
}

/// Adds the changes of `edit` to `version` and `ledger`. There is at least one.
pub(super) fn encode_edit(version: &Version, ledger: &Ledger, edit: &Edit, out: &mut Vec<u8>) {
    let mut encoder = Encoder(out);
    encoder.flushed(edit.flushed.unwrap_or(version.flushed));
    for (_, part) in &edit.removed {
        encoder.change(REMOVE_TABLE, &[part.id()]);
    }
    edit.added.iter().for_each(|(run, part)| encoder.table(*run, part));
    if let Some(changes) = &edit.ledger {
        encoder.totals(&changes.totals, &changes.uncounted_from);
        for (name, account) in &changes.accounts {
            encoder.account(*name, account.as_ref(), !ledger.accounts().contains_key(name));
        }
    }
    if edit.drops_listed_tombstones {
        encoder.change(DROP_LISTED_TOMBSTONES, &[]);
    }
    for index in &edit.healed {
        encoder.change(HEALED, &[*index as u64]);
    }
    edit.lost.iter().for_each(|loss| encoder.loss(loss));
}

pub(super) fn is_statement(body: &[u8]) -> bool {
    matches!(body.first(), Some(&(RESET | version_1::RESET)))
}

/// `None` if the edit is malformed.
pub(super) fn apply(draft: &mut Draft, body: &[u8]) -> Option<()> {
    let decoder = &mut Decoder(body);
    while let Some(kind) = decoder.byte() {
        match kind {
            ..RESET => version_1::apply(draft, kind, decoder)?,
            RESET => *draft = Draft::default(),
            FLUSHED => {
                let [address, sequence] = numbers(decoder)?;
                draft.flushed = LogPosition { address, sequence };
            }
            EXPIRY_FLOOR => {
                let [sequence, unix_ms] = decoder.varints()?;
                draft.expiry_floor = ExpiryFloor { sequence, unix_ms };
            }
            SET_TABLE => {
                let ([run], start) = (numbers(decoder)?, decoder.sized()?.into());
                let facts = TableFacts::decode(decoder)?;
                draft.tables.insert(facts.id, (RunId(run), start, facts));
            }
            REMOVE_TABLE => drop(draft.tables.remove(&decoder.varint()?)?),
            VALUE_TOTALS => {
                let [values, key_bytes, value_bytes, is_partial] = numbers(decoder)?;
                draft.values = ValueTotals { values, key_bytes, value_bytes, ..draft.values };
                draft.uncounted_from = Some(decoder.sized()?.into()).filter(|_| is_partial != 0);
            }
            SET_ACCOUNT => {
                let account = draft.accounts.entry(block_name(decoder)?).or_default();
                [account.live_bytes, account.copy_bytes] = numbers(decoder)?;
            }
            FIRST_VALUE => {
                let account = draft.accounts.get_mut(&block_name(decoder)?)?;
                let ([end_offset], key) = (numbers(decoder)?, decoder.sized()?.into());
                account.first = Some(Arc::new(FirstValue { key, end_offset }));
            }
            REMOVE_ACCOUNT => drop(draft.accounts.remove(&block_name(decoder)?)),
            LISTED_TOMBSTONE => {
                let [sequence] = numbers(decoder)?;
                let span = Span { start: decoder.sized()?.into(), end: decoder.sized()?.into() };
                draft.listed_tombstones.push(RangeTombstone { span, sequence });
            }
            DROP_LISTED_TOMBSTONES => draft.listed_tombstones.clear(),
            LOSS => {
                let [table, sequence, is_listed] = decoder.varints()?;
                let span = Span { start: decoder.sized()?.into(), end: decoder.sized()?.into() };
                let (unnamed, []) = decoder.sized()?.as_chunks() else { return None };
                let unnamed = (is_listed != 0).then(|| unnamed.to_vec());
                draft.losses.push(Arc::new(Loss { span, table, sequence, unnamed }));
            }
            HEALED => {
                let index = decoder.varint().filter(|index| *index < draft.losses.len() as u64)?;
                draft.losses.remove(index as usize);
            }
            _ => return None,
        }
    }
    Some(())
}

fn numbers<const N: usize>(decoder: &mut Decoder<'_>) -> Option<[u64; N]> {
    decoder.varints().filter(|numbers: &[u64; N]| numbers.iter().all(|number| *number < MAX_NUMBER))
}

fn block_name(decoder: &mut Decoder<'_>) -> Option<BlockName> {
    let [stream, serial] = numbers(decoder)?;
    Some(BlockName::new(Stream(stream.try_into().ok()?), serial))
}

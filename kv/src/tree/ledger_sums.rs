//! What lets an ingest work out its changes to the ledger ahead of its edit.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::ledger::{Tally, shares};
use super::{Account, FirstValue, ValueTotals};
use crate::key::{Key, Span};
use crate::storage::{BlockName, Held};
use crate::value::Pointer;

/// Adds to a count, or takes from it.
pub(crate) type Arithmetic = fn(u64, u64) -> u64;

/// A pointer that the ledger has counted or charged.
#[derive(Clone)]
pub(crate) struct Change {
    pub(crate) key: Key,
    pub(crate) pointer: Pointer,
    pub(crate) by: Arithmetic,
}

/// The committed changes to the ledger for the keys in a span, in order.
#[derive(Clone)]
pub(crate) struct Journal {
    span: Span,
    pub(crate) changes: Vec<Change>,
}

impl Journal {
    pub(crate) fn new(span: Span) -> Journal {
        Journal { span, changes: Vec::new() }
    }

    pub(super) fn covers(&self, key: &[u8]) -> bool {
        self.span.start[..] <= *key && *key < self.span.end[..]
    }
}

/// What some pointers add up to. It takes memory for each block, not for each pointer.
#[derive(Default)]
pub(crate) struct LedgerSums {
    accounts: BTreeMap<BlockName, Account>,
    totals: ValueTotals,
}

impl LedgerSums {
    /// Counts a value that was written after all the others, in blocks that hold only these.
    pub(crate) fn add_new(&mut self, key: &[u8], pointer: &Pointer, block_bytes: u64) {
        for piece in pointer.extent.pieces(block_bytes) {
            let first = || FirstValue { key: key.into(), end_offset: piece.offset + piece.bytes };
            let account = self.accounts.entry(piece.block).or_default();
            account.first.get_or_insert_with(|| Arc::new(first()));
        }
        self.change(key, pointer, block_bytes, u64::saturating_add);
    }

    pub(crate) fn change(
        &mut self,
        key: &[u8],
        pointer: &Pointer,
        block_bytes: u64,
        by: Arithmetic,
    ) {
        self.totals.change(&ValueTotals::of(key, pointer), by);
        for (name, share) in shares(key, pointer, block_bytes) {
            self.accounts.entry(name).or_default().change(&share, by);
        }
    }
}

impl Tally<'_> {
    /// Counts values that were just written to `blocks`, which the ledger does not have yet.
    pub(crate) fn add_all(&mut self, sums: &LedgerSums, blocks: impl Iterator<Item = Arc<Held>>) {
        self.totals.change(&sums.totals, u64::saturating_add);
        self.changed.extend(sums.accounts.clone());
        // A block may hold nothing but a frame.
        self.new_blocks.extend(blocks.filter(|held| sums.accounts.contains_key(&held.name())));
    }

    /// Takes off pointers that were counted.
    pub(crate) fn charge_all(&mut self, sums: &LedgerSums) {
        self.totals.change(&sums.totals, u64::saturating_sub);
        for (name, sum) in &sums.accounts {
            if let Some(account) = self.account(*name) {
                account.change(sum, u64::saturating_sub);
            }
        }
    }
}

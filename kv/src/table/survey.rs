//! Reads a whole table from the medium, and finds out what is left of it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::roll::{self, RollEntry};
use super::sorted_block::SortedBlock;
use super::{
    FIRST_FILTER_SLOT, LZ4, MAX_DATA_BLOCK_BYTES, ROOT_SLOT, TOMBSTONES_SLOT, TRAILER_BYTES, Table,
    decode_entry, filter, seal,
};
use crate::codec::Decoder;
use crate::error::Result;
use crate::key::{self, Key, Span};
use crate::loss::Loss;
use crate::storage::Space;
use crate::value::Entry;

/// The stored bytes of a table, with zeros for those that cannot be read.
pub(super) struct Survey<'a> {
    table: &'a Table,
    space: &'a Space,
    pub(super) bytes: Vec<u8>,
}

/// What the roll or the index says of a data block.
struct Listed<'a> {
    end: u64,
    in_roll: Option<RollEntry<'a>>,
}

/// A data block that is sound.
pub(super) struct SoundBlock<'a> {
    pub(super) place: Range<usize>,
    pub(super) entries: &'a [Entry<'a>],
}

impl<'a> Survey<'a> {
    pub(super) fn of(table: &'a Table, space: &'a Space) -> Result<Survey<'a>> {
        let mut bytes = Vec::new();
        space.read_what_is_left(table.facts.extent, |name| table.block(name), &mut bytes)?;
        Ok(Survey { table, space, bytes })
    }

    /// The unpacked bytes of a section, if it passes its checksum.
    pub(super) fn section(&self, (start, end): (u64, u64)) -> Option<Vec<u8>> {
        let stored = self.bytes.get(start as usize..end as usize)?;
        let unpacked = self.table.unseal(self.space, start, stored).ok()?;
        Some(unpacked.unwrap_or_else(|| stored[..stored.len() - TRAILER_BYTES].to_vec()))
    }

    /// Whether the sections that no read needs are as they were written.
    pub(super) fn has_sound_reserves(&self) -> bool {
        let (layout, end) = (self.table.facts.layout, self.table.facts.extent.bytes);
        let is_sound = |(start, end)| start == end || self.section((start, end)).is_some();
        let is_copy =
            |(place, spare): (Range<usize>, Range<usize>)| self.bytes[place] == self.bytes[spare];
        is_sound((layout.roll_offset, layout.spares_offset))
            && is_sound((layout.footer_offset, end))
            && layout.spares().into_iter().all(is_copy)
    }

    /// Puts the spare copy of a section in its place, if only that copy is sound.
    pub(super) fn take_spare(&mut self, (start, end): (u64, u64)) {
        let place = start as usize..end as usize;
        let spares = self.table.facts.layout.spares().into_iter();
        let mut around = spares.filter(|(it, _)| it.start <= place.start && place.end <= it.end);
        if let Some((original, spare)) = around.next()
            && self.section((start, end)).is_none()
        {
            let from = spare.start + place.start - original.start;
            self.bytes.copy_within(from..from + place.len(), place.start);
        }
    }

    /// `None` if there are some and they cannot be read.
    pub(super) fn range_tombstones(&mut self) -> Option<Vec<u8>> {
        if self.table.facts.summary.range_tombstones == 0 {
            return Some(Vec::new());
        }
        let bounds = self.table.anchor.slots[TOMBSTONES_SLOT].bounds();
        self.take_spare(bounds);
        self.section(bounds)
    }

    /// The groups of the filter. Those of a bad page pass every key.
    pub(super) fn filter(&self) -> (Vec<u8>, bool) {
        let (mut groups, mut is_sound) = (Vec::new(), true);
        for slot in &self.table.anchor.slots[FIRST_FILTER_SLOT..] {
            let bytes = slot.stored_bytes().saturating_sub(TRAILER_BYTES);
            let page = self.section(slot.bounds()).filter(|page| page.len() == bytes);
            is_sound &= page.is_some();
            groups.extend(page.unwrap_or_else(|| vec![0xff; bytes]));
        }
        groups.truncate(groups.len() / filter::GROUP_BYTES * filter::GROUP_BYTES);
        (groups, is_sound)
    }

    /// The places of the data blocks that the index still lists, and whether that is all of them.
    pub(super) fn indexed_blocks(&self) -> (Vec<(u64, u64)>, bool) {
        let places_in = |bounds| -> Option<Vec<(u64, u64)>> {
            let bytes = self.section(bounds)?;
            let index = SortedBlock::decode(&bytes)?;
            let place = |number| {
                let [start, bytes] = Decoder(index.entry(number)?.1).varints()?;
                Some((start, start.checked_add(bytes)?))
            };
            (0..index.len()).map(place).collect()
        };
        let layout = self.table.facts.layout;
        let pieces = match self.table.facts.is_version_1() {
            _ if self.table.facts.summary.entries == 0 => Some(Vec::new()),
            true => Some(vec![(layout.index_offset, layout.filter_offset)]),
            false => places_in(self.table.anchor.slots[ROOT_SLOT].bounds()),
        };
        // Pieces that overlap could list the same blocks without end.
        let pieces = pieces.filter(|pieces| pieces.is_sorted_by(|a, b| a.0 < a.1 && a.1 <= b.0));
        let (mut places, mut is_whole) = (Vec::new(), pieces.is_some());
        for piece in pieces.into_iter().flatten().map(places_in) {
            is_whole &= piece.is_some();
            places.extend(piece.into_iter().flatten());
        }
        (places, is_whole)
    }

    /// Calls `found` with each sound data block in order, and gives what the others had.
    pub(super) fn walk_data(
        &mut self,
        indexed: &[(u64, u64)],
        mut found: impl FnMut(SoundBlock<'_>),
    ) -> Vec<Loss> {
        let (facts, layout) = (&self.table.facts, self.table.facts.layout);
        let roll = self.section((layout.roll_offset, layout.spares_offset)).unwrap_or_default();
        let listed = list_blocks(indexed, &roll, layout.index_offset);
        let (mut losses, mut open_losses) = (Vec::<Loss>::new(), 0);
        let (mut at, mut from) = (0, Key::new());
        while at < layout.index_offset {
            let next = listed.range(at + 1..).next().map_or(layout.index_offset, |(at, _)| *at);
            let end = listed.get(&at).map(|it| it.end).or_else(|| self.find_end(at, next));
            let end = end.unwrap_or(next);
            self.take_spare((at, end));
            let bytes = self.section((at, end)).unwrap_or_default();
            let pairs = keys_and_payloads(&bytes).unwrap_or_default();
            match entries_within(self.table, &pairs, &from, &facts.end).as_deref() {
                Some(entries @ [first, .., last] | entries @ [first @ last]) => {
                    for loss in losses.iter_mut().rev().take(std::mem::take(&mut open_losses)) {
                        loss.span.end = first.key.min(&loss.span.end).into();
                    }
                    from = key::successor(last.key);
                    found(SoundBlock { place: at as usize..end as usize, entries });
                }
                _ => {
                    let loss =
                        self.loss_of(&from, listed.get(&at).and_then(|it| it.in_roll.as_ref()));
                    match losses.last_mut().filter(|last| open_losses > 0 && last.span == loss.span)
                    {
                        Some(last) => {
                            last.unnamed =
                                last.unnamed.take().zip(loss.unnamed).map(|(a, b)| [a, b].concat())
                        }
                        None => {
                            losses.push(loss);
                            open_losses += 1;
                        }
                    }
                }
            }
            at = end;
        }
        losses.retain(|loss| !loss.span.is_empty());
        losses
    }

    /// The loss of a block whose keys lie from `from` on.
    fn loss_of(&self, from: &Key, in_roll: Option<&RollEntry<'_>>) -> Loss {
        let facts = &self.table.facts;
        let mut span = Span { start: from.clone(), end: facts.end.clone() };
        if let Some(entry) = in_roll {
            span = span.within(&Span::of_prefix(entry.keyspace, &[]));
        }
        let unnamed = in_roll.map(|entry| entry.keys.to_vec());
        Loss { span, table: facts.id, sequence: facts.summary.max_sequence, unnamed }
    }

    /// A section that nothing lists ends where the four bytes that follow are its checksum.
    fn find_end(&self, start: u64, limit: u64) -> Option<u64> {
        let limit = limit.min(start + MAX_DATA_BLOCK_BYTES as u64);
        let bytes = self.bytes.get(start as usize..limit as usize)?;
        let salt = seal(&[], self.table.generation, self.table.part(start, start).address);
        let (mut hasher, mut hashed) = (crc32fast::Hasher::new(), 0);
        for (at, trailer) in bytes.array_windows::<TRAILER_BYTES>().enumerate() {
            let [compression, stored @ ..] = *trailer;
            if compression <= LZ4 && stored != [0; 4] {
                hasher.update(&bytes[std::mem::replace(&mut hashed, at + 1)..=at]);
                if hasher.clone().finalize() ^ salt == u32::from_le_bytes(stored) {
                    return Some(start + (at + TRAILER_BYTES) as u64);
                }
            }
        }
        None
    }
}

/// By where each starts. A roll counts only if it accounts for all the data.
fn list_blocks<'a>(
    indexed: &[(u64, u64)],
    roll: &'a [u8],
    data_end: u64,
) -> BTreeMap<u64, Listed<'a>> {
    let (mut listed, mut end) = (BTreeMap::new(), 0u64);
    for entry in roll::entries(roll).filter(|entry| entry.block_bytes > 0) {
        let start = end;
        end = end.saturating_add(entry.block_bytes);
        listed.insert(start, Listed { end, in_roll: Some(entry) });
    }
    if end == data_end {
        return listed;
    }
    let possible = indexed.iter().filter(|(start, end)| start < end && *end <= data_end);
    possible.map(|&(start, end)| (start, Listed { end, in_roll: None })).collect()
}

fn keys_and_payloads(block: &[u8]) -> Option<Vec<(Key, &[u8])>> {
    let block = SortedBlock::decode(block)?;
    let pair = |number| {
        let ((suffix, payload), mut key) = (block.entry(number)?, Key::from_slice(block.prefix()));
        key.extend_from_slice(suffix);
        Some((key, payload))
    };
    (0..block.len()).map(pair).collect()
}

/// `None` unless all are well formed, and their keys rise from `start` and stay below `end`.
fn entries_within<'a>(
    table: &Table,
    pairs: &'a [(Key, &[u8])],
    start: &Key,
    end: &Key,
) -> Option<Vec<Entry<'a>>> {
    let is_in_order = *start <= pairs.first()?.0
        && pairs.is_sorted_by(|a, b| a.0 < b.0)
        && pairs.last()?.0 < *end;
    is_in_order
        .then(|| pairs.iter().map(|(key, payload)| decode_entry(table, key, payload)).collect())?
}

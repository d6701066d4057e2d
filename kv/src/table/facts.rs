//! What the manifest records of a table.

use std::ops::Range;

use super::Expiry;
use crate::codec::{Decoder, Sink};
use crate::key::Key;
use crate::storage::{Extent, Stream};
use crate::value::Entry;

/// No count or size that is read from the medium is larger, so their sums cannot overflow.
const MAX_COUNT: u64 = 1 << 44;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TableFacts {
    pub(crate) id: u64,
    pub(crate) extent: Extent,
    pub(crate) layout: Layout,
    /// All its keys and range tombstones lie below this.
    pub(crate) end: Key,
    pub(crate) summary: Summary,
    /// Its tombstones, and an estimate of what it hid in older tables when it was made.
    pub(crate) hidden: Garbage,
    pub(crate) expiry: Option<Box<Expiry>>,
}

/// Where the parts of a table start. The data blocks come first, and the rest in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Layout {
    pub(crate) index_offset: u64,
    pub(crate) filter_offset: u64,
    pub(crate) tombstones_offset: u64,
    pub(crate) root_offset: u64,
    pub(crate) roll_offset: u64,
    pub(crate) spares_offset: u64,
    pub(crate) footer_offset: u64,
}

impl Layout {
    /// Format version 1 has an index and a filter of one piece each, and nothing after them.
    pub(crate) fn of_version_1(index_offset: u64, filter_offset: u64, table_bytes: u64) -> Layout {
        Layout { index_offset, filter_offset, ..Layout::of_offsets([table_bytes; 7]) }
    }

    fn of_offsets([index, filter, tombstones, root, roll, spares, footer]: [u64; 7]) -> Layout {
        Layout {
            index_offset: index,
            filter_offset: filter,
            tombstones_offset: tombstones,
            root_offset: root,
            roll_offset: roll,
            spares_offset: spares,
            footer_offset: footer,
        }
    }

    fn offsets(&self) -> [u64; 7] {
        let Layout { index_offset, filter_offset, tombstones_offset, root_offset, .. } = *self;
        let Layout { roll_offset, spares_offset, footer_offset: footer, .. } = *self;
        [
            index_offset,
            filter_offset,
            tombstones_offset,
            root_offset,
            roll_offset,
            spares_offset,
            footer,
        ]
    }

    /// What has a spare copy, and where that is: the first data blocks, which list keyspaces, and
    /// the range tombstones. Far more than their own keys depends on those.
    pub(super) fn spares(&self) -> [(Range<usize>, Range<usize>); 2] {
        let [index, _, tombstones, root, _, spares, footer] = self.offsets().map(|it| it as usize);
        let tombstone_bytes = (root - tombstones).min(footer - spares);
        let front_bytes = (footer - spares - tombstone_bytes).min(index);
        [
            (0..front_bytes, spares..spares + front_bytes),
            (tombstones..tombstones + tombstone_bytes, footer - tombstone_bytes..footer),
        ]
    }
}

/// What the entries of a table add up to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Summary {
    /// Tombstones count among them, and range tombstones do not.
    pub(crate) entries: u64,
    pub(crate) tombstones: u64,
    pub(crate) range_tombstones: u64,
    pub(crate) pointers: u64,
    /// The sum of `Entry::weight`.
    pub(crate) weight: u64,
    /// The large values that the table points to.
    pub(crate) pointed_bytes: u64,
    pub(crate) max_sequence: u64,
}

impl Summary {
    #[inline]
    pub(crate) fn add(&mut self, entry: &Entry<'_>) {
        self.entries += 1;
        self.tombstones += u64::from(entry.is_tombstone());
        self.pointers += u64::from(entry.value.pointer().is_some());
        self.weight += entry.weight();
        self.pointed_bytes += entry.value.pointed_bytes();
        self.max_sequence = self.max_sequence.max(entry.sequence);
    }

    pub(crate) fn add_range_tombstone(&mut self, sequence: u64) {
        self.range_tombstones += 1;
        self.max_sequence = self.max_sequence.max(sequence);
    }

    /// Whether the filter has a second mark for each key with a pointer.
    pub(super) fn marks_pointers(&self) -> bool {
        2 * self.pointers <= self.entries
    }
}

/// Dead bytes that only compaction can find.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Garbage {
    pub(crate) table_bytes: u64,
    /// Large values that the ledger still counts as live.
    pub(crate) value_bytes: u64,
}

impl Garbage {
    pub(crate) fn bytes(&self) -> u64 {
        self.table_bytes.saturating_add(self.value_bytes)
    }

    #[must_use]
    pub(crate) fn plus(self, other: Garbage) -> Garbage {
        Garbage {
            table_bytes: self.table_bytes.saturating_add(other.table_bytes),
            value_bytes: self.value_bytes.saturating_add(other.value_bytes),
        }
    }
}

impl TableFacts {
    pub(crate) fn is_version_1(&self) -> bool {
        self.layout.footer_offset == self.extent.bytes
    }

    /// The room that entries of this weight take in the table.
    pub(crate) fn bytes_of(&self, weight: u64) -> u64 {
        let Layout { tombstones_offset, roll_offset, spares_offset, .. } = self.layout;
        let bytes =
            u128::from(weight) * u128::from(tombstones_offset + spares_offset - roll_offset);
        (bytes / u128::from(self.summary.weight.max(1))).min(self.extent.bytes.into()) as u64
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let Summary { entries, tombstones, range_tombstones, pointers, .. } = self.summary;
        let Summary { weight, pointed_bytes, max_sequence, .. } = self.summary;
        out.put_byte(self.extent.stream.0);
        out.put_sized(&self.end);
        let numbers: [&[u64]; 4] = [
            &[self.id, self.extent.address, self.extent.bytes],
            &self.layout.offsets(),
            &[entries, tombstones, range_tombstones, pointers, weight, pointed_bytes, max_sequence],
            &[self.hidden.table_bytes, self.hidden.value_bytes, self.expiry.is_some().into()],
        ];
        numbers.concat().into_iter().for_each(|number| out.put_varint(number));
        self.expiry.iter().for_each(|expiry| expiry.encode(out));
    }

    pub(crate) fn decode(decoder: &mut Decoder<'_>) -> Option<TableFacts> {
        let (stream, end) = (Stream(decoder.byte()?), decoder.sized()?.into());
        let [id, address, bytes] = decoder.varints()?;
        let layout = Layout::of_offsets(decoder.varints()?);
        let [entries, tombstones, range_tombstones, pointers, weight, pointed_bytes, max_sequence] =
            decoder.varints()?;
        let [table_bytes, value_bytes, expires] = decoder.varints()?;
        let hidden = Garbage { table_bytes, value_bytes };
        let expiry = if expires == 0 { None } else { Some(Box::new(Expiry::decode(decoder)?)) };
        let facts = TableFacts {
            id,
            extent: Extent::checked(stream, address, bytes)?,
            layout,
            end,
            summary: Summary {
                entries,
                tombstones,
                range_tombstones,
                pointers,
                weight,
                pointed_bytes,
                max_sequence,
            },
            hidden,
            expiry,
        };
        facts.is_sound().then_some(facts)
    }

    /// Whether numbers from the medium are safe to compute with.
    pub(crate) fn is_sound(&self) -> bool {
        let Summary { entries, tombstones, range_tombstones, pointers, weight, .. } = self.summary;
        let expiring_bytes =
            self.expiry.as_ref().map_or(0, |expiry| expiry.garbage_by(u64::MAX).bytes());
        let counts = [entries, tombstones, range_tombstones, pointers, weight, expiring_bytes];
        self.layout.offsets().is_sorted()
            && (1..=self.extent.bytes).contains(&self.layout.footer_offset)
            && self.id.max(self.summary.max_sequence) < 1 << 62
            && counts.into_iter().chain([self.summary.pointed_bytes]).all(|count| count < MAX_COUNT)
    }
}

//! Where everything lies in an image, and how it is encoded. See `docs/format.md`.

use std::ops::Range;

pub(crate) const MAGIC: [u8; 8] = *b"FLASHBLX";
pub(crate) const VERSION: u32 = 2;
pub(crate) const VERSION_OFFSET: u64 = 8;
/// From this version on, every writer leaves alone what followers have pinned.
pub(crate) const FIRST_FOLLOWED_VERSION: u32 = 2;

/// The size of the header and of each directory. Bulk data is cached in folios of this size, so no
/// folio straddles two slots. A folio is a run of pages that the host dirties and writes as one.
pub(crate) const REGION_BYTES: u64 = 128 << 10;
pub(crate) const PAGE_BYTES: u64 = 4096;
pub(crate) const SLOT_BYTES_ALLOWED: std::ops::RangeInclusive<u64> = PAGE_BYTES..=1 << 30;

pub(crate) const SUPERBLOCK_OFFSET: u64 = 64;
/// The identity and the superblock: the first write to a new file.
pub(crate) const FIRST_WRITE_BYTES: usize = 128;
/// Eight bytes that are not zero if a sync has failed: the page cache then differs from the disk.
pub(crate) const SYNC_FAILED_OFFSET: u64 = 128;

const OWNER_ENTRY_BYTES: u64 = 512;
pub(crate) const MAX_OWNERS: usize = (REGION_BYTES / OWNER_ENTRY_BYTES) as usize - 1;
pub(crate) const MAX_DESCRIPTION_BYTES: usize = OWNER_ENTRY_BYTES as usize - RECORD_BYTES;

pub(crate) const RECORD_BYTES: usize = 64;
pub(crate) const COMMIT_BYTES: usize = 8;
const CELL_BYTES: usize = 28;
const MAX_GROUP_BYTES: u64 = 4 << 30;

pub(crate) type Cell = [u8; CELL_BYTES];

pub(crate) fn owner_offset(entry: usize) -> u64 {
    (entry as u64 + 1) * OWNER_ENTRY_BYTES
}

/// After the header come groups, each a directory of labels followed by the slots they describe.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    slot_bytes: u64,
    group_slots: u32,
}

impl Layout {
    pub(crate) fn new(slot_bytes: u64) -> Option<Self> {
        if !SLOT_BYTES_ALLOWED.contains(&slot_bytes) || !slot_bytes.is_multiple_of(PAGE_BYTES) {
            return None;
        }
        let group_slots = (MAX_GROUP_BYTES / slot_bytes).min(REGION_BYTES / RECORD_BYTES as u64);
        Some(Self { slot_bytes, group_slots: group_slots as u32 })
    }

    pub(crate) fn slot_bytes(self) -> u64 {
        self.slot_bytes
    }

    fn group_bytes(self) -> u64 {
        REGION_BYTES + u64::from(self.group_slots) * self.slot_bytes
    }

    pub(crate) fn directory(self, slot: u32) -> Range<u64> {
        let start = REGION_BYTES + u64::from(slot / self.group_slots) * self.group_bytes();
        start..start + REGION_BYTES
    }

    /// The first slot of the group after that of `slot`.
    pub(crate) fn group_end(self, slot: u32) -> u32 {
        (slot - slot % self.group_slots).saturating_add(self.group_slots)
    }

    pub(crate) fn label(self, slot: u32) -> Range<u64> {
        let within = u64::from(slot % self.group_slots) * RECORD_BYTES as u64;
        let start = self.directory(slot).start + within;
        start..start + RECORD_BYTES as u64
    }

    pub(crate) fn slot(self, slot: u32) -> Range<u64> {
        let start = self.directory(slot).end + u64::from(slot % self.group_slots) * self.slot_bytes;
        start..start + self.slot_bytes
    }

    pub(crate) fn file_bytes(self, slots: u32) -> u64 {
        slots.checked_sub(1).map_or(REGION_BYTES, |last| self.slot(last).end)
    }

    /// How many whole slots a file of this length has room for.
    pub(crate) fn slots_within(self, file_bytes: u64) -> u32 {
        let past_header = file_bytes.saturating_sub(REGION_BYTES);
        let in_last = (past_header % self.group_bytes()).saturating_sub(REGION_BYTES);
        let slots = past_header / self.group_bytes() * u64::from(self.group_slots)
            + in_last / self.slot_bytes;
        u32::try_from(slots).unwrap_or(u32::MAX)
    }
}

/// The first bytes of the file. Only the version ever changes.
pub(crate) enum Identity {
    Foreign,
    Newer(u32),
    Damaged,
    Current(Layout),
}

impl Identity {
    pub(crate) fn encode(layout: Layout) -> [u8; SUPERBLOCK_OFFSET as usize] {
        let mut bytes = [0; SUPERBLOCK_OFFSET as usize];
        bytes[..8].copy_from_slice(&MAGIC);
        // The checksum is that of version 1, so that an upgrade writes one byte and cannot be torn.
        bytes[8] = 1;
        bytes[12..16].copy_from_slice(&(layout.slot_bytes as u32).to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..60]);
        bytes[60..].copy_from_slice(&checksum.to_le_bytes());
        bytes[8..12].copy_from_slice(&VERSION.to_le_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8; FIRST_WRITE_BYTES]) -> Self {
        match u32_at(bytes, 8) {
            _ if bytes[..8] != MAGIC => Self::Foreign,
            version if version > VERSION => Self::Newer(version),
            0 => Self::Damaged,
            _ => Layout::new(u32_at(bytes, 12).into())
                .filter(|&layout| bytes[12..].starts_with(&Self::encode(layout)[12..]))
                .map_or(Self::Damaged, Self::Current),
        }
    }
}

/// A change to a record: two cells, and a commit word that names and checks the current one.
///
/// The idle cell is written first and the commit word after it, in one store. A kill or a
/// write-back at any moment therefore leaves a valid record, and an invalid one is damage.
pub(crate) struct RecordUpdate {
    pub(crate) cell_offset: u64,
    pub(crate) commit: [u8; COMMIT_BYTES],
}

impl RecordUpdate {
    pub(crate) fn new(offset: u64, old_commit: [u8; COMMIT_BYTES], cell: &Cell) -> Self {
        let selector: u32 = if u32_at(&old_commit, 4) == 1 { 2 } else { 1 };
        let mut commit = [0; COMMIT_BYTES];
        commit[..4].copy_from_slice(&record_checksum(offset, selector, cell).to_le_bytes());
        commit[4..].copy_from_slice(&selector.to_le_bytes());
        Self { cell_offset: offset + cell_start(selector) as u64, commit }
    }
}

/// A whole record, for a place that holds none yet.
pub(crate) fn new_record(offset: u64, cell: &Cell) -> [u8; RECORD_BYTES] {
    let mut bytes = [0; RECORD_BYTES];
    bytes[..COMMIT_BYTES].copy_from_slice(&RecordUpdate::new(offset, [0; 8], cell).commit);
    bytes[cell_start(1)..cell_start(2)].copy_from_slice(cell);
    bytes
}

/// The current cell of the record that starts `bytes` and lies at `offset` in the file.
pub(crate) fn read_record(offset: u64, bytes: &[u8]) -> Option<&Cell> {
    let record: &[u8; RECORD_BYTES] = bytes.first_chunk()?;
    let selector = Some(u32_at(record, 4)).filter(|selector| matches!(selector, 1 | 2))?;
    let cell = record[cell_start(selector)..].first_chunk()?;
    (record_checksum(offset, selector, cell) == u32_at(record, 0)).then_some(cell)
}

fn cell_start(selector: u32) -> usize {
    COMMIT_BYTES + (selector as usize - 1) * CELL_BYTES
}

fn record_checksum(offset: u64, selector: u32, cell: &Cell) -> u32 {
    let mut covered = [0; 12 + CELL_BYTES];
    covered[..8].copy_from_slice(&offset.to_le_bytes());
    covered[8..12].copy_from_slice(&selector.to_le_bytes());
    covered[12..].copy_from_slice(cell);
    crc32fast::hash(&covered)
}

/// The part of the header that changes, and from which an open starts.
#[derive(Clone, Copy, Default)]
pub(crate) struct Superblock {
    /// The upper half of new generations. Zero until the file is fully made.
    pub(crate) epoch: u32,
    /// This many slots have a durable label and lie within the file's durable length.
    pub(crate) slots: u32,
    /// Owners are numbered from 1, and no number is used twice.
    pub(crate) last_owner: u32,
}

impl Superblock {
    pub(crate) fn encode(self) -> Cell {
        cell_of(&[self.epoch, self.slots, self.last_owner])
    }

    pub(crate) fn decode(cell: &Cell) -> Self {
        Self { epoch: u32_at(cell, 0), slots: u32_at(cell, 4), last_owner: u32_at(cell, 8) }
    }
}

/// The head of an entry in the owner table. The description follows the record.
#[derive(Clone, Copy, Default)]
pub(crate) struct OwnerRecord {
    /// Zero if the entry is unused.
    pub(crate) id: u32,
    pub(crate) reserved_slots: u32,
    pub(crate) description_bytes: u32,
    pub(crate) description_checksum: u32,
}

impl OwnerRecord {
    pub(crate) fn encode(self) -> Cell {
        cell_of(&[self.id, self.reserved_slots, self.description_bytes, self.description_checksum])
    }

    pub(crate) fn decode(cell: &Cell) -> Self {
        Self {
            id: u32_at(cell, 0),
            reserved_slots: u32_at(cell, 4),
            description_bytes: u32_at(cell, 8),
            description_checksum: u32_at(cell, 12),
        }
    }
}

/// What a slot holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Label {
    /// Free, and without disk space.
    Hole,
    /// Free, with disk space.
    Spare,
    Used(ExtentRecord),
}

/// What a label says of the extent in its slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ExtentRecord {
    pub(crate) owner: u32,
    /// The whole slot, until a clean close records how much was written.
    pub(crate) length: u32,
    pub(crate) tag: u64,
    pub(crate) generation: u64,
}

impl Label {
    pub(crate) fn encode(self) -> Cell {
        match self {
            Self::Hole => cell_of(&[1]),
            Self::Spare => cell_of(&[2]),
            Self::Used(used) => {
                let mut cell = cell_of(&[3, used.owner, used.length]);
                cell[12..20].copy_from_slice(&used.tag.to_le_bytes());
                cell[20..].copy_from_slice(&used.generation.to_le_bytes());
                cell
            }
        }
    }

    pub(crate) fn decode(cell: &Cell) -> Option<Self> {
        let u64_at = |at| u64::from(u32_at(cell, at)) | u64::from(u32_at(cell, at + 4)) << 32;
        match u32_at(cell, 0) {
            1 => Some(Self::Hole),
            2 => Some(Self::Spare),
            3 => Some(Self::Used(ExtentRecord {
                owner: u32_at(cell, 4),
                length: u32_at(cell, 8),
                tag: u64_at(12),
                generation: u64_at(20),
            })),
            _ => None,
        }
    }
}

fn cell_of(words: &[u32]) -> Cell {
    let mut cell = [0; CELL_BYTES];
    for (place, word) in cell.chunks_exact_mut(4).zip(words) {
        place.copy_from_slice(&word.to_le_bytes());
    }
    cell
}

fn u32_at<const N: usize>(bytes: &[u8; N], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

//! Reading an image beside its writer.
//!
//! A follower pins a slot with a shared lock on a byte that stands for it, and then reads its label
//! again. The writer frees a slot only while it has that byte to itself. Neither waits for the
//! other. A pinned slot stays in use, so it is not reused, punched or cut off, by any later writer.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::file::sharing::{FIRST_PIN_BYTE, Hold};
use crate::format::{ExtentRecord, Label, RECORD_BYTES, VERSION, VERSION_OFFSET, read_record};
use crate::open::Contents;
use crate::pool::{Slot, Space, StaleBytes};
use crate::storage::Storage;
use crate::{Extent, Image, ImageError, OwnerId, Shared};

/// A read that races with the writer can fail, but not this often in a row.
const READ_ATTEMPTS: usize = 16;

/// An extent that [`Image::survey`] saw. The writer may have freed it since.
#[derive(Clone, Copy, Debug)]
pub struct Sighting {
    slot: u32,
    record: ExtentRecord,
}

impl Sighting {
    /// As [`Extent::tag`].
    pub fn tag(&self) -> u64 {
        self.record.tag
    }

    /// As [`Extent::generation`].
    pub fn generation(&self) -> u64 {
        self.record.generation
    }

    fn pin_byte(&self) -> u64 {
        pin_bytes_of(OwnerId(self.record.owner)).start + u64::from(self.slot)
    }
}

/// The bytes that stand for an owner's slots. Owners whose numbers are 2^24 apart share them.
fn pin_bytes_of(owner: OwnerId) -> Range<u64> {
    let start = FIRST_PIN_BYTE + (u64::from(owner.0 % (1 << 24)) << 32);
    start..start + (1 << 32)
}

/// For each byte that this opener has locked, how many extents need it.
pub(crate) type Pins = Mutex<BTreeMap<u64, u32>>;

impl Image {
    /// The extents that an owner has now, in the order of their slots. One that is made or freed
    /// during the call may be left out.
    ///
    /// # Errors
    ///
    /// [`ImageError::NotFound`] if the owner has been removed.
    #[doc(hidden)]
    pub fn survey(&self, owner: OwnerId) -> Result<Vec<Sighting>, ImageError> {
        let storage = &self.shared.storage;
        storage.check_open()?;
        if storage.file.is_replaced() {
            let cause = std::io::Error::other("another file has taken its name; open it again");
            return Err(storage.failed("follow")(cause));
        }
        let Contents { owners, labels, .. } = read_beside_writer(storage)?;
        if !owners.reservations().contains_key(&owner.0) {
            let file = format!("owner {} of {}", owner.0, storage.name);
            return Err(ImageError::NotFound { file });
        }
        let sighting = |(slot, label)| match label {
            Some(Label::Used(record)) if record.owner == owner.0 => Some(Sighting { slot, record }),
            _ => None,
        };
        Ok((0..).zip(labels).filter_map(sighting).collect())
    }

    /// Gives those of the extents that are still there. No writer can free one until it is dropped.
    ///
    /// The writer may still be appending to one. Its length is then that of a slot, as after a crash.
    ///
    /// # Errors
    ///
    /// The image must be [followed](crate::ImageOptions::follow).
    #[doc(hidden)]
    pub fn pin(&self, sightings: &[Sighting]) -> Result<Vec<Extent>, ImageError> {
        let (shared, layout) = (&self.shared, self.shared.storage.layout);
        if !matches!(shared.storage.check_writable(), Err(ImageError::ReadOnly)) {
            return Err(ImageError::invalid("a writer cannot pin its own extents"));
        }
        shared.storage.check_open()?;
        let are_neighbours = |one: &Sighting, next: &Sighting| {
            one.pin_byte() + 1 == next.pin_byte() && next.slot < layout.group_end(one.slot)
        };
        let mut extents = Vec::new();
        for run in sightings.chunk_by(are_neighbours) {
            if !pin_run(shared, run, &mut extents)? {
                // The writer is freeing one of them this instant.
                run.chunks(1).try_for_each(|one| pin_run(shared, one, &mut extents).map(drop))?;
            }
        }
        Ok(extents)
    }

    /// Ends all pins of an owner's extents, which must not be read afterwards. For many, this is
    /// much faster than dropping each.
    #[doc(hidden)]
    pub fn unpin_all(&self, owner: OwnerId) {
        if self.shared.storage.check_open().is_err() {
            return;
        }
        let (bytes, mut pins) = (pin_bytes_of(owner), self.shared.pins.lock());
        pins.retain(|byte, _| !bytes.contains(byte));
        self.shared.unlock_bytes(bytes);
    }
}

/// Shuts out release 1, which would write under a follower.
pub(crate) fn raise_version(storage: &Storage) -> Result<(), ImageError> {
    let (mut found, current) = ([0], [VERSION as u8]);
    storage.file.read_at(VERSION_OFFSET, &mut found).map_err(storage.failed("read"))?;
    if found != current {
        storage.file.write_at(VERSION_OFFSET, &current).map_err(storage.failed("write"))?;
    }
    Ok(())
}

pub(crate) fn read_beside_writer(storage: &Storage) -> Result<Contents, ImageError> {
    (1..READ_ATTEMPTS)
        .fold(Contents::read(storage), |read, _| read.or_else(|_| Contents::read(storage)))
}

/// Pins neighbouring slots, and adds the extents that they still hold. Returns false if it cannot.
fn pin_run(
    shared: &Arc<Shared>,
    run: &[Sighting],
    extents: &mut Vec<Extent>,
) -> Result<bool, ImageError> {
    let storage = &shared.storage;
    let bytes = run[0].pin_byte()..run[0].pin_byte() + run.len() as u64;
    let records = {
        let mut pins = shared.pins.lock();
        let locked = storage.file.try_lock_bytes(bytes.clone(), Hold::Shared);
        if !locked.map_err(storage.failed("lock"))? {
            return Ok(false);
        }
        bytes.for_each(|byte| *pins.entry(byte).or_default() += 1);
        storage.map_up_to(storage.layout.file_bytes(run[0].slot + run.len() as u32));
        current_records(storage, run)
    };
    for (index, sighting) in run.iter().enumerate() {
        match records.as_ref().ok().and_then(|records| records[index]) {
            Some(record) => {
                let slot = Slot::new(sighting.slot, StaleBytes::Unknown, Space::Unknown);
                extents.push(Extent::found(shared, slot, record));
            }
            None => shared.unpin(OwnerId(sighting.record.owner), sighting.slot),
        }
    }
    records.map(|_| true)
}

/// The labels of neighbouring slots, where they still name the extent that was seen.
fn current_records(
    storage: &Storage,
    run: &[Sighting],
) -> Result<Vec<Option<ExtentRecord>>, ImageError> {
    let (layout, mut labels) = (storage.layout, Vec::new());
    for _ in 0..READ_ATTEMPTS {
        let mut bytes = vec![0; run.len() * RECORD_BYTES];
        match storage.file.read_at(layout.label(run[0].slot).start, &mut bytes) {
            // The slots were freed, and their group was cut off.
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => bytes.fill(0),
            outcome => outcome.map_err(storage.failed("read"))?,
        }
        let decode = |(seen, bytes): (&Sighting, &[u8])| {
            read_record(layout.label(seen.slot).start, bytes).and_then(Label::decode)
        };
        labels = run.iter().zip(bytes.chunks(RECORD_BYTES)).map(decode).collect();
        if !labels.contains(&None) {
            break;
        }
    }
    let if_same = |(seen, label): (&Sighting, Option<Label>)| match label? {
        Label::Used(now) if now.generation == seen.generation() => {
            Some(now).filter(|now| u64::from(now.length) <= layout.slot_bytes())
        }
        _ => None,
    };
    Ok(run.iter().zip(labels).map(if_same).collect())
}

impl Shared {
    /// Gives up one pin of a slot, if it has any.
    pub(crate) fn unpin(&self, owner: OwnerId, slot: u32) {
        if self.storage.check_open().is_err() {
            return;
        }
        let (byte, mut pins) = (pin_bytes_of(owner).start + u64::from(slot), self.pins.lock());
        match pins.remove(&byte) {
            None => {}
            Some(1) => self.unlock_bytes(byte..byte + 1),
            Some(count) => drop(pins.insert(byte, count - 1)),
        }
    }

    /// Makes a change that no follower of the slot, or with `None` of the owner, could bear.
    pub(crate) fn unless_pinned<T>(
        &self,
        (owner, slot): (OwnerId, Option<u32>),
        change: impl FnOnce() -> Result<T, ImageError>,
    ) -> Result<T, ImageError> {
        let (storage, all) = (&self.storage, pin_bytes_of(owner));
        let byte = slot.map(|slot| all.start + u64::from(slot));
        let bytes = byte.map_or(all, |byte| byte..byte + 1);
        let locked = storage.file.try_lock_bytes(bytes.clone(), Hold::Exclusive);
        if !locked.map_err(storage.failed("lock"))? {
            return Err(ImageError::Locked { file: storage.name.clone() });
        }
        let outcome = change();
        self.unlock_bytes(bytes);
        outcome
    }

    fn unlock_bytes(&self, bytes: Range<u64>) {
        // A lock that stays only keeps its slot until the file is closed.
        let _ = self.storage.file.try_lock_bytes(bytes, Hold::None);
    }
}

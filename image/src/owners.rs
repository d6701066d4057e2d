//! The table of owners in the header, and their reservations.

use std::collections::BTreeMap;

use crate::format::{
    MAX_DESCRIPTION_BYTES, MAX_OWNERS, OwnerRecord, RECORD_BYTES, Superblock, owner_offset,
    read_record,
};
use crate::{ImageError, Shared};

/// Names an owner within its image. No other owner there ever has the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct OwnerId(pub(crate) u32);

pub(crate) struct Owners(BTreeMap<u32, Owner>);

struct Owner {
    entry: usize,
    record: OwnerRecord,
    description: Vec<u8>,
}

impl Owners {
    /// Reads the table from the whole header.
    pub(crate) fn decode(
        name: &str,
        header: &[u8],
        superblock: Superblock,
    ) -> Result<Self, ImageError> {
        let mut owners = BTreeMap::new();
        for entry in 0..MAX_OWNERS {
            let offset = owner_offset(entry);
            let damaged = || {
                ImageError::damaged(name, offset, format!("owner entry {entry} fails its check"))
            };
            let bytes = &header[offset as usize..owner_offset(entry + 1) as usize];
            let record = OwnerRecord::decode(read_record(offset, bytes).ok_or_else(damaged)?);
            if record.id == 0 {
                continue;
            }
            let description = bytes[RECORD_BYTES..]
                .get(..record.description_bytes as usize)
                .filter(|description| crc32fast::hash(description) == record.description_checksum)
                .ok_or_else(damaged)?;
            let owner = Owner { entry, record, description: description.to_vec() };
            if record.id > superblock.last_owner || owners.insert(record.id, owner).is_some() {
                return Err(damaged());
            }
        }
        Ok(Self(owners))
    }

    /// From each owner's number and description, for an image that is never written.
    pub(crate) fn for_reading(descriptions: BTreeMap<u32, Vec<u8>>) -> Self {
        let owner = |description| Owner { entry: 0, record: OwnerRecord::default(), description };
        Self(descriptions.into_iter().map(|(id, description)| (id, owner(description))).collect())
    }

    pub(crate) fn list(&self) -> Vec<(OwnerId, Vec<u8>)> {
        self.0.iter().map(|(&id, owner)| (OwnerId(id), owner.description.clone())).collect()
    }

    pub(crate) fn reservations(&self) -> BTreeMap<u32, u64> {
        self.0.iter().map(|(&id, owner)| (id, owner.record.reserved_slots.into())).collect()
    }

    fn unused_entry(&self) -> Option<usize> {
        (0..MAX_OWNERS).find(|&entry| self.0.values().all(|owner| owner.entry != entry))
    }
}

pub(crate) fn unknown(owner: OwnerId) -> ImageError {
    ImageError::invalid(format!("the image has no owner {}", owner.0))
}

impl Shared {
    pub(crate) fn add_owner(&self, description: &[u8]) -> Result<OwnerId, ImageError> {
        let storage = &self.storage;
        storage.check_writable()?;
        if description.len() > MAX_DESCRIPTION_BYTES {
            return Err(ImageError::invalid(format!(
                "an owner's description takes at most {MAX_DESCRIPTION_BYTES} bytes, not {}",
                description.len()
            )));
        }
        let mut superblock = self.superblock.lock();
        let unused_entry = self.owners.lock().unused_entry();
        let (entry, id) =
            unused_entry.zip(superblock.last_owner.checked_add(1)).ok_or_else(|| {
                ImageError::invalid(format!("an image holds at most {MAX_OWNERS} owners"))
            })?;
        let (offset, end) = (owner_offset(entry), owner_offset(entry + 1));

        // The number and the description are durable before the record that rests on them.
        let write = storage.file.write_at(offset + RECORD_BYTES as u64, description);
        write.map_err(storage.failed("write"))?;
        storage.flush(offset..end)?;
        self.commit_superblock(&mut superblock, |superblock| superblock.last_owner = id)?;
        let record = OwnerRecord {
            id,
            reserved_slots: 0,
            description_bytes: description.len() as u32,
            description_checksum: crc32fast::hash(description),
        };
        storage.write_record(offset, &record.encode())?;
        storage.flush(offset..end)?;

        self.owners.lock().0.insert(id, Owner { entry, record, description: description.to_vec() });
        self.pool.lock().reserved.insert(id, 0);
        Ok(OwnerId(id))
    }

    pub(crate) fn remove_owner(&self, owner: OwnerId) -> Result<(), ImageError> {
        self.storage.check_writable()?;
        // Keeps the entry from being reused before its removal is durable.
        let _superblock = self.superblock.lock();
        let entry = {
            let mut owners = self.owners.lock();
            let entry = owners.0.get(&owner.0).ok_or_else(|| unknown(owner))?.entry;
            let unused = OwnerRecord::default().encode();
            self.unless_pinned((owner, None), || {
                self.storage.write_record(owner_offset(entry), &unused)
            })?;
            owners.0.remove(&owner.0);
            self.pool.lock().reserved.remove(&owner.0);
            entry
        };
        self.storage.flush(owner_offset(entry)..owner_offset(entry + 1))
    }

    pub(crate) fn reserve(&self, owner: OwnerId, slots: u64) -> Result<(), ImageError> {
        self.storage.check_writable()?;
        let reserved_slots = u32::try_from(slots).map_err(|_| self.too_many_slots())?;
        loop {
            let needed = {
                let mut pool = self.pool.lock();
                let held = *pool.reserved.get(&owner.0).ok_or_else(|| unknown(owner))?;
                let needed = pool.total_reserved() - held + slots;
                if pool.available() >= needed || slots == 0 {
                    pool.reserved.insert(owner.0, slots);
                    break;
                }
                needed
            };
            self.make_available(needed)?;
        }
        let mut owners = self.owners.lock();
        let Owner { entry, record, .. } =
            owners.0.get_mut(&owner.0).ok_or_else(|| unknown(owner))?;
        if record.reserved_slots != reserved_slots {
            let changed = OwnerRecord { reserved_slots, ..*record };
            self.storage.write_record(owner_offset(*entry), &changed.encode())?;
            *record = changed;
        }
        Ok(())
    }
}

//! Keeps a medium's page data in the slots of an image file, and its saved catalogs beside them.
//!
//! A slot lives while any page refers to it, or the last saved catalog does. So the file always
//! holds one whole saved state, whatever happens to the process after that.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use flashblox_image::{Extent, Image, ImageError, ImageOptions, OwnerId};
use parking_lot::Mutex;

use crate::{DriveError, Runtime};

/// Describes the image's one owner, and versions the catalog.
const OWNER: &[u8] = b"nand medium 1";
/// The tag of a slot of page data. Part `n` of the catalog of save `s` has `s << 32 | n`.
const DATA_TAG: u64 = 0;
const CATALOG_HEADER_BYTES: usize = 12;

pub(super) type Slots = BTreeMap<u64, Arc<Slot>>;

pub(crate) struct Slot {
    extent: Extent,
    /// Copies of a medium share their slots, so appends take turns.
    is_appendable: Mutex<bool>,
    is_saved: AtomicBool,
}

impl Slot {
    fn new(extent: Extent, is_new: bool) -> Arc<Self> {
        let (is_appendable, is_saved) = (Mutex::new(is_new), AtomicBool::new(!is_new));
        Arc::new(Self { extent, is_appendable, is_saved })
    }

    pub(super) fn generation(&self) -> u64 {
        self.extent.generation()
    }

    pub(super) fn written_bytes(&self) -> u64 {
        self.extent.written_bytes()
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !*self.is_saved.get_mut() {
            // If this fails, the next open frees it.
            let _ = self.extent.free();
        }
    }
}

/// Where in the file one page's data lies.
#[derive(Clone)]
pub(crate) struct DataInFile {
    pub(super) slot: Arc<Slot>,
    pub(super) offset: u32,
    pub(super) len: u32,
    pub(super) checksum: u32,
}

impl DataInFile {
    /// `None` if the file has damaged it.
    pub(crate) fn load(&self) -> Result<Option<Vec<u8>>, DriveError> {
        let mut data = vec![0; self.len as usize];
        self.slot.extent.read(self.offset.into(), &mut data).map_err(from_image)?;
        Ok((crc32fast::hash(&data) == self.checksum).then_some(data))
    }
}

pub(crate) struct MediumFile {
    /// Absent only while it is dropped.
    image: Option<Image>,
    owner: OwnerId,
    saved: Mutex<Saved>,
}

#[derive(Default)]
struct Saved {
    last_number: u64,
    slots: Vec<Arc<Slot>>,
}

/// What an opened file holds: its newest whole catalog, and the slots of data by generation.
pub(super) struct Found {
    pub(super) catalog: Vec<u8>,
    pub(super) slots: Slots,
}

impl MediumFile {
    pub(super) fn create(path: &Path, block_bytes: u64) -> Result<Self, DriveError> {
        let in_path = |error: io::Error| {
            let message = format!("cannot create {}: {error}", path.display());
            DriveError::Io(Arc::new(io::Error::new(error.kind(), message)))
        };
        std::fs::File::create_new(path).map_err(in_path)?;
        let options = ImageOptions::new().slot_bytes(block_bytes.next_multiple_of(4096));
        let (image, owner) = outside_simulation(|| {
            let (image, _) = options.open(&Runtime::native(), path)?;
            let owner = image.add_owner(OWNER)?;
            Ok((image, owner))
        })?;
        Ok(Self { image: Some(image), owner, saved: Mutex::default() })
    }

    /// Until the next save, nothing in the file is freed.
    pub(super) fn open(path: &Path) -> Result<(Self, Found), DriveError> {
        let open = |read_only| {
            ImageOptions::new().create(false).read_only(read_only).open(&Runtime::native(), path)
        };
        // A store's image is refused before anything has been written to it.
        let owners = outside_simulation(|| Ok(open(true)?.0.owners()))?;
        let Some(&(owner, _)) = owners.iter().find(|(_, description)| description == OWNER) else {
            return Err(unusable(path, "holds no modelled flash that this release can read"));
        };
        let (image, extents) = outside_simulation(|| open(false))?;
        let mut slots: Vec<_> = extents.into_iter().map(|found| Slot::new(found, false)).collect();
        slots.sort_by_key(|slot| slot.extent.tag());
        let (data, catalogs) =
            slots.split_at(slots.partition_point(|s| s.extent.tag() == DATA_TAG));
        let data = data.iter().map(|slot| (slot.generation(), Arc::clone(slot))).collect();

        let save_number = |slot: &Arc<Slot>| slot.extent.tag() >> 32;
        let mut saves = catalogs.chunk_by(|a, b| save_number(a) == save_number(b)).rev();
        let newest = saves.find_map(|parts| read_catalog(parts).transpose());
        let last_number = catalogs.last().map_or(0, save_number);
        let saved = Mutex::new(Saved { last_number, slots });
        let file = Self { image: Some(image), owner, saved };
        let catalog =
            newest.ok_or_else(|| unusable(path, "is damaged: it has no whole catalog"))??;
        Ok((file, Found { catalog, slots: data }))
    }

    /// Writes a page's data after `previous`, the last of its block, if that slot has room.
    pub(crate) fn put(
        &self,
        data: &[u8],
        previous: Option<&DataInFile>,
    ) -> Result<DataInFile, DriveError> {
        if let Some(previous) = previous
            && let Some(filed) = self.append(&previous.slot, data)?
        {
            return Ok(filed);
        }
        let filed = self.append(&self.alloc(DATA_TAG)?, data)?;
        filed.ok_or_else(|| DriveError::bad_command("a page is larger than the file's slots"))
    }

    /// Makes `catalog` and the slots that it names durable, then releases the earlier save.
    pub(super) fn save(&self, catalog: &[u8], data: Slots) -> Result<(), DriveError> {
        let mut saved = self.saved.lock();
        saved.last_number += 1;
        let mut slots: Vec<_> = data.into_values().collect();
        self.sync(&slots)?;

        let first = self.alloc(saved.last_number << 32)?;
        let mut framed = (catalog.len() as u64).to_le_bytes().to_vec();
        framed.extend(salted_checksum(&first, catalog).to_le_bytes());
        framed.extend(catalog);
        let mut parts = Vec::new();
        for (index, bytes) in (0..).zip(framed.chunks(self.image()?.slot_bytes() as usize)) {
            let part = match index {
                0 => Arc::clone(&first),
                _ => self.alloc(saved.last_number << 32 | index)?,
            };
            part.extent.append(bytes).map_err(from_image)?;
            parts.push(part);
        }
        self.sync(&parts)?;

        slots.extend(parts);
        for (slots, is_saved) in [(&saved.slots, false), (&slots, true)] {
            slots.iter().for_each(|slot| slot.is_saved.store(is_saved, SeqCst));
        }
        saved.slots = slots;
        Ok(())
    }

    fn append(&self, slot: &Arc<Slot>, data: &[u8]) -> Result<Option<DataInFile>, DriveError> {
        let mut is_appendable = slot.is_appendable.lock();
        let offset = slot.written_bytes();
        if !*is_appendable || offset + data.len() as u64 > self.image()?.slot_bytes() {
            return Ok(None);
        }
        slot.extent.append(data).inspect_err(|_| *is_appendable = false).map_err(from_image)?;
        let (offset, len, checksum) = (offset as u32, data.len() as u32, crc32fast::hash(data));
        Ok(Some(DataInFile { slot: Arc::clone(slot), offset, len, checksum }))
    }

    fn alloc(&self, tag: u64) -> Result<Arc<Slot>, DriveError> {
        let image = self.image()?;
        Ok(Slot::new(outside_simulation(|| image.alloc(self.owner, tag))?, true))
    }

    fn sync(&self, slots: &[Arc<Slot>]) -> Result<(), DriveError> {
        let (image, extents) = (self.image()?, Vec::from_iter(slots.iter().map(|s| &s.extent)));
        outside_simulation(|| image.sync(&extents))
    }

    fn image(&self) -> Result<&Image, DriveError> {
        self.image.as_ref().ok_or(DriveError::PowerCut)
    }
}

impl Drop for MediumFile {
    fn drop(&mut self) {
        let image = self.image.take();
        let _ = outside_simulation(|| {
            drop(image);
            Ok(())
        });
    }
}

/// The catalog in these parts, unless it is torn or damaged.
fn read_catalog(parts: &[Arc<Slot>]) -> Result<Option<Vec<u8>>, DriveError> {
    let mut framed = Vec::new();
    for part in parts {
        let start = framed.len();
        framed.resize(start + part.written_bytes() as usize, 0);
        part.extent.read(0, &mut framed[start..]).map_err(from_image)?;
    }
    let unframed = || {
        let (header, rest) = framed.split_first_chunk::<CATALOG_HEADER_BYTES>()?;
        let len = usize::try_from(u64::from_le_bytes(*header.first_chunk()?)).ok()?;
        let catalog = rest.get(..len)?;
        let checksum = u32::from_le_bytes(*header.last_chunk()?);
        (checksum == salted_checksum(parts.first()?, catalog)).then(|| catalog.to_vec())
    };
    Ok(unframed())
}

/// A reused slot may still hold an older catalog, which the salt tells from its own.
fn salted_checksum(first_part: &Slot, catalog: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&first_part.generation().to_le_bytes());
    hasher.update(catalog);
    hasher.finalize()
}

/// The image waits for a thread of its own. A coroutine must not do that, since only its
/// simulation can wake it, and host I/O must not move the virtual clock or reorder tasks.
fn outside_simulation<T: Send>(
    call: impl FnOnce() -> Result<T, ImageError> + Send,
) -> Result<T, DriveError> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, call);
        let joined = thread.map_err(|error| DriveError::Io(Arc::new(error)))?.join();
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(from_image)
    })
}

fn from_image(error: ImageError) -> DriveError {
    DriveError::Io(Arc::new(io::Error::other(error)))
}

pub(super) fn unusable(path: &Path, problem: &str) -> DriveError {
    let message = format!("{} {problem}", path.display());
    DriveError::Io(Arc::new(io::Error::new(io::ErrorKind::InvalidData, message)))
}

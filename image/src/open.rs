//! Making an image, and finding what one holds.

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use flashblox_runtime::{Lock, Runtime, Signal};
use parking_lot::Mutex;

use crate::file::HostFile;
use crate::file::disk::DiskFile;
use crate::file::memory::MemoryFile;
use crate::file::sharing::Role;
use crate::follow::{raise_version, read_beside_writer};
use crate::format::{
    FIRST_WRITE_BYTES, Identity, Label, Layout, MAX_OWNERS, OwnerRecord, PAGE_BYTES, RECORD_BYTES,
    REGION_BYTES, SUPERBLOCK_OFFSET, SYNC_FAILED_OFFSET, Superblock, VERSION, new_record,
    owner_offset, read_record,
};
use crate::owners::Owners;
use crate::pool::{Pool, Slot, Space, StaleBytes};
use crate::storage::Storage;
use crate::{Extent, Image, ImageError, Shared, SimulatedFile};

/// The file system's own records of a file are taken to be under one part in this many.
const OVERHEAD_DIVISOR: u64 = 1024;

/// How to open an [`Image`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ImageOptions {
    create: bool,
    read_only: bool,
    follow: bool,
    memory_map: bool,
    slot_bytes: u64,
}

impl Default for ImageOptions {
    fn default() -> Self {
        Self {
            create: true,
            read_only: false,
            follow: false,
            memory_map: true,
            slot_bytes: 512 << 10,
        }
    }
}

impl ImageOptions {
    /// Writable, mapped, and made with slots of 512 KiB if absent.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether an absent or empty file becomes a new image.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Whether to write nothing. Readers share a file with each other, but not with a writer.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether to read beside a writer. This implies `read_only`. The open then gives no extents:
    /// [`Image::survey`] and [`Image::pin`] do.
    pub fn follow(self, follow: bool) -> Self {
        Self { follow, ..self }
    }

    /// Whether to map the file. A map installs a handler for `SIGBUS`, which turns its faults into
    /// errors. Plain reads and writes are slower, and serve wherever a map cannot.
    pub fn memory_map(self, memory_map: bool) -> Self {
        Self { memory_map, ..self }
    }

    /// The slot size of a new image: a multiple of 4 KiB, up to 1 GiB. An old one keeps its own.
    pub fn slot_bytes(self, slot_bytes: u64) -> Self {
        Self { slot_bytes, ..self }
    }

    /// Opens the image, and gives the extents it holds. After a writable open they are durable,
    /// and no later open finds an extent or a byte that this one did not.
    pub fn open(
        &self,
        runtime: &Runtime,
        path: impl AsRef<Path>,
    ) -> Result<(Image, Vec<Extent>), ImageError> {
        let (path, new_layout) = (path.as_ref(), self.new_layout()?);
        let file = DiskFile::open(path, new_layout.is_some(), self.role(), self.memory_map)?;
        self.open_file(runtime, Box::new(file), path.display().to_string(), new_layout)
    }

    /// As [`open`](Self::open), on a simulated host.
    pub fn open_simulated(
        &self,
        runtime: &Runtime,
        file: &SimulatedFile,
    ) -> Result<(Image, Vec<Extent>), ImageError> {
        let (name, new_layout) = ("the simulated file", self.new_layout()?);
        let file = file.open(runtime, name, self.role() == Role::Writer, self.memory_map)?;
        self.open_file(runtime, file, name.into(), new_layout)
    }

    /// Makes an image that has no file, and is gone when it is dropped.
    pub fn open_in_memory(&self, runtime: &Runtime) -> Result<(Image, Vec<Extent>), ImageError> {
        let (file, name) = (Box::new(MemoryFile::default()), "the image in memory");
        self.open_file(runtime, file, name.into(), self.new_layout()?)
    }

    fn role(&self) -> Role {
        match (self.follow, self.read_only) {
            (true, _) => Role::Follower,
            (false, true) => Role::Reader,
            (false, false) => Role::Writer,
        }
    }

    /// The layout to give a new image, if one may be made.
    fn new_layout(&self) -> Result<Option<Layout>, ImageError> {
        let layout = Layout::new(self.slot_bytes).ok_or_else(|| {
            let bytes = self.slot_bytes;
            ImageError::invalid(format!(
                "a block takes a multiple of 4 KiB up to 1 GiB, not {bytes} bytes"
            ))
        })?;
        Ok((self.create && self.role() == Role::Writer).then_some(layout))
    }

    fn open_file(
        &self,
        runtime: &Runtime,
        file: Box<dyn HostFile>,
        name: String,
        new_layout: Option<Layout>,
    ) -> Result<(Image, Vec<Extent>), ImageError> {
        let writable = self.role() == Role::Writer;
        let made = identify(&*file, &name)?;
        let Some(layout) = made.or(new_layout) else {
            return Err(ImageError::NotAnImage { file: name });
        };
        let storage = Storage::new(file, name, layout, writable);
        if made.is_none() {
            create(&storage)?;
        } else if writable {
            match_cache_to_disk(&storage)?;
        }
        let contents = match self.follow {
            true => Contents { labels: Vec::new(), ..read_beside_writer(&storage)? },
            false => Contents::read(&storage)?,
        };
        if writable {
            raise_version(&storage)?;
            drop_unfinished_growth(&storage, contents.labels.len() as u32)?;
        }
        let (shared, extents) = contents.adopt(runtime, storage)?;
        let mut maintenance = None;
        if writable {
            shared.commit_growth()?;
            shared.begin_epoch()?;
            let task = Arc::clone(&shared);
            let spawned = runtime.spawn_background("blox-image", move || task.run_maintenance());
            maintenance = Some(spawned.map_err(shared.storage.failed("start a thread for"))?);
        }
        Ok((Image { shared, maintenance }, extents))
    }
}

/// The first label has its place whatever the header says, and no other file passes its checksum.
fn has_a_label(file: &dyn HostFile) -> bool {
    let mut record = [0; RECORD_BYTES];
    file.read_at(REGION_BYTES, &mut record).is_ok() && read_record(REGION_BYTES, &record).is_some()
}

/// The layout of an image, or `None` for an empty file or one whose making was interrupted.
fn identify(file: &dyn HostFile, name: &str) -> Result<Option<Layout>, ImageError> {
    let failed = |error| ImageError::from_io(name, "read", error);
    let len = file.len().map_err(failed)?;
    let mut first = [0; FIRST_WRITE_BYTES];
    file.load(0..REGION_BYTES);
    file.read_at(0, &mut first[..len.min(FIRST_WRITE_BYTES as u64) as usize]).map_err(failed)?;
    if len == 0 || (len == FIRST_WRITE_BYTES as u64 && first == [0; FIRST_WRITE_BYTES]) {
        return Ok(None);
    }
    match Identity::decode(&first) {
        Identity::Foreign if has_a_label(file) => {
            Err(ImageError::damaged(name, 0, "the header is overwritten"))
        }
        Identity::Foreign => Err(ImageError::NotAnImage { file: name.into() }),
        Identity::Newer(found) => {
            Err(ImageError::NewerFormat { file: name.into(), found, supported: VERSION })
        }
        _ if len < FIRST_WRITE_BYTES as u64 => Err(truncated(name, len, REGION_BYTES)),
        Identity::Damaged => Err(ImageError::damaged(name, 0, "the header fails its check")),
        Identity::Current(layout) => {
            Ok((read_superblock(name, &first)?.epoch > 0).then_some(layout))
        }
    }
}

fn read_superblock(name: &str, header: &[u8]) -> Result<Superblock, ImageError> {
    read_record(SUPERBLOCK_OFFSET, &header[SUPERBLOCK_OFFSET as usize..])
        .map(Superblock::decode)
        .ok_or_else(|| {
            ImageError::damaged(name, SUPERBLOCK_OFFSET, "the superblock fails its check")
        })
}

fn truncated(name: &str, len: u64, needed: u64) -> ImageError {
    ImageError::damaged(name, len, format!("the file is truncated; it should have {needed} bytes"))
}

/// Makes an image in three durable steps, so that a crash leaves a file that `identify` knows.
fn create(storage: &Storage) -> Result<(), ImageError> {
    let (file, failed) = (&storage.file, storage.failed("create"));
    let mut header = vec![0; REGION_BYTES as usize];
    let mut place = |offset: u64, bytes: &[u8]| {
        header[offset as usize..][..bytes.len()].copy_from_slice(bytes);
    };
    place(0, &Identity::encode(storage.layout));
    place(SUPERBLOCK_OFFSET, &new_record(SUPERBLOCK_OFFSET, &Superblock::default().encode()));
    for offset in (0..MAX_OWNERS).map(owner_offset) {
        place(offset, &new_record(offset, &OwnerRecord::default().encode()));
    }
    // Not through `storage`, whose mark of a failed sync would lengthen the file.
    let flush = || file.flush_all().map_err(storage.failed("sync"));

    file.write_at(0, &header[..FIRST_WRITE_BYTES]).map_err(&failed)?;
    flush()?;
    // Page by page, so that the host does not cache the header as one folio.
    for (offset, page) in (0..).step_by(PAGE_BYTES as usize).zip(header.chunks(PAGE_BYTES as usize))
    {
        file.write_at(offset, page).map_err(&failed)?;
    }
    flush()?;
    file.flush_name().map_err(storage.failed("sync"))?;
    storage.write_record(
        SUPERBLOCK_OFFSET,
        &Superblock { epoch: 1, ..Superblock::default() }.encode(),
    )?;
    storage.flush_all()
}

/// Makes what reads will see the same as what is on the disk. The last user may have left dirty
/// pages, or pages that a failed sync marked clean without writing them.
fn match_cache_to_disk(storage: &Storage) -> Result<(), ImageError> {
    storage.flush_all()?;
    let file = &storage.file;
    let len = file.len().map_err(storage.failed("read"))?;
    let mut mark = [0; 8];
    if len >= REGION_BYTES {
        file.read_at(SYNC_FAILED_OFFSET, &mut mark).map_err(storage.failed("read"))?;
    }
    if mark != [0; 8] {
        file.evict(0..len);
        file.write_at(SYNC_FAILED_OFFSET, &[0; 8]).map_err(storage.failed("write"))?;
    }
    Ok(())
}

/// Removes all that lies beyond `slots`, which could otherwise show once the file grows.
fn drop_unfinished_growth(storage: &Storage, slots: u32) -> Result<(), ImageError> {
    let (file, layout) = (&storage.file, storage.layout);
    let file_bytes = layout.file_bytes(slots);
    let drop_excess = || -> io::Result<bool> {
        let mut changed = file.len()? > file_bytes;
        if changed {
            file.truncate(file_bytes)?;
        }
        let unused = layout.label(slots).start..layout.directory(slots).end;
        if unused.start < file_bytes {
            let mut bytes = vec![0; (unused.end - unused.start) as usize];
            file.read_at(unused.start, &mut bytes)?;
            if let Some(last) = bytes.iter().rposition(|&byte| byte != 0) {
                bytes.fill(0);
                file.write_at(unused.start, &bytes[..=last])?;
                changed = true;
            }
        }
        Ok(changed)
    };
    if drop_excess().map_err(storage.failed("write"))? { storage.flush_all() } else { Ok(()) }
}

/// What an image holds.
pub(crate) struct Contents {
    pub(crate) superblock: Superblock,
    pub(crate) owners: Owners,
    /// One for each slot. `None` where growth was interrupted before the label reached the disk.
    pub(crate) labels: Vec<Option<Label>>,
}

impl Contents {
    pub(crate) fn read(storage: &Storage) -> Result<Self, ImageError> {
        let (name, layout) = (&storage.name, storage.layout);
        let len = storage.file.len().map_err(storage.failed("read"))?;
        if len < REGION_BYTES {
            return Err(truncated(name, len, REGION_BYTES));
        }
        let header = read_range(storage, 0..REGION_BYTES)?;
        let superblock = read_superblock(name, &header)?;
        let owners = Owners::decode(name, &header, superblock)?;
        let room = layout.slots_within(len);
        if room < superblock.slots {
            return Err(truncated(name, len, layout.file_bytes(superblock.slots)));
        }

        // Slots that the superblock does not count yet hold what a killed process wrote last.
        let mut labels = Vec::new();
        let mut labelled = 0;
        while labels.len() < room as usize {
            let first = labels.len() as u32;
            let directory = read_range(storage, layout.directory(first))?;
            let slots = first..room.min(layout.group_end(first));
            for (slot, record) in slots.zip(directory.chunks(RECORD_BYTES)) {
                let offset = layout.label(slot).start;
                let label = read_record(offset, record).and_then(Label::decode);
                let label = label.filter(|label| is_possible(label, layout, superblock));
                if label.is_some() {
                    labelled = slot + 1;
                } else if slot < superblock.slots {
                    let reason = format!("the label of slot {slot} fails its check");
                    return Err(ImageError::damaged(name, offset, reason));
                }
                labels.push(label);
            }
            if labelled <= first {
                break;
            }
        }
        labels.truncate(labelled as usize);
        Ok(Self { superblock, owners, labels })
    }

    pub(crate) fn adopt(
        self,
        runtime: &Runtime,
        storage: Storage,
    ) -> Result<(Arc<Shared>, Vec<Extent>), ImageError> {
        let Self { superblock, owners, labels } = self;
        let (layout, slots) = (storage.layout, labels.len() as u32);
        let writable = storage.check_writable().is_ok();
        storage.map_up_to(layout.file_bytes(slots));

        // A copy of the file may have holes where its labels say it has space, or the reverse.
        let with_space = labels.iter().filter(|label| !matches!(label, None | Some(Label::Hole)));
        let expected_bytes = layout.file_bytes(slots)
            - (u64::from(slots) - with_space.count() as u64) * layout.slot_bytes();
        let allocated_bytes = storage.file.allocated_bytes().map_err(storage.failed("read"))?;
        let space = if allocated_bytes < expected_bytes { Space::Unknown } else { Space::Whole };
        let slack_bytes = layout.slot_bytes() + expected_bytes / OVERHEAD_DIVISOR;
        let is_as_labelled =
            (expected_bytes..expected_bytes + slack_bytes).contains(&allocated_bytes);
        let hole = if is_as_labelled { Space::None } else { Space::Unknown };

        let stale_bytes =
            if superblock.last_owner > 1 { StaleBytes::Unknown } else { StaleBytes::Of(1) };
        let reserved = owners.reservations();
        let mut pool = Pool { slots, durable_slots: superblock.slots, reserved, ..Pool::default() };
        let free_since_ns = runtime.now_ns();
        let mut used = Vec::new();
        for (index, label) in (0..).zip(labels) {
            let slot = Slot { free_since_ns, ..Slot::new(index, stale_bytes, space) };
            match label {
                Some(Label::Used(record)) if pool.reserved.contains_key(&record.owner) => {
                    used.push((slot, record));
                }
                Some(Label::Used(_) | Label::Spare) => pool.put(slot),
                Some(Label::Hole) => pool.put(Slot { space: hole, ..slot }),
                None if writable => {
                    storage.write_label(index, Label::Hole)?;
                    pool.put(Slot { space: Space::Unknown, ..slot });
                }
                None => {}
            }
        }
        let reserved = pool.total_reserved();
        let shared = Arc::new(Shared {
            runtime: runtime.clone(),
            storage,
            resizing: Lock::new(()),
            superblock: Lock::new(superblock),
            owners: Mutex::new(owners),
            pool: Mutex::new(pool),
            pins: Mutex::default(),
            work: Signal::new(),
            slot_returned: Signal::new(),
        });
        if writable {
            // A full disk must not keep a store from opening.
            match shared.make_available(reserved) {
                Ok(()) | Err(ImageError::NoSpace { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        let found = used.into_iter().map(|(slot, record)| Extent::found(&shared, slot, record));
        let extents = found.collect();
        Ok((shared, extents))
    }
}

fn is_possible(label: &Label, layout: Layout, superblock: Superblock) -> bool {
    let Label::Used(used) = label else { return true };
    u64::from(used.length) <= layout.slot_bytes()
        && used.owner <= superblock.last_owner
        && used.generation >> 32 <= u64::from(superblock.epoch)
}

fn read_range(storage: &Storage, range: Range<u64>) -> Result<Vec<u8>, ImageError> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    storage.file.load(range.clone());
    storage.file.read_at(range.start, &mut bytes).map_err(storage.failed("read"))?;
    Ok(bytes)
}

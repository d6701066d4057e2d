//! Virtual SSDs in an image file, the production medium.
//!
//! An erase block is one extent of the file. Isolation here means separate space, quota and rate;
//! the disk underneath is shared.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flashblox_image::{Extent, FileAccess, Image, ImageError, OwnerId, Rescue, SimulatedFile};
use flashblox_runtime::Runtime;
use parking_lot::Mutex;

use crate::backend::{DeviceBackend, FoundSsd, SsdBackend};
use crate::error::from_image;
use crate::{Block, Device, Error, Isolation, VirtualSsdSpec};

const PAGE_BYTES: u64 = 4096;

/// In a rescued image, the name of a virtual SSD that has lost its own is this and a number.
pub const UNNAMED_PREFIX: &str = "unnamed-";

impl Device {
    /// Opens an image file on the native clock, and makes it if it is absent or empty.
    ///
    /// ```
    /// use flashblox::{Device, Isolation, VirtualSsdSpec};
    ///
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("app.blox");
    /// let device = Device::open(&path)?;
    /// let spec = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(64 << 20);
    /// let ssd = device.alloc_virtual_ssd("logs", spec)?;
    /// let block = ssd.alloc_block(7)?;
    /// ssd.write_data(&block, b"hello")?;
    /// ssd.sync(&[&block])?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Locked`] while the file is open elsewhere. [`Error::NotAnImage`],
    /// [`Error::NewerFormat`] and [`Error::Damaged`] leave the file as it was.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::image(path).open()
    }

    /// Options for opening an image file.
    pub fn image(path: impl AsRef<Path>) -> ImageOptions {
        ImageOptions::new(Source::Path(path.as_ref().into()))
    }

    /// Opens a damaged image for reading, with whatever can still be found in it, and no limits.
    #[doc(hidden)]
    pub fn rescue_image(path: &Path) -> Result<(Self, Rescue), Error> {
        let (runtime, mut unnamed) = (Runtime::native(), 0);
        let (image, extents, rescue) = Image::rescue(&runtime, path).map_err(from_image)?;
        let describe = |description: &[u8]| {
            let name = decode_description(description).map(|(name, _)| name).unwrap_or_else(|| {
                unnamed += 1;
                format!("{UNNAMED_PREFIX}{unnamed}")
            });
            Some((name, VirtualSsdSpec::new(Isolation::Unisolated)))
        };
        let options = Self::image(path).read_only(true).memory_map(false);
        Ok((options.device(runtime, (image, extents), describe)?, rescue))
    }

    /// Who may use its image file, if it has one.
    #[doc(hidden)]
    pub fn file_access(&self) -> Result<Option<FileAccess>, Error> {
        self.process().check()?;
        self.backend::<ImageDevice>().map_or(Ok(None), |device| device.with(Image::access))
    }

    /// False for an image that was opened with `memory_map(false)`.
    #[doc(hidden)]
    pub fn may_map(&self) -> bool {
        self.backend::<ImageDevice>().is_none_or(|device| device.memory_map)
    }

    /// Options for making an image in memory, on the native clock. It is gone when it is closed.
    pub fn image_in_memory() -> ImageOptions {
        ImageOptions::new(Source::Memory)
    }

    /// Options for opening an image on a simulated host, which can fail and lose power.
    pub fn simulated_image(runtime: &Runtime, file: &SimulatedFile) -> ImageOptions {
        ImageOptions::new(Source::Simulated(runtime.clone(), file.clone()))
    }
}

/// How to open an image file. See [`Device::image`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ImageOptions {
    source: Source,
    read_only: bool,
    follow: bool,
    memory_map: bool,
    options: flashblox_image::ImageOptions,
}

#[derive(Clone, Debug)]
enum Source {
    Path(PathBuf),
    Memory,
    Simulated(Runtime, SimulatedFile),
}

impl ImageOptions {
    fn new(source: Source) -> Self {
        Self {
            source,
            read_only: false,
            follow: false,
            memory_map: true,
            options: flashblox_image::ImageOptions::new(),
        }
    }

    /// Whether an absent or empty file becomes a new image. The default is yes.
    pub fn create(self, create: bool) -> Self {
        Self { options: self.options.create(create), ..self }
    }

    /// Whether to write nothing. Readers share a file with each other, but not with a writer.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { options: self.options.read_only(read_only), read_only, ..self }
    }

    /// Whether to read beside a writer, which may be in another process. This implies `read_only`.
    ///
    /// Its virtual SSDs list no blocks. A store that is opened on one follows the writer's.
    pub fn follow(self, follow: bool) -> Self {
        Self { options: self.options.follow(follow), follow, ..self }
    }

    /// Whether to map the file, as by default. A map installs a handler for `SIGBUS`, which turns
    /// its faults into errors. Plain reads and writes are slower, and serve wherever a map cannot.
    pub fn memory_map(self, memory_map: bool) -> Self {
        Self { options: self.options.memory_map(memory_map), memory_map, ..self }
    }

    /// The erase block size of a new image: a multiple of 4 KiB up to 1 GiB, by default 512 KiB.
    /// An existing image keeps its own.
    pub fn block_bytes(self, bytes: u64) -> Self {
        Self { options: self.options.slot_bytes(bytes), ..self }
    }

    /// Opens the image. See [`Device::open`] for the errors.
    pub fn open(&self) -> Result<Device, Error> {
        let (runtime, opened) = match &self.source {
            Source::Path(path) => {
                let runtime = Runtime::native();
                let opened = self.options.open(&runtime, path);
                (runtime, opened)
            }
            Source::Memory => {
                let runtime = Runtime::native();
                let opened = self.options.open_in_memory(&runtime);
                (runtime, opened)
            }
            Source::Simulated(runtime, file) => {
                (runtime.clone(), self.options.open_simulated(runtime, file))
            }
        };
        self.device(runtime, opened.map_err(from_image)?, decode_description)
    }

    fn device(
        &self,
        runtime: Runtime,
        (image, mut extents): (Image, Vec<Extent>),
        mut describe: impl FnMut(&[u8]) -> Option<(String, VirtualSsdSpec)>,
    ) -> Result<Device, Error> {
        let (owners, block_bytes) = (image.owners(), image.slot_bytes());
        let image = Arc::new(Mutex::new(Some(Arc::new(image))));
        let backend = ImageDevice {
            image,
            block_bytes,
            memory_map: self.memory_map,
            is_follower: self.follow,
        };
        let mut found = Vec::new();
        for (owner, description) in owners {
            let (name, spec) = describe(&description).ok_or_else(|| undecodable(&description))?;
            let blocks =
                extents.extract_if(.., |extent| extent.owner() == owner).map(Block::in_image);
            let (backend, blocks) = (backend.ssd(owner, &spec), blocks.collect());
            found.push(FoundSsd { name, spec, backend, blocks });
        }
        Ok(Device::new(runtime, self.read_only || self.follow, backend, found))
    }
}

/// A drive's file is an image too, whose one owner is described in words.
fn undecodable(description: &[u8]) -> Error {
    match description.starts_with(b"nand medium") {
        true => Error::invalid(
            "the file holds a modelled drive, which `blox mount --drive` or `Medium::open_image` opens",
        ),
        false => Error::damaged("the image's header", "a virtual SSD's description is invalid"),
    }
}

/// A description is the encoded specification followed by the name.
fn decode_description(bytes: &[u8]) -> Option<(String, VirtualSsdSpec)> {
    let (spec, name) = bytes.split_first_chunk()?;
    Some((str::from_utf8(name).ok()?.into(), VirtualSsdSpec::decode(spec)?))
}

#[derive(Clone)]
pub(crate) struct ImageDevice {
    /// Taken when the device closes.
    image: Arc<Mutex<Option<Arc<Image>>>>,
    block_bytes: u64,
    memory_map: bool,
    pub(crate) is_follower: bool,
}

impl ImageDevice {
    pub(crate) fn with<T>(
        &self,
        call: impl FnOnce(&Image) -> Result<T, ImageError>,
    ) -> Result<T, Error> {
        let image =
            self.image.lock().clone().ok_or_else(|| Error::invalid("the image is closed"))?;
        call(&image).map_err(from_image)
    }

    fn ssd(&self, owner: OwnerId, spec: &VirtualSsdSpec) -> Box<dyn SsdBackend> {
        let capacity_blocks =
            spec.capacity_bytes.map_or(u64::MAX, |bytes| bytes / self.block_bytes);
        Box::new(ImageSsd { device: self.clone(), owner, capacity_blocks })
    }
}

impl DeviceBackend for ImageDevice {
    fn alloc_virtual_ssd(
        &self,
        name: &str,
        spec: &VirtualSsdSpec,
    ) -> Result<Box<dyn SsdBackend>, Error> {
        if let Some(bytes) = spec.capacity_bytes.filter(|&bytes| bytes < self.block_bytes) {
            return Err(Error::invalid(format!(
                "a capacity of {bytes} bytes is less than one block of {} bytes",
                self.block_bytes
            )));
        }
        let description = [&spec.encode(), name.as_bytes()].concat();
        Ok(self.ssd(self.with(|image| image.add_owner(&description))?, spec))
    }

    fn close(&self) {
        // Closing waits for the disk, so the lock is let go first.
        let image = self.image.lock().take();
        drop(image);
    }
}

pub(crate) struct ImageSsd {
    pub(crate) device: ImageDevice,
    pub(crate) owner: OwnerId,
    capacity_blocks: u64,
}

impl SsdBackend for ImageSsd {
    fn block_size(&self) -> u64 {
        self.device.block_bytes
    }

    fn page_size(&self) -> u64 {
        PAGE_BYTES
    }

    fn capacity_blocks(&self) -> u64 {
        self.capacity_blocks
    }

    fn alloc_block(&self, tag: u64) -> Result<Block, Error> {
        self.device.with(|image| image.alloc(self.owner, tag)).map(Block::in_image)
    }

    fn reserve_blocks(&self, blocks: u64) -> Result<(), Error> {
        self.device.with(|image| image.reserve(self.owner, blocks))
    }

    fn sync(&self, blocks: &[&Block]) -> Result<(), Error> {
        let extents: Vec<&Extent> =
            blocks.iter().map(|block| block.extent()).collect::<Result<_, _>>()?;
        self.device.with(|image| image.sync(&extents))
    }

    fn free_block(&self, block: &Block) -> Result<(), Error> {
        block.extent()?.free().map_err(from_image)
    }

    fn trim(&self) -> Result<(), Error> {
        self.device.with(Image::trim)
    }

    fn outlying_blocks(&self, mut blocks: Vec<Block>) -> Vec<Block> {
        let needed_slots = self.device.with(Image::needed_slots).unwrap_or(u64::MAX);
        let slot = |block: &Block| block.extent().map_or(0, Extent::slot_index);
        blocks.retain(|block| u64::from(slot(block)) >= needed_slots);
        blocks.sort_unstable_by_key(|block| Reverse(slot(block)));
        blocks
    }

    fn dealloc(&self, blocks: &[Block]) -> Result<(), Error> {
        self.device.with(|image| image.remove_owner(self.owner))?;
        // The removal is durable, so a block that cannot be freed now is free at the next open.
        blocks.iter().for_each(|block| drop(self.free_block(block)));
        Ok(())
    }
}

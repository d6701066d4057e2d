//! The settings with which a store is opened.

use std::path::Path;
use std::time::Duration;

use flashblox::{Device, Isolation, VirtualSsd, VirtualSsdSpec};

use super::Db;
use super::store::Store;
use crate::engine::Settings;
use crate::error::{Error, Result};

/// The virtual SSD that holds the store of a file opened by its path.
pub const DEFAULT_VIRTUAL_SSD: &str = "default";

const MIN_SYNC_INTERVAL: Duration = Duration::from_millis(1);

/// Opens a store with other than the default settings. None of them is stored.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("app.blox");
/// let db = flashblox_kv::Db::builder().cache_bytes(16 << 20).open(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    settings: Settings,
    pub(crate) memory_map: bool,
}

impl Default for Builder {
    fn default() -> Self {
        let settings = Settings {
            cache_bytes: 128 << 20,
            write_buffer_bytes: 32 << 20,
            create: true,
            read_only: false,
            sync_interval: None,
        };
        Builder { settings, memory_map: true }
    }
}

impl Builder {
    /// The most memory for table blocks, indexes and filters. The default is 128 MiB.
    pub fn cache_bytes(mut self, bytes: u64) -> Self {
        self.settings.cache_bytes = bytes;
        self
    }

    /// The size of a memtable. All memtables together take at most three times this.
    /// The default is 32 MiB.
    ///
    /// It is kept between 4 KiB and 1 GiB, and to a thirty-second of a virtual SSD.
    pub fn write_buffer_bytes(mut self, bytes: u64) -> Self {
        self.settings.write_buffer_bytes = bytes;
        self
    }

    /// Syncs in the background this often, if anything was written. A power cut then loses the
    /// writes of one interval and one sync at most. By default only [`Db::sync`] and a close sync.
    ///
    /// It is a millisecond at least. If such a sync fails, so do [`Db::sync`] and [`Db::close`].
    pub fn sync_interval(mut self, interval: Duration) -> Self {
        self.settings.sync_interval = Some(interval.max(MIN_SYNC_INTERVAL));
        self
    }

    /// Whether to make the store if it is absent. The default is yes.
    pub fn create(mut self, create: bool) -> Self {
        self.settings.create = create;
        self
    }

    /// Whether to open for reading only. Nothing is then written, and no file is made.
    /// No writer can open the file meanwhile; [`follow`](Self::follow) lets one.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.settings.read_only = read_only;
        self
    }

    /// Whether to map the file into memory, which is the default and the fastest.
    ///
    /// A map installs a handler for `SIGBUS`, which turns its faults into errors and passes other
    /// signals on. Plain I/O serves wherever a map cannot.
    pub fn memory_map(mut self, memory_map: bool) -> Self {
        self.memory_map = memory_map;
        self
    }

    /// Opens the store in the file at `path`.
    ///
    /// # Errors
    ///
    /// As for [`Db::open`], and [`Error::NotFound`] if the store is absent and may not be made.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Db> {
        self.open_image(path.as_ref(), false)
    }

    pub(super) fn open_image(&self, path: &Path, follow: bool) -> Result<Db> {
        let Settings { create, read_only, .. } = self.settings;
        let create = create && !read_only;
        let device = Device::image(path)
            .create(create)
            .read_only(read_only)
            .follow(follow)
            .memory_map(self.memory_map)
            .open()?;
        let ssd = match device.find_virtual_ssd(DEFAULT_VIRTUAL_SSD) {
            Some(ssd) => ssd,
            None if create => device.alloc_virtual_ssd(
                DEFAULT_VIRTUAL_SSD,
                VirtualSsdSpec::new(Isolation::Unisolated),
            )?,
            None => {
                return Err(Error::NotFound {
                    what: format!("a store named {DEFAULT_VIRTUAL_SSD:?} in {}", path.display()),
                });
            }
        };
        self.open_on(ssd)
    }

    /// Makes an empty store that has no file, as [`Db::in_memory`] does.
    pub fn open_in_memory(&self) -> Result<Db> {
        let device = Device::image_in_memory().open()?;
        let spec = VirtualSsdSpec::new(Isolation::Unisolated);
        self.open_on(device.alloc_virtual_ssd(DEFAULT_VIRTUAL_SSD, spec)?)
    }

    /// Opens the store on a virtual SSD, of an image file or of a modelled drive.
    ///
    /// ```
    /// use flashblox_kv::Db;
    /// use flashblox_kv::flashblox::{Device, Isolation, VirtualSsdSpec};
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("tenants.blox");
    ///
    /// let device = Device::open(path)?;
    /// let quota = VirtualSsdSpec::new(Isolation::Unisolated).capacity_bytes(64 << 20);
    /// let db = Db::builder().open_on(device.alloc_virtual_ssd("alice", quota)?)?;
    /// db.insert("greeting", "hello")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`open`](Self::open), and [`Error::Invalid`] if it has under ten erase blocks.
    pub fn open_on(&self, ssd: VirtualSsd) -> Result<Db> {
        Store::open(ssd, self.settings).map(Db::new)
    }
}

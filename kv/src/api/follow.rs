//! Reading a store beside its writer.

use std::path::Path;

use super::{Builder, Db};
use crate::error::Result;

impl Builder {
    /// Opens a read-only view of the store at `path`, which another process may be writing.
    ///
    /// The view is consistent, and changes only at a [`refresh`](Db::refresh). Writers may start,
    /// stop and be killed meanwhile, and never wait for it. Like a [`Snapshot`](crate::Snapshot), it
    /// keeps the space that it can see from being freed.
    ///
    /// For another store of a file, open the device with
    /// [`follow`](flashblox::ImageOptions::follow), and pass its virtual SSD to
    /// [`open_on`](Self::open_on).
    ///
    /// ```
    /// use flashblox_kv::Db;
    /// # let dir = tempfile::tempdir()?;
    /// # let path = dir.path().join("app.blox");
    ///
    /// let writer = Db::open(&path)?; // as a rule in another process
    /// let reader = Db::builder().follow(&path)?;
    /// writer.insert("state", "running")?;
    /// writer.sync()?;
    /// assert_eq!(reader.get("state")?, None);
    /// reader.refresh()?;
    /// assert_eq!(reader.get("state")?.unwrap(), "running");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Locked`](crate::Error::Locked) beside a writer of release 1, or beside any writer
    /// on a system other than 64-bit Linux. [`Error::NotFound`](crate::Error::NotFound) if there is
    /// no store yet. Otherwise as for [`Db::open`].
    pub fn follow(&self, path: impl AsRef<Path>) -> Result<Db> {
        self.clone().read_only(true).open_image(path.as_ref(), true)
    }
}

impl Db {
    /// Moves the view of a [follower](Builder::follow) on, to at least all that the writer has
    /// synced. Its snapshots and iterators stay as they are. Any other store is always current.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`](crate::Error::Damaged) or [`Error::Io`](crate::Error::Io), the latter also
    /// once another file has taken the store's name. The view is then still consistent, and no older
    /// than it was.
    pub fn refresh(&self) -> Result<()> {
        self.store.refresh()
    }
}

//! Serves a file system to other programs, through Linux's FUSE.
//!
//! ```no_run
//! use flashblox_vlfs::{FileSystem, fuse::MountOptions};
//!
//! let files = FileSystem::open(flashblox_kv::Db::open("files.blox")?)?;
//! let mount = MountOptions::new().mount(&files, "files")?;
//! std::fs::write("files/greeting", "hello")?;
//! mount.unmount()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod attributes;
mod known_nodes;
mod server;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, io};

use flashblox_kv::flashblox::Clock;
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter};

use crate::{Error, FileSystem};
use server::Server;

const DEVICE: &str = "/dev/fuse";

const MAX_THREADS: usize = 8;

/// How long an unmount waits for programs to let go.
const GRACE: Duration = Duration::from_secs(2);

type Reporter = Arc<dyn Fn(&Error) + Send + Sync>;

/// How to mount a file system.
#[derive(Clone, Default)]
#[must_use]
pub struct MountOptions {
    allow_other: bool,
    read_only: bool,
    store_file: Option<PathBuf>,
    reporter: Option<Reporter>,
}

impl MountOptions {
    /// For the mounting user alone, who may write.
    pub fn new() -> Self {
        Self::default()
    }

    /// Lets other users in, as far as each node's mode does. Unless the mounting user is root,
    /// `/etc/fuse.conf` must have `user_allow_other`.
    pub fn allow_other(self, allow_other: bool) -> Self {
        Self { allow_other, ..self }
    }

    /// Has the kernel refuse every change.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Names the store's file. `mount` and `df` then show it, and the free space of its disk.
    pub fn store_file(self, path: impl Into<PathBuf>) -> Self {
        Self { store_file: Some(path.into()), ..self }
    }

    /// Is told the cause whenever a program gets `EIO`.
    pub fn on_io_error(self, report: impl Fn(&Error) + Send + Sync + 'static) -> Self {
        Self { reporter: Some(Arc::new(report)), ..self }
    }

    /// Mounts `files` on `directory`, and serves it from other threads.
    ///
    /// Until it is unmounted, change it only through this mount. The kernel caches names and data,
    /// and does not learn of other changes.
    ///
    /// # Errors
    ///
    /// Those of [`check`]; the store is on the virtual clock; or the system refuses the mount.
    pub fn mount(&self, files: &FileSystem, directory: impl AsRef<Path>) -> io::Result<Mount> {
        let (directory, clock) = (directory.as_ref(), files.db().runtime().clock());
        if clock == Clock::Virtual {
            let reason =
                "the store is in a simulation; a mount needs the native or the paced clock";
            return Err(refusal(directory, io::ErrorKind::InvalidInput, reason));
        }
        check(directory)?;
        // Opened now, since the mount may come to hide it.
        let store_file = self.store_file.as_ref().map(fs::canonicalize).transpose()?;
        let disk = store_file.as_ref().and_then(|path| File::open(path.parent()?).ok());
        let source = store_file.map_or("vlfs".into(), |path| path.display().to_string());

        let mut config = Config::default();
        config.n_threads = Some(threads(clock));
        config.acl = if self.allow_other { SessionACL::All } else { SessionACL::Owner };
        config.mount_options = vec![
            MountOption::FSName(source),
            MountOption::Subtype("vlfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            if self.read_only { MountOption::RO } else { MountOption::RW },
        ];
        let server = Server::new(files.clone(), disk, self.reporter.clone());
        let mut session = Session::new(server, directory, &config).map_err(|error| {
            let advice = match error.kind() {
                io::ErrorKind::NotFound => "; the package fuse3 has fusermount3",
                _ => "",
            };
            refusal(directory, error.kind(), format_args!("{}{advice}", error.to_string().trim()))
        })?;
        let unmounter = session.unmount_callable();
        let serving = thread::Builder::new().name("vlfs".into()).spawn(|| session.run())?;
        Ok(Mount { files: files.clone(), unmounter, serving: Some(serving) })
    }
}

impl fmt::Debug for MountOptions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("MountOptions")
            .field("allow_other", &self.allow_other)
            .field("read_only", &self.read_only)
            .field("store_file", &self.store_file)
            .finish_non_exhaustive()
    }
}

/// Says what is missing for a mount on `directory`, as far as that shows without one.
pub fn check(directory: impl AsRef<Path>) -> io::Result<()> {
    let directory = directory.as_ref();
    let refuse = |kind, reason: &dyn fmt::Display| Err(refusal(directory, kind, reason));
    match fs::read_dir(directory).and_then(|mut entries| entries.next().transpose()) {
        Err(error) if error.kind() == io::ErrorKind::NotConnected => {
            let reason = "an earlier mount there has lost its process; `umount` or \
                          `fusermount3 -u` on the directory removes it";
            return refuse(error.kind(), &reason);
        }
        Err(error) => return refuse(error.kind(), &error),
        Ok(_) => {}
    }
    let Err(error) = File::options().read(true).write(true).open(DEVICE) else { return Ok(()) };
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "This user needs the right to read and write it",
        _ => "Load the kernel's module with `modprobe fuse`, or give the container this device",
    };
    refuse(error.kind(), &format_args!("FUSE needs {DEVICE}: {error}. {advice}"))
}

/// At least two, so that an `fsync` holds up no other request. More threads than cores slow each
/// request down, except on a modelled drive, where they mostly wait.
fn threads(clock: Clock) -> usize {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    if clock == Clock::Paced { MAX_THREADS } else { cores.clamp(2, MAX_THREADS) }
}

fn refusal(directory: &Path, kind: io::ErrorKind, reason: impl fmt::Display) -> io::Error {
    io::Error::new(kind, format!("cannot mount on {}: {reason}", directory.display()))
}

/// A mounted file system. Dropping this unmounts it.
#[derive(Debug)]
#[must_use = "it is unmounted when dropped"]
pub struct Mount {
    files: FileSystem,
    unmounter: SessionUnmounter,
    serving: Option<JoinHandle<io::Result<()>>>,
}

/// How an unmount ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unmounted {
    /// No program has anything of it open.
    Fully,
    /// The directory is free, but some program still has a file or its working directory in the
    /// file system. That is served until it lets go, or this process ends.
    StillInUse,
}

impl Mount {
    /// False once it was unmounted from outside, as by `umount`.
    pub fn is_serving(&self) -> bool {
        self.serving.as_ref().is_some_and(|serving| !serving.is_finished())
    }

    /// Unmounts, waits up to two seconds for programs to let go, and syncs.
    pub fn unmount(mut self) -> io::Result<Unmounted> {
        self.end()
    }

    fn end(&mut self) -> io::Result<Unmounted> {
        let Some(serving) = self.serving.take() else { return Ok(Unmounted::Fully) };
        let (detached, start) = (self.unmounter.unmount(), Instant::now());
        while !serving.is_finished() && start.elapsed() < GRACE {
            thread::sleep(Duration::from_millis(2));
        }
        let ended = match serving.is_finished().then(|| serving.join()) {
            Some(Ok(served)) => served.map(|()| Unmounted::Fully),
            Some(Err(_)) => Err(io::Error::other("a thread of the mount panicked")),
            None => Ok(Unmounted::StillInUse),
        };
        self.files.sync()?;
        detached.and(ended)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = self.end();
    }
}

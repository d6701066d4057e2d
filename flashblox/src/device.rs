//! A device: the set of virtual SSDs on one medium.

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use flashblox_runtime::{Lock, Process, Runtime};
use parking_lot::Mutex;

use crate::backend::{DeviceBackend, FoundSsd};
use crate::virtual_ssd::SsdState;
use crate::{Error, VirtualSsd, VirtualSsdSpec};

/// The longest name of a virtual SSD, in UTF-8.
pub(crate) const MAX_NAME_BYTES: usize = 64;

/// An image file or a modelled drive, divided into virtual SSDs.
///
/// Clones share the device. It closes when the last clone and the last [`VirtualSsd`] are dropped.
///
/// In a forked child its calls, and those of its virtual SSDs, fail with [`Error::Invalid`] or find
/// nothing, and a drop leaves the medium alone. The child can open a device of its own.
#[derive(Clone)]
pub struct Device(Arc<Shared>);

struct Shared {
    runtime: Runtime,
    process: Process,
    read_only: bool,
    backend: Arc<dyn DeviceBackend>,
    /// Held while a virtual SSD is made or removed, which waits for the medium.
    changing: Lock<()>,
    ssds: Mutex<BTreeMap<String, Arc<SsdState>>>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.process.is_current() {
            self.backend.close();
        } else {
            // Its tasks exist only in the parent, and may have held any lock at the fork.
            std::mem::forget((Arc::clone(&self.backend), std::mem::take(self.ssds.get_mut())));
        }
    }
}

impl Device {
    pub(crate) fn new(
        runtime: Runtime,
        read_only: bool,
        backend: impl DeviceBackend,
        found: Vec<FoundSsd>,
    ) -> Self {
        let ssds = found.into_iter().map(|ssd| (ssd.name.clone(), Arc::new(SsdState::new(ssd))));
        Self(Arc::new(Shared {
            runtime,
            process: Process::current(),
            read_only,
            backend: Arc::new(backend),
            changing: Lock::new(()),
            ssds: Mutex::new(ssds.collect()),
        }))
    }

    /// The clock and tasks that this device runs on.
    #[inline]
    pub fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    /// Whether every change is refused with [`Error::ReadOnly`].
    #[inline]
    pub fn is_read_only(&self) -> bool {
        self.0.read_only
    }

    /// Makes a virtual SSD, which survives a power cut once this returns.
    ///
    /// # Errors
    ///
    /// [`Error::NoSpace`] says what the device is short of. The name must be unused, and
    /// 1 to 64 bytes long.
    pub fn alloc_virtual_ssd(&self, name: &str, spec: VirtualSsdSpec) -> Result<VirtualSsd, Error> {
        self.check_writable()?;
        spec.check()?;
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(Error::invalid(format!(
                "a virtual SSD's name takes 1 to {MAX_NAME_BYTES} bytes, not {}",
                name.len()
            )));
        }
        let _changing = self.0.changing.lock();
        if self.0.ssds.lock().contains_key(name) {
            return Err(Error::AlreadyExists { name: name.into() });
        }
        let backend = self.0.backend.alloc_virtual_ssd(name, &spec)?;
        let made = FoundSsd { name: name.into(), spec, backend, blocks: Vec::new() };
        let state = Arc::new(SsdState::new(made));
        self.0.ssds.lock().insert(name.into(), Arc::clone(&state));
        Ok(VirtualSsd::new(self.clone(), state))
    }

    /// The virtual SSD of that name, if there is one.
    pub fn find_virtual_ssd(&self, name: &str) -> Option<VirtualSsd> {
        self.process().check().ok()?;
        let state = Arc::clone(self.0.ssds.lock().get(name)?);
        Some(VirtualSsd::new(self.clone(), state))
    }

    /// All virtual SSDs, in order of name.
    pub fn virtual_ssds(&self) -> Vec<VirtualSsd> {
        if !self.process().is_current() {
            return Vec::new();
        }
        let ssds = self.0.ssds.lock();
        ssds.values().map(|state| VirtualSsd::new(self.clone(), Arc::clone(state))).collect()
    }

    /// Removes a virtual SSD and all its blocks. Other handles to it fail from then on.
    ///
    /// # Errors
    ///
    /// [`Error::Locked`] while it is [claimed](VirtualSsd::claim), as by an open store,
    /// or while a store on it is followed.
    pub fn dealloc_virtual_ssd(&self, ssd: VirtualSsd) -> Result<(), Error> {
        self.check_writable()?;
        if !Arc::ptr_eq(&self.0, &ssd.device().0) {
            let name = ssd.name();
            return Err(Error::invalid(format!("virtual SSD {name:?} belongs to another device")));
        }
        let _changing = self.0.changing.lock();
        ssd.remove()?;
        self.0.ssds.lock().remove(ssd.name());
        Ok(())
    }

    /// The backend, if it is a `B`.
    pub(crate) fn backend<B: DeviceBackend>(&self) -> Option<&B> {
        let backend: &dyn Any = &*self.0.backend;
        backend.downcast_ref()
    }

    /// The process that opened it.
    #[inline]
    pub(crate) fn process(&self) -> Process {
        self.0.process
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        self.process().check()?;
        if self.is_read_only() { Err(Error::ReadOnly) } else { Ok(()) }
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Device")
            .field("read_only", &self.is_read_only())
            .field(
                "virtual_ssds",
                &Vec::from_iter(self.virtual_ssds().iter().map(VirtualSsd::name)),
            )
            .finish()
    }
}

//! The public calls that need a modelled drive.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use nand_model::Drive;

use super::stats::{FlashStats, Wear};
use super::tenant::Tenant;
use super::{Core, ModelledSsd};
use crate::wear_policy::WearPolicy;
use crate::{Device, Error, VirtualSsd};

/// How to open a modelled drive. See [`Device::modelled`].
#[derive(Clone, Debug)]
#[must_use]
pub struct DriveOptions {
    pub(super) drive: Drive,
    pub(super) shared_channels: u32,
    pub(super) wear_policy: WearPolicy,
    pub(super) migration_bytes_per_s: u64,
}

impl DriveOptions {
    /// Over how many channels die and soft-plane tenants are spread, unless they need more.
    /// The default is 2. Allocate channel-isolated tenants first if the drive is tight.
    pub fn shared_channels(mut self, channels: u32) -> Self {
        self.shared_channels = channels;
        self
    }

    /// When swaps start by themselves. With [`WearPolicy::None`], no data is moved unasked to
    /// level wear, even within a die.
    pub fn wear_policy(mut self, policy: WearPolicy) -> Self {
        self.wear_policy = policy;
        self
    }

    /// Caps the bytes that swaps copy each second, in both directions together. The default is
    /// 16 MiB.
    pub fn migration_bytes_per_s(mut self, bytes_per_s: u64) -> Self {
        self.migration_bytes_per_s = bytes_per_s;
        self
    }

    /// Opens a blank drive or recovers a used one. An interrupted swap resumes in the background.
    ///
    /// # Errors
    ///
    /// [`Error::NotAnImage`] or [`Error::NewerFormat`] if something else wrote the drive, and
    /// [`Error::Damaged`] if the list of its virtual SSDs is lost. The drive is then unchanged.
    pub fn open(&self) -> Result<Device, Error> {
        if self.migration_bytes_per_s == 0 {
            return Err(Error::invalid("migration_bytes_per_s must be at least 1"));
        }
        Core::open(self)
    }
}

impl Device {
    /// Opens a modelled drive with the default [`DriveOptions`].
    ///
    /// ```
    /// use flashblox::{Device, Drive, DriveConfig, Isolation, Medium, Runtime, VirtualSsdSpec};
    ///
    /// let read_ns = Runtime::simulate(|runtime| -> Result<u64, flashblox::Error> {
    ///     let drive = Drive::new(&runtime, Medium::memory(DriveConfig::default())?);
    ///     let device = Device::on_drive(drive)?;
    ///     let ssd = device.alloc_virtual_ssd("logs", VirtualSsdSpec::new(Isolation::Channel))?;
    ///     let block = ssd.alloc_block(7)?;
    ///     ssd.write_data(&block, &vec![1; 1 << 20])?;
    ///     ssd.sync(&[&block])?;
    ///
    ///     let start_ns = runtime.now_ns();
    ///     ssd.read_data(&block, 0, &mut [0; 4096])?;
    ///     Ok(runtime.now_ns() - start_ns)
    /// })??;
    /// assert_eq!(read_ns, 75_000 + 12_300); // sensing, then 4 KiB at 333 MB/s
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn on_drive(drive: Drive) -> Result<Self, Error> {
        Self::modelled(drive).open()
    }

    /// Starts to open a modelled drive. Only one device may use a drive at a time.
    pub fn modelled(drive: Drive) -> DriveOptions {
        DriveOptions {
            drive,
            shared_channels: 2,
            wear_policy: WearPolicy::default(),
            migration_bytes_per_s: 16 << 20,
        }
    }

    /// The drive's wear, or `None` unless it was opened by [`Device::modelled`].
    pub fn wear(&self) -> Option<Wear> {
        let core = self.core().ok()?;
        let (geometry, swapper) = (core.flash.drive.geometry(), &core.swapper);
        let dies = core.die_wear();
        let retired: u64 = (0..geometry.dies()).map(|die| core.flash.pool(die).retired).sum();
        Some(Wear {
            channels: dies.chunks(geometry.dies_per_channel as usize).map(<[_]>::to_vec).collect(),
            retired_blocks: retired * u64::from(geometry.planes_per_die),
            swaps: swapper.swaps.load(Ordering::Relaxed),
            swap_erases: swapper.erases.load(Ordering::Relaxed),
            is_swapping: swapper.is_busy(),
        })
    }

    /// Trades the contents of two channels while their tenants go on working, and returns when
    /// that is done. The busiest data goes to the least worn dies.
    ///
    /// # Errors
    ///
    /// [`Error::NoSpace`] if bad blocks have used up a die's spares. No data is lost.
    pub fn swap_channels(&self, first: u32, second: u32) -> Result<(), Error> {
        self.core()?.swap_channels(first, second)
    }

    /// Waits until no swap is under way.
    ///
    /// # Errors
    ///
    /// Whatever ended the last swap early. None starts by itself after such an error.
    pub fn wait_for_swaps(&self) -> Result<(), Error> {
        self.process().check()?;
        self.core().map_or(Ok(()), |core| core.swapper.await_idle())
    }

    fn core(&self) -> Result<&Arc<Core>, Error> {
        self.process().check()?;
        self.backend()
            .ok_or_else(|| Error::invalid("only FlashBlox on a drive has channels to swap"))
    }
}

impl VirtualSsd {
    /// Its use of flash, or `None` unless its device was opened by [`Device::modelled`].
    pub fn flash_stats(&self) -> Option<FlashStats> {
        self.on_flash().map(|tenant| *tenant.stats.lock())
    }

    /// The dies that it now occupies, numbered across the drive and sorted. A swap changes them.
    /// It is empty unless its device was opened by [`Device::modelled`].
    pub fn dies(&self) -> Vec<u32> {
        let Some(tenant) = self.on_flash() else { return Vec::new() };
        let mut dies: Vec<_> =
            tenant.dies.iter().map(|die| tenant.flash.physical_die(*die)).collect();
        dies.sort_unstable();
        dies.dedup();
        dies
    }

    fn on_flash(&self) -> Option<&Tenant> {
        self.device().process().check().ok()?;
        self.backend::<ModelledSsd>().map(|ssd| &*ssd.tenant)
    }
}

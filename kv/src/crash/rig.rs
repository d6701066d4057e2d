//! The simulated media, behind one set of calls.

use std::cell::Cell;

use flashblox::{Device, Isolation, Runtime, SimulatedFile, VirtualSsdSpec};
use nand_model::{Drive, DriveConfig, Faults, Medium};

use super::Outcome;
use crate::{Builder, Db, Error};

const SSD_NAME: &str = "crash-test";
const DIES: u32 = 2;
const PLANES: u32 = 2;
const PAGES_PER_BLOCK: u32 = 8;
const PAGES_PER_ERASE_BLOCK: u64 = (DIES * PLANES * PAGES_PER_BLOCK) as u64;
const SECTOR_BYTES: u32 = 512;

/// What goes wrong in a [`CrashTest`](super::CrashTest).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// A modelled drive without a capacitor loses power. Programs are torn and may ruin their
    /// paired pages, and erases are left half done.
    DrivePowerCut,
    /// A modelled drive loses power, and its capacitor completes the programs it has accepted.
    CapacitorPowerCut,
    /// The host of an image file loses power, and with it unsynced sectors in any order.
    HostPowerCut,
    /// The process dies, and the host keeps all that it wrote.
    ProcessKill,
    /// One write, sync or allocation of an image file fails. The program runs on if it likes;
    /// then the store is closed, and the host may lose power.
    HostError,
}

impl Fault {
    /// Every fault.
    pub const ALL: &[Self] = &[
        Self::DrivePowerCut,
        Self::CapacitorPowerCut,
        Self::HostPowerCut,
        Self::ProcessKill,
        Self::HostError,
    ];
}

#[derive(Clone, Copy)]
pub(super) struct Size {
    pub(super) block_bytes: u64,
    pub(super) capacity_bytes: u64,
}

/// A medium during one boot.
pub(super) struct Rig {
    runtime: Runtime,
    fault: Fault,
    size: Size,
    hardware: Hardware,
    strike_at: Cell<u64>,
}

enum Hardware {
    /// With the medium that it booted from.
    Drive(Drive, Box<Medium>),
    File(SimulatedFile),
}

impl Hardware {
    fn boot(runtime: &Runtime, medium: Medium, seed: u64) -> Self {
        let drive = Drive::new(runtime, medium.clone());
        drive.set_faults(Faults::new(seed).silent_tears(true));
        Self::Drive(drive, Box::new(medium))
    }
}

impl Rig {
    /// `seed` decides what the first crash destroys, and nothing before it.
    pub(super) fn new(
        runtime: &Runtime,
        fault: Fault,
        size: Size,
        seed: u64,
    ) -> Result<Self, Error> {
        let Size { block_bytes, capacity_bytes } = size;
        let unit_bytes = PAGES_PER_ERASE_BLOCK * u64::from(SECTOR_BYTES);
        if !(1..=1 << 30).contains(&block_bytes) || !block_bytes.is_multiple_of(unit_bytes) {
            return Err(Error::invalid(format!(
                "block_bytes must be a multiple of 16 KiB up to 1 GiB, not {block_bytes}"
            )));
        }
        let hardware = if matches!(fault, Fault::DrivePowerCut | Fault::CapacitorPowerCut) {
            let mut config = DriveConfig::default();
            (config.capacitor, config.pair_distance) = (fault == Fault::CapacitorPowerCut, 1);
            let geometry = &mut config.geometry;
            (geometry.channels, geometry.dies_per_channel) = (1, DIES);
            (geometry.planes_per_die, geometry.pages_per_block) = (PLANES, PAGES_PER_BLOCK);
            geometry.page_bytes = (block_bytes / PAGES_PER_ERASE_BLOCK) as u32;
            geometry.sector_bytes = SECTOR_BYTES;
            // The device keeps some for its catalog and its spares.
            let blocks = capacity_bytes.div_ceil(block_bytes);
            geometry.blocks_per_plane = u32::try_from(blocks + blocks / 64 + 3).unwrap_or(u32::MAX);
            let medium =
                Medium::memory(config).map_err(|error| Error::invalid(error.to_string()))?;
            Hardware::boot(runtime, medium, seed)
        } else {
            Hardware::File(SimulatedFile::new(0))
        };
        Ok(Self { runtime: runtime.clone(), fault, size, hardware, strike_at: u64::MAX.into() })
    }

    /// Opens the store, and makes whatever part of it is missing.
    pub(super) fn open(&self, store: &Builder) -> Result<Db, Error> {
        let device = match &self.hardware {
            Hardware::Drive(drive, _) => Device::on_drive(drive.clone()),
            Hardware::File(file) => Device::simulated_image(&self.runtime, file)
                .memory_map(store.memory_map)
                .block_bytes(self.size.block_bytes)
                .open(),
        }?;
        let spec = VirtualSsdSpec::new(Isolation::Channel).capacity_bytes(self.size.capacity_bytes);
        let found = device.find_virtual_ssd(SSD_NAME);
        store.clone().open_on(found.map_or_else(|| device.alloc_virtual_ssd(SSD_NAME, spec), Ok)?)
    }

    /// How many operations the medium has been given since it booted.
    pub(super) fn operations(&self) -> u64 {
        match &self.hardware {
            Hardware::Drive(drive, _) => drive.operations(),
            Hardware::File(file) => file.operations(),
        }
    }

    pub(super) fn strike_at(&self, operation: u64) {
        self.strike_at.set(operation);
        match &self.hardware {
            Hardware::Drive(drive, _) => drive.cut_power_at(operation),
            Hardware::File(file) if self.fault == Fault::HostError => file.fail_at(operation),
            Hardware::File(file) if self.fault == Fault::ProcessKill => {
                file.kill_process_at(operation)
            }
            Hardware::File(file) => file.cut_power_at(operation),
        }
    }

    /// Drops an error that the fault may have caused.
    pub(super) fn excuse(&self, outcome: Outcome) -> Outcome {
        if self.operations() > self.strike_at.get() { Ok(()) } else { outcome }
    }

    /// Completes the crash, and boots again.
    pub(super) fn reboot(&self, seed: u64) -> Self {
        self.with(match &self.hardware {
            Hardware::Drive(drive, _) => {
                drive.cut_power();
                Hardware::boot(&self.runtime, drive.take_medium(), seed)
            }
            Hardware::File(old) => {
                let file = old.fork(seed);
                // A task of the program may still have the old store, and must not sync it.
                old.cut_power();
                match self.fault {
                    Fault::ProcessKill => file.kill_process(),
                    Fault::HostError if seed.is_multiple_of(2) => file.kill_process(),
                    _ => file.reboot(),
                }
                Hardware::File(file)
            }
        })
    }

    /// A separate copy of a rig that has only just booted.
    pub(super) fn copy(&self) -> Self {
        self.with(match &self.hardware {
            Hardware::Drive(_, medium) => Hardware::boot(&self.runtime, (**medium).clone(), 0),
            Hardware::File(file) => Hardware::File(file.fork(0)),
        })
    }

    fn with(&self, hardware: Hardware) -> Self {
        Self { runtime: self.runtime.clone(), hardware, strike_at: u64::MAX.into(), ..*self }
    }
}

//! The back ends, each with erase blocks of 16 KiB, and what the cases share.

use std::path::PathBuf;

use flashblox::{
    Block, Device, Drive, DriveConfig, Error, Isolation, Medium, Runtime, SimulatedFile,
    VirtualSsd, VirtualSsdSpec,
};

pub(crate) const BLOCK_BYTES: u64 = 16 << 10;

type Case = fn(&mut Backend);

pub(crate) enum Backend {
    File {
        path: PathBuf,
        mapped: bool,
    },
    Simulated {
        runtime: Runtime,
        file: SimulatedFile,
        mapped: bool,
    },
    Drive(Drive),
    #[cfg(feature = "conventional")]
    Conventional(nand_model::firmware::FirmwareDrive),
}

impl Backend {
    /// Any earlier device must have been dropped.
    pub(crate) fn open(&mut self) -> Device {
        match self {
            Self::File { path, mapped } => {
                Device::image(path).memory_map(*mapped).block_bytes(BLOCK_BYTES).open()
            }
            Self::Simulated { runtime, file, mapped } => {
                file.reboot();
                let options = Device::simulated_image(runtime, file).memory_map(*mapped);
                options.block_bytes(BLOCK_BYTES).open()
            }
            Self::Drive(drive) => {
                *drive = Drive::new(drive.runtime(), drive.take_medium());
                Device::on_drive(drive.clone())
            }
            #[cfg(feature = "conventional")]
            Self::Conventional(drive) => Ok(Device::conventional(drive.clone())),
        }
        .unwrap()
    }

    /// The next `open` sees nothing that the open device does from now on, such as its close.
    pub(crate) fn crash(&mut self) {
        match self {
            // A copy of an open file is what killing the process would leave.
            Self::File { path, .. } => {
                let copy = path.with_added_extension("crashed");
                std::fs::copy(&path, &copy).unwrap();
                *path = copy;
            }
            Self::Simulated { file, .. } => file.cut_power(),
            Self::Drive(drive) => drive.cut_power(),
            #[cfg(feature = "conventional")]
            Self::Conventional(_) => panic!("a conventional device has no recovery"),
        }
    }

    /// The device has room for two virtual SSDs of this kind.
    pub(crate) fn spec(&self) -> VirtualSsdSpec {
        VirtualSsdSpec::new(match self {
            Self::File { .. } | Self::Simulated { .. } => Isolation::Unisolated,
            Self::Drive(_) => Isolation::Channel,
            #[cfg(feature = "conventional")]
            Self::Conventional(_) => Isolation::Conventional,
        })
    }

    /// Opens the device, and makes a virtual SSD named `a` on it.
    pub(crate) fn new_ssd(&mut self) -> VirtualSsd {
        self.open().alloc_virtual_ssd("a", self.spec()).unwrap()
    }
}

pub(crate) fn mapped_file(case: Case) {
    in_a_file(true, case);
}

pub(crate) fn plain_file(case: Case) {
    in_a_file(false, case);
}

fn in_a_file(mapped: bool, case: Case) {
    let folder = tempfile::tempdir().unwrap();
    case(&mut Backend::File { path: folder.path().join("test.blox"), mapped });
}

pub(crate) fn simulated_mapped_file(case: Case) {
    in_a_simulated_file(true, case);
}

pub(crate) fn simulated_plain_file(case: Case) {
    in_a_simulated_file(false, case);
}

fn in_a_simulated_file(mapped: bool, case: Case) {
    let file = SimulatedFile::new(1);
    Runtime::simulate(|runtime| case(&mut Backend::Simulated { runtime, file, mapped })).unwrap();
}

pub(crate) fn drive_with_capacitor(case: Case) {
    on_a_drive(true, case);
}

pub(crate) fn drive_without_capacitor(case: Case) {
    on_a_drive(false, case);
}

fn on_a_drive(capacitor: bool, case: Case) {
    Runtime::simulate(|runtime| case(&mut Backend::Drive(Drive::new(&runtime, flash(capacitor)))))
        .unwrap();
}

#[cfg(feature = "conventional")]
pub(crate) fn conventional_drive(case: Case) {
    use nand_model::firmware::{FirmwareDrive, FirmwareOptions};
    Runtime::simulate(|runtime| {
        let drive = FirmwareDrive::new(&runtime, flash(true), &FirmwareOptions::default());
        case(&mut Backend::Conventional(drive.unwrap()));
    })
    .unwrap();
}

/// Two channels of one die.
fn flash(capacitor: bool) -> Medium {
    let mut config = DriveConfig::default();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel, geometry.planes_per_die) = (2, 1, 2);
    (geometry.blocks_per_plane, geometry.pages_per_block, geometry.page_bytes) = (64, 16, 512);
    config.capacitor = capacitor;
    Medium::memory(config).unwrap()
}

/// Bytes that differ from tag to tag and from place to place, and are never zero.
pub(crate) fn pattern(tag: u64, len: u64) -> Vec<u8> {
    let byte = |at: u64| ((at ^ tag << 32).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 56) as u8 | 1;
    (0..len).map(byte).collect()
}

pub(crate) fn written_block(ssd: &VirtualSsd, tag: u64, len: u64) -> Block {
    let block = ssd.alloc_block(tag).unwrap();
    ssd.write_data(&block, &pattern(tag, len)).unwrap();
    block
}

pub(crate) fn contents(ssd: &VirtualSsd, block: &Block) -> Vec<u8> {
    let mut bytes = vec![0xAA; block.written_bytes() as usize];
    ssd.read_data(block, 0, &mut bytes).unwrap();
    bytes
}

#[track_caller]
pub(crate) fn assert_holds(ssd: &VirtualSsd, block: &Block, len: u64) {
    assert!(contents(ssd, block) == pattern(block.tag(), len), "{block:?} is not as written");
}

#[track_caller]
pub(crate) fn assert_invalid(outcome: Result<(), Error>, cause: &str) {
    let names_cause = |error: &Error| error.to_string().contains(cause);
    assert!(
        matches!(&outcome, Err(error @ Error::Invalid { .. }) if names_cause(error)),
        "{outcome:?} does not say {cause:?}"
    );
}

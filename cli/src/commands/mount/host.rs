//! The device that holds a mount's virtual SSDs: an image file, or a modelled drive in a file.

use std::path::PathBuf;

use flashblox_kv::Error;
use flashblox_kv::flashblox::{
    Device, Drive, DriveConfig, Isolation, Medium, Runtime, VirtualSsd, VirtualSsdSpec,
};
use rustix::fs::Mode;
use rustix::process::umask;

use super::tenants::Tenant;
use crate::arguments::parse_setting;
use crate::failure::{Failure, Outcome};
use crate::store::MappingArg;
use crate::terminal;

/// What a store needs at least.
const MIN_BLOCKS: u64 = 10;

#[derive(clap::Args)]
pub(super) struct HostArgs {
    /// The store's file, made if it is absent
    #[arg(value_name = "DB", value_hint = clap::ValueHint::FilePath)]
    pub(super) path: PathBuf,

    /// Refuse every change, and leave the file as it is
    #[arg(long, conflicts_with = "drive")]
    pub(super) read_only: bool,

    #[command(flatten)]
    mapping: MappingArg,

    /// Run at the pace of this modelled drive, whose flash DB then holds: flashblox, ttflash, upi, dfc or tlc
    #[arg(long, value_name = "PRESET", conflicts_with = "no_mmap")]
    drive: Option<String>,

    /// Override a field of the drive, such as channels=8; may be repeated
    #[arg(long, value_name = "FIELD=VALUE", value_parser = parse_setting, requires = "drive")]
    set: Vec<(String, String)>,

    /// How new virtual SSDs share the drive: channel, die, soft-plane or unisolated [default: channel]
    #[arg(long, value_name = "LEVEL", requires = "drive")]
    isolation: Option<Isolation>,
}

pub(super) struct Host {
    device: Device,
    /// The names of the virtual SSDs that it had when it was opened.
    found: Vec<String>,
    drive: Option<Drive>,
    isolation: Option<Isolation>,
}

impl Host {
    pub(super) fn open(args: &HostArgs) -> Outcome<Self> {
        // Whoever can read a new file can read every file in it, whatever their modes.
        umask(Mode::RWXG | Mode::RWXO);
        let Some(preset) = &args.drive else {
            let image = Device::image(&args.path).memory_map(args.mapping.memory_map());
            let device = image.read_only(args.read_only).create(!args.read_only).open();
            let device = device.map_err(Error::from)?;
            return Ok(Self::new(device, None, None));
        };
        if args.isolation == Some(Isolation::Conventional) {
            let advice = "give a trace from --record-trace to `blox replay`";
            return Err(Failure::usage(format_args!("a mount cannot be conventional; {advice}")));
        }
        let mut config = DriveConfig::preset(preset).map_err(Failure::usage)?;
        for (field, value) in &args.set {
            config.set(field, value).map_err(Failure::usage)?;
        }
        config.validate().map_err(Failure::usage)?;
        let medium = match args.path.exists() {
            true => Medium::open_image(&args.path)?,
            false => Medium::create_image(&args.path, config.clone())?,
        };
        let mut fields = medium.config().fields().into_iter().zip(config.fields());
        if let Some(((field, stored), (_, asked))) = fields.find(|(stored, asked)| stored != asked)
        {
            let path = args.path.display();
            return Err(Failure::new(format_args!(
                "{path} holds a drive with {field} = {stored}, not {asked}; give the same --drive \
                 and --set as when it was made"
            )));
        }
        terminal::note(
            "the drive is saved when it is unmounted; a kill loses all since this mount",
        );
        let drive = Drive::new(&Runtime::paced(), medium);
        let device = Device::on_drive(drive.clone())?;
        Ok(Self::new(device, Some(drive), args.isolation))
    }

    fn new(device: Device, drive: Option<Drive>, isolation: Option<Isolation>) -> Self {
        let found = device.virtual_ssds().iter().map(|ssd| ssd.name().to_owned()).collect();
        Self { device, found, drive, isolation }
    }

    /// The tenant's virtual SSD, made if it is absent.
    pub(super) fn virtual_ssd(&self, tenant: &Tenant) -> Outcome<VirtualSsd> {
        let Some(ssd) = self.device.find_virtual_ssd(&tenant.name) else {
            return self.make(tenant);
        };
        let (name, block_bytes) = (&tenant.name, ssd.block_size());
        let quota_bytes = ssd.capacity_blocks().checked_mul(block_bytes);
        let is_near = |asked: u64| quota_bytes.is_some_and(|it| it.abs_diff(asked) < block_bytes);
        let kept = match (tenant.quota_bytes, quota_bytes) {
            _ if self.isolation.is_some_and(|asked| asked != ssd.isolation()) => {
                format!("the isolation level {}", ssd.isolation())
            }
            (Some(asked), Some(bytes)) if !is_near(asked) => {
                format!("a quota of {} MiB", bytes >> 20)
            }
            (Some(_), None) => "no quota".into(),
            _ => return Ok(ssd),
        };
        Err(Failure::new(format_args!("{name:?} was made with {kept}, which cannot be changed")))
    }

    fn make(&self, tenant: &Tenant) -> Outcome<VirtualSsd> {
        let name = &tenant.name;
        if self.device.is_read_only() {
            return Err(Failure::new(format_args!(
                "there is no store {name:?}, only {:?}",
                self.found
            )));
        }
        let usual = if self.drive.is_some() { Isolation::Channel } else { Isolation::Unisolated };
        let spec = VirtualSsdSpec::new(self.isolation.unwrap_or(usual));
        let spec = tenant.quota_bytes.into_iter().fold(spec, VirtualSsdSpec::capacity_bytes);
        let ssd = self.device.alloc_virtual_ssd(name, spec)?;
        if ssd.capacity_blocks() < MIN_BLOCKS {
            // Left in place, it would keep its name from being used with a larger quota.
            let least_mib = (MIN_BLOCKS * ssd.block_size()).div_ceil(1 << 20);
            self.device.dealloc_virtual_ssd(ssd)?;
            return Err(Failure::usage(format_args!(
                "{name:?} needs {MIN_BLOCKS} erase blocks, so --capacity-mib must be {least_mib} or more"
            )));
        }
        if !self.found.is_empty() {
            terminal::note(format_args!(
                "made {name:?}, empty; the file also has {:?}",
                self.found
            ));
        }
        Ok(ssd)
    }

    pub(super) fn close(self) -> Outcome {
        drop(self.device);
        Ok(self.drive.map_or(Ok(()), |drive| drive.take_medium().save())?)
    }
}

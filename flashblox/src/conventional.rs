//! The conventional level: the same calls on a page-mapped FTL, as the baseline to compare with.
//!
//! An erase block is only a range of addresses here, like a file on an ordinary SSD. Freeing it
//! trims the range. The firmware decides where pages go, so tenants come to share flash blocks.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

use flashblox_image::LifeCycle;
use nand_model::firmware::{FirmwareDrive, TenantId, TenantSpec};
use parking_lot::Mutex;

use crate::backend::{BlockBackend, DeviceBackend, SsdBackend};
use crate::{Block, Device, Error, Isolation, VirtualSsd, VirtualSsdSpec};

impl Device {
    /// A device whose virtual SSDs are all [`Isolation::Conventional`].
    ///
    /// A throughput level counts dies. Erase blocks are as large as at the die level, so that a
    /// store behaves alike on both. The device lasts as long as its handles: it has no recovery.
    ///
    /// ```
    /// use flashblox::{Device, Isolation, Runtime, VirtualSsdSpec};
    /// use nand_model::firmware::{FirmwareDrive, FirmwareOptions};
    /// use nand_model::{DriveConfig, Medium};
    ///
    /// let medium = Medium::memory(DriveConfig::default())?;
    /// let drive = FirmwareDrive::new(&Runtime::paced(), medium, &FirmwareOptions::default())?;
    /// let spec = VirtualSsdSpec::new(Isolation::Conventional).throughput_level(4);
    /// let ssd = Device::conventional(drive).alloc_virtual_ssd("baseline", spec)?;
    /// assert_eq!(ssd.block_size(), 64 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn conventional(drive: FirmwareDrive) -> Self {
        Self::new(drive.runtime().clone(), false, Conventional { drive }, Vec::new())
    }
}

impl VirtualSsd {
    /// On a [conventional](Device::conventional) device, its tenant in the firmware.
    pub fn firmware_tenant(&self) -> Option<TenantId> {
        self.backend::<Namespace>().map(|namespace| namespace.tenant)
    }
}

struct Conventional {
    drive: FirmwareDrive,
}

impl DeviceBackend for Conventional {
    fn alloc_virtual_ssd(
        &self,
        _name: &str,
        spec: &VirtualSsdSpec,
    ) -> Result<Box<dyn SsdBackend>, Error> {
        if spec.isolation != Isolation::Conventional {
            let level = spec.isolation;
            return Err(Error::invalid(format!("a conventional drive has no {level} isolation")));
        }
        if spec.tiny_tail {
            let reason = "a conventional drive has no tiny_tail; give it the gc mode ttflash";
            return Err(Error::invalid(reason));
        }
        let geometry = self.drive.geometry();
        let dies = spec.throughput_level.min(geometry.dies());
        let lanes = dies * spec.lane_factor(dies, Isolation::SOFT_PLANES_PER_DIE);
        let flash_blocks = u64::from(lanes) * u64::from(geometry.planes_per_die);
        let block_bytes = flash_blocks * geometry.block_bytes();
        let quota_blocks = spec.capacity_bytes.map(|bytes| bytes.div_ceil(block_bytes));
        let mut request = TenantSpec::new().dies(spec.throughput_level);
        if let Some(blocks) = quota_blocks {
            request = request.capacity_bytes(blocks.saturating_mul(block_bytes));
        }
        let tenant = self.drive.add_tenant(request)?;
        self.drive.age(|_, _| {})?;
        let share_blocks = self.drive.capacity_bytes(tenant)? / block_bytes;
        let blocks = quota_blocks.unwrap_or(share_blocks);
        Ok(Box::new(Namespace {
            drive: self.drive.clone(),
            tenant,
            block_bytes,
            page_bytes: geometry.page_bytes.into(),
            blocks,
            free: Mutex::new((0..blocks).map(|block| (block * block_bytes, false)).collect()),
            next_generation: AtomicU64::new(u64::from(tenant.owner()) << 48),
        }))
    }

    fn close(&self) {}
}

struct Namespace {
    drive: FirmwareDrive,
    tenant: TenantId,
    block_bytes: u64,
    page_bytes: u64,
    blocks: u64,
    /// Each free block's address, and whether it is trimmed. Ageing leaves data in the others.
    free: Mutex<VecDeque<(u64, bool)>>,
    next_generation: AtomicU64,
}

impl SsdBackend for Namespace {
    fn block_size(&self) -> u64 {
        self.block_bytes
    }

    fn page_size(&self) -> u64 {
        self.page_bytes
    }

    fn capacity_blocks(&self) -> u64 {
        self.blocks
    }

    fn owner(&self) -> Option<u32> {
        Some(self.tenant.owner())
    }

    fn alloc_block(&self, tag: u64) -> Result<Block, Error> {
        self.alloc_block_with_hint(tag, 0)
    }

    fn alloc_block_with_hint(&self, tag: u64, hint: u8) -> Result<Block, Error> {
        let free = self.free.lock().pop_front();
        let (start, is_trimmed) = free.ok_or_else(|| Error::no_space("no block is free"))?;
        if !is_trimmed {
            self.drive.trim(self.tenant, start, self.block_bytes)?;
        }
        let generation = self.next_generation.fetch_add(1, Ordering::Relaxed) + 1;
        let range = AddressRange { drive: self.drive.clone(), tenant: self.tenant, start, hint };
        Ok(Block::on_drive(tag, generation, LifeCycle::empty(self.block_bytes), range))
    }

    fn reserve_blocks(&self, _blocks: u64) -> Result<(), Error> {
        Ok(())
    }

    /// A write is durable once it returns, because the buffer has capacitors.
    fn sync(&self, _blocks: &[&Block]) -> Result<(), Error> {
        Ok(())
    }

    fn free_block(&self, block: &Block) -> Result<(), Error> {
        let start = block.backend::<AddressRange>()?.start;
        self.drive.trim(self.tenant, start, self.block_bytes)?;
        self.free.lock().push_front((start, true));
        Ok(())
    }

    fn dealloc(&self, _blocks: &[Block]) -> Result<(), Error> {
        self.drive.drain(self.tenant, &mut Vec::new())?;
        Ok(self.drive.remove_tenant(self.tenant)?)
    }
}

struct AddressRange {
    drive: FirmwareDrive,
    tenant: TenantId,
    start: u64,
    hint: u8,
}

impl BlockBackend for AddressRange {
    fn write(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.drive.write_with_hint(self.tenant, self.start + offset, data, self.hint)?)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        Ok(self.drive.read(self.tenant, self.start + offset, buffer)?)
    }
}

#[cfg(test)]
mod tests {
    use nand_model::firmware::FirmwareOptions;
    use nand_model::{DriveConfig, Medium, Runtime, WaitCause};

    use super::*;

    /// Two dies of 32 blocks of 32 KiB.
    fn with_device(aged: bool, test: impl FnOnce(Device, FirmwareDrive) + Send + 'static) {
        let mut config = DriveConfig::preset("ttflash").unwrap();
        let geometry = &mut config.geometry;
        (geometry.channels, geometry.dies_per_channel) = (2, 1);
        (geometry.blocks_per_plane, geometry.pages_per_block) = (32, 8);
        let mut options = FirmwareOptions::default();
        options.aged = aged;
        Runtime::simulate(move |runtime| {
            let medium = Medium::memory(config).unwrap();
            let drive = FirmwareDrive::new(&runtime, medium, &options).unwrap();
            test(Device::conventional(drive.clone()), drive);
        })
        .unwrap();
    }

    fn one_die() -> VirtualSsdSpec {
        VirtualSsdSpec::new(Isolation::Conventional)
    }

    #[test]
    fn a_slow_writer_keeps_its_bytes_while_gc_parts_them_from_a_fast_one() {
        with_device(true, |device, drive| {
            let [slow, fast] =
                ["slow", "fast"].map(|n| device.alloc_virtual_ssd(n, one_die()).unwrap());
            assert_eq!((slow.block_size(), slow.capacity_blocks()), (32 << 10, 28));
            let mut kept = Vec::new();
            for round in 0..slow.capacity_blocks() {
                let block = slow.alloc_block(round).unwrap();
                for piece in 0..32 {
                    slow.write_data(&block, &[round as u8 ^ piece; 1000]).unwrap();
                    let passing = fast.alloc_block(0).unwrap();
                    fast.write_data(&passing, &[0xff; 32 << 10]).unwrap();
                    fast.free_block(passing).unwrap();
                }
                kept.push(block);
            }
            assert!(matches!(slow.alloc_block(0), Err(Error::NoSpace { .. })));
            let before = device.runtime().waits();
            for block in kept {
                let mut bytes = vec![0; 32_000];
                slow.read_data(&block, 0, &mut bytes).unwrap();
                let piece_of = |index: usize| (index / 1000) as u8;
                assert!(
                    (0..).zip(bytes).all(|(at, byte)| byte == block.tag() as u8 ^ piece_of(at))
                );
            }
            assert!(
                device.runtime().waits().since(&before).get_ns(WaitCause::Flash) > 28 * 100_000
            );
            assert!(drive.tenant_stats(slow.firmware_tenant().unwrap()).unwrap().gc_copies > 0);
        });
    }

    #[test]
    fn what_it_cannot_give_is_refused_and_a_removed_ssd_makes_room() {
        with_device(false, |device, _| {
            let refusal = |spec| device.alloc_virtual_ssd("new", spec).unwrap_err();
            assert!(matches!(refusal(VirtualSsdSpec::new(Isolation::Die)), Error::Invalid { .. }));
            assert!(refusal(one_die().tiny_tail(true)).to_string().contains("ttflash"));
            assert!(refusal(one_die().throughput_level(3)).to_string().contains("1 to 2"));
            assert!(matches!(refusal(one_die().capacity_bytes(u64::MAX)), Error::NoSpace { .. }));
            let whole = device.alloc_virtual_ssd("whole", one_die().throughput_level(2)).unwrap();
            assert!(matches!(refusal(one_die()), Error::NoSpace { .. }));
            device.dealloc_virtual_ssd(whole).unwrap();
            let small = device.alloc_virtual_ssd("new", one_die().capacity_bytes(40_000)).unwrap();
            assert_eq!(small.capacity_blocks(), 2);
        });
    }
}

//! Writes items to a virtual SSD with the checksums that `docs/format.md` asks for.

use std::collections::BTreeMap;

use flashblox_kv::flashblox::{
    Block, Device, Isolation, Runtime, SimulatedFile, VirtualSsd, VirtualSsdSpec,
};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::items::{BLOCK_BYTES, Item, LOG};

const MAX_BLOCKS: usize = 32;

pub fn empty_ssd(runtime: &Runtime) -> VirtualSsd {
    let image = Device::simulated_image(runtime, &SimulatedFile::new(0)).block_bytes(BLOCK_BYTES);
    let spec = VirtualSsdSpec::new(Isolation::Unisolated);
    image.open().unwrap().alloc_virtual_ssd("store", spec).unwrap()
}

pub fn salt(generation: u64, address: u64) -> u64 {
    xxh3_64([generation.to_le_bytes(), address.to_le_bytes()].as_flattened())
}

pub fn header_check(header: &[u8], generation: u64, address: u64) -> [u8; 4] {
    (xxh3_64_with_seed(header, salt(generation, address)) as u32).to_le_bytes()
}

pub struct Medium {
    ssd: VirtualSsd,
    version: u8,
    /// By stream and serial number.
    blocks: BTreeMap<(u8, u64), (Block, Vec<u8>)>,
    stream: u8,
    address: u64,
}

impl Medium {
    pub fn new(runtime: &Runtime, version: u8) -> Medium {
        Medium { ssd: empty_ssd(runtime), version, blocks: BTreeMap::new(), stream: 0, address: 0 }
    }

    pub fn put(&mut self, item: &Item) {
        match item {
            Item::Seek { stream, address } => (self.stream, self.address) = (*stream, *address),
            Item::Raw(bytes) => self.write(bytes),
            Item::Record { numbers, body, tail } => {
                let mut body = body.clone();
                if self.stream == LOG {
                    fix_pointers(&mut body, tail);
                }
                let fields = [body.len() as u32, tail.len() as u32, crc32fast::hash(&body)];
                let fields = fields.map(u32::to_le_bytes);
                let header = [&[0xd5], &numbers[..], fields.as_flattened()].concat();
                let check = header_check(&header, self.generation(0), self.address);
                self.write(&[&header[..], &check, &body, tail].concat());
            }
            Item::Section { blocks_back, bytes } => {
                let salt = salt(self.generation(*blocks_back), self.address) as u32;
                self.write(bytes);
                self.write(&(crc32fast::hash(bytes) ^ salt).to_le_bytes());
            }
        }
    }

    pub fn finish(self) -> VirtualSsd {
        for (block, bytes) in self.blocks.values() {
            self.ssd.write_data(block, bytes).unwrap();
        }
        self.ssd
    }

    fn generation(&mut self, blocks_back: u8) -> u64 {
        let serial = (self.address / BLOCK_BYTES).saturating_sub(blocks_back.into());
        self.block(serial).map_or(0, |(block, _)| block.generation())
    }

    fn block(&mut self, serial: u64) -> Option<&mut (Block, Vec<u8>)> {
        let name = (self.stream, serial % (1 << 40));
        if !self.blocks.contains_key(&name) && self.blocks.len() < MAX_BLOCKS {
            let tag = u64::from_be_bytes([0xb7, self.version, name.0, 0, 0, 0, 0, 0]) | name.1;
            self.blocks.insert(name, (self.ssd.alloc_block(tag).unwrap(), Vec::new()));
        }
        self.blocks.get_mut(&name)
    }

    fn write(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let offset = (self.address % BLOCK_BYTES) as usize;
            let (now, later) = bytes.split_at(bytes.len().min(BLOCK_BYTES as usize - offset));
            if let Some((_, content)) = self.block(self.address / BLOCK_BYTES) {
                content.resize(content.len().max(offset + now.len()), 0);
                content[offset..][..now.len()].copy_from_slice(now);
            }
            (self.address, bytes) = (self.address + now.len() as u64, later);
        }
    }
}

/// Makes each pointer's checksum that of the bytes it points to, as far as the body can be read.
fn fix_pointers(body: &mut [u8], tail: &[u8]) -> Option<()> {
    let mut at = 0;
    loop {
        skip_sized(body, &mut at)?;
        let flags = *body.get(at)?;
        at += 1;
        if flags & 4 != 0 {
            varint(body, &mut at)?;
        }
        match flags & 3 {
            0 => {}
            2 => {
                let (start, length) = (varint(body, &mut at)?, varint(body, &mut at)?);
                let checksum = crc32fast::hash(tail.get(start..)?.get(..length)?);
                *body.get_mut(at..)?.first_chunk_mut()? = checksum.to_le_bytes();
                at += 4;
            }
            _ => skip_sized(body, &mut at)?,
        }
    }
}

fn skip_sized(bytes: &[u8], at: &mut usize) -> Option<()> {
    *at = varint(bytes, at)?.checked_add(*at)?;
    Some(())
}

fn varint(bytes: &[u8], at: &mut usize) -> Option<usize> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.get(*at)?;
        (*at, value) = (*at + 1, value | usize::from(byte & 0x7f) << shift);
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

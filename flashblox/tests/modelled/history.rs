//! A seeded run of calls on one virtual SSD, and what it was promised.

use std::collections::BTreeMap;

use flashblox::{Block, Error, VirtualSsd};
use rand::{Rng, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::support::pattern;

struct Written {
    block: Block,
    bytes: Vec<u8>,
    is_open: bool,
    /// `None` until even its existence is promised.
    synced_bytes: Option<usize>,
}

pub(crate) struct History {
    random: Xoshiro256PlusPlus,
    live: Vec<Written>,
}

/// Each block's tag and bytes, by generation.
pub(crate) type Shown = BTreeMap<u64, (u64, Vec<u8>)>;

/// Reads all of a virtual SSD.
pub(crate) fn shown(ssd: &VirtualSsd) -> Result<Shown, Error> {
    let read = |block: Block| {
        let mut bytes = vec![0xAA; block.written_bytes() as usize];
        ssd.read_data(&block, 0, &mut bytes)?;
        Ok((block.generation(), (block.tag(), bytes)))
    };
    ssd.list_blocks().into_iter().map(read).collect()
}

impl History {
    pub(crate) fn new(seed: u64) -> Self {
        Self { random: Xoshiro256PlusPlus::seed_from_u64(seed), live: Vec::new() }
    }

    /// Makes `steps` calls, and checks every read.
    pub(crate) fn extend(&mut self, ssd: &VirtualSsd, steps: u32) -> Result<(), Error> {
        (0..steps).try_for_each(|_| self.step(ssd))
    }

    /// Checks a virtual SSD after a boot. All that it shows is promised from then on.
    pub(crate) fn check_and_adopt(&mut self, ssd: &VirtualSsd) -> Result<(), Error> {
        let mut shown = shown(ssd)?;
        for Written { block, bytes, synced_bytes, .. } in &self.live {
            let Some(synced) = *synced_bytes else { continue };
            let (tag, found) = shown.get(&block.generation()).expect("a synced block is missing");
            assert_eq!(*tag, block.tag());
            assert!(found.starts_with(&bytes[..synced]), "{block:?} lost some of {synced} bytes");
        }
        let adopt = |block: Block| {
            let (_, bytes) = shown.remove(&block.generation()).unwrap();
            Written { block, synced_bytes: Some(bytes.len()), bytes, is_open: false }
        };
        self.live = ssd.list_blocks().into_iter().map(adopt).collect();
        Ok(())
    }

    fn step(&mut self, ssd: &VirtualSsd) -> Result<(), Error> {
        let random = &mut self.random;
        let open: Vec<_> = (0..self.live.len()).filter(|n| self.live[*n].is_open).collect();
        let choice = random.random_range(0..10);
        let is_full = self.live.len() as u64 >= ssd.capacity_blocks();
        if is_full && open.len() < 2 || choice == 0 && self.live.len() > 3 {
            let victim = self.live.remove(random.random_range(0..self.live.len()));
            return ssd.free_block(victim.block);
        }
        if open.len() < 2 {
            let block = ssd.alloc_block(random.random())?;
            self.live.push(Written { block, bytes: Vec::new(), is_open: true, synced_bytes: None });
            return Ok(());
        }
        if choice < 3 {
            let any = random.random_range(0..self.live.len());
            let Written { block, bytes, .. } = &self.live[any];
            let start = random.random_range(0..=bytes.len());
            let mut read = vec![0xAA; random.random_range(0..=(bytes.len() - start).min(1500))];
            ssd.read_data(block, start as u64, &mut read)?;
            assert!(bytes[start..].starts_with(&read), "wrong bytes at {start} of {block:?}");
            return Ok(());
        }
        let written = &mut self.live[open[random.random_range(0..open.len())]];
        let Written { block, bytes, .. } = written;
        if choice < 5 {
            let is_padded = random.random_bool(0.8);
            if is_padded {
                ssd.pad(block)?;
                bytes.resize(block.written_bytes() as usize, 0);
            }
            ssd.sync(&[block])?;
            written.synced_bytes =
                is_padded.then_some(bytes.len()).or(written.synced_bytes).or(Some(0));
        } else {
            let most = if choice < 7 { 300 } else { ssd.block_size() / 2 };
            let len = random.random_range(1..=most).min(ssd.block_size() - block.written_bytes());
            let addition = pattern(block.tag(), block.written_bytes(), len);
            ssd.write_data(block, &addition)?;
            bytes.extend(addition);
        }
        written.is_open = written.block.written_bytes() < ssd.block_size();
        Ok(())
    }
}

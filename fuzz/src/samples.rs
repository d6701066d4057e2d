//! Sound stores of both format versions, taken apart into items.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use flashblox_kv::flashblox::{Device, Runtime, VirtualSsd};
use flashblox_kv::{Compression, Db, KeyspaceOptions};

use crate::exercise;
use crate::items::{BLOCK_BYTES, Item, LOG, MANIFEST, Part};
use crate::medium::{Medium, empty_ssd, header_check, salt};

pub const VERSION_1: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/version-1.blox");

const SEED_BYTES: usize = 1500;
const MAX_SECTION_BYTES: usize = 8 << 10;

pub struct Sample {
    pub version: u8,
    /// Every other one is a `Seek`.
    pub items: Vec<Item>,
}

pub fn all() -> Vec<Sample> {
    let device = Device::image(VERSION_1).read_only(true).open().unwrap();
    let mut samples: Vec<_> = device.virtual_ssds().iter().map(Sample::of).collect();
    samples.extend(Runtime::simulate(|runtime| of_version_2(&runtime)).unwrap());
    // If a checksum were made wrongly here, no input would reach the decoders.
    for sample in &samples {
        let check = |runtime: Runtime| {
            let mut medium = Medium::new(&runtime, sample.version);
            sample.items.iter().for_each(|item| medium.put(item));
            assert!(
                exercise::builder().open_on(medium.finish()).unwrap().verify().unwrap().keys > 50
            );
        };
        Runtime::simulate(check).unwrap();
    }
    samples
}

/// One store with a log to replay and several edits, and the same after its close.
fn of_version_2(runtime: &Runtime) -> [Sample; 2] {
    let ssd = empty_ssd(runtime);
    let db = Db::builder().open_on(ssd.clone()).unwrap();
    let packed = db.keyspace_with("packed", KeyspaceOptions::new().compression(Compression::Lz4));
    let (packed, key) = (packed.unwrap(), exercise::key);
    for round in 0..4 {
        let mut batch = db.batch();
        for number in (0..120).step_by(1 + 7 * round as usize) {
            let value = vec![number as u8; if number % 16 == 0 { 300 } else { 5 }];
            batch.insert(if number % 5 == 0 { &packed } else { &db }, key(number), value);
        }
        batch.commit().unwrap();
        db.insert(key(round), [7; 280]).unwrap();
        db.remove(key(50 + round)).unwrap();
        db.remove_range(key(60 + 5 * round)..key(63 + 5 * round)).unwrap();
        let far_off = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 34);
        db.insert_with_expiry(key(100 + round), "later", far_off).unwrap();
        match round {
            0 => db.compact().unwrap(),
            3 => db.sync().unwrap(),
            _ => db.settle().unwrap(),
        }
    }
    let killed = Sample::of(&ssd);
    drop((packed, db));
    [killed, Sample::of(&ssd)]
}

/// Inputs that change nothing: short runs of the samples' own items.
pub fn seeds(samples: &[Sample], part: Part) -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (number, sample) in (0..).zip(samples) {
        let is_in_part = |pair: &&[Item]| matches!(pair[0], Item::Seek { stream, .. } if part.streams().contains(&stream));
        let mut seed = vec![number];
        for pair in sample.items.chunks(2).filter(is_in_part) {
            pair.iter().for_each(|item| item.encode(part, &mut seed));
            if seed.len() >= SEED_BYTES {
                seeds.push(std::mem::replace(&mut seed, vec![number]));
            }
        }
        seeds.push(seed);
    }
    // The upper half of the first byte chooses what is done with the store.
    let with_each_plan = |seed: Vec<u8>| {
        (0..exercise::PLANS).map(move |plan| [&[seed[0] | plan << 4], &seed[1..]].concat())
    };
    seeds.into_iter().flat_map(with_each_plan).collect()
}

/// Blocks of one stream that follow each other without a gap.
struct Stretch {
    stream: u8,
    address: u64,
    generations: Vec<u64>,
    bytes: Vec<u8>,
}

impl Sample {
    fn of(ssd: &VirtualSsd) -> Sample {
        let blocks: BTreeMap<_, _> =
            ssd.list_blocks().into_iter().map(|it| (it.tag(), it)).collect();
        let (mut stretches, mut version) = (Vec::<Stretch>::new(), 0);
        for (tag, block) in blocks {
            let (stream, address) = ((tag >> 40) as u8, tag % (1 << 40) * BLOCK_BYTES);
            version = (tag >> 48) as u8;
            let mut bytes = vec![0; block.written_bytes() as usize];
            ssd.read_data(&block, 0, &mut bytes).unwrap();
            match stretches.last_mut() {
                Some(last)
                    if (last.stream, last.address + last.bytes.len() as u64)
                        == (stream, address) =>
                {
                    last.generations.push(block.generation());
                    last.bytes.extend(bytes);
                }
                _ => stretches.push(Stretch {
                    stream,
                    address,
                    generations: vec![block.generation()],
                    bytes,
                }),
            }
        }
        Sample { version, items: stretches.iter().flat_map(Stretch::items).collect() }
    }
}

impl Stretch {
    fn items(&self) -> Vec<Item> {
        let seek =
            |at: usize| Item::Seek { stream: self.stream, address: self.address + at as u64 };
        let (mut items, mut raw_start, mut at) = (Vec::new(), 0, 0);
        loop {
            let found = match self.stream {
                MANIFEST | LOG => self.record_at(at),
                3..=6 | 8 => self.section_at(at),
                _ => None,
            };
            if found.is_some() || at == self.bytes.len() {
                // Padding is left out, but for the byte that keeps the block's length.
                let raw = &self.bytes[raw_start..at];
                let zeros = raw.iter().take_while(|byte| **byte == 0).count();
                let start = raw_start + zeros.min(raw.len().saturating_sub(1));
                items.extend(
                    [seek(start), Item::Raw(self.bytes[start..at].into())]
                        .into_iter()
                        .filter(|_| start < at),
                );
            }
            match found {
                Some((item, end)) => {
                    items.extend([seek(at), item]);
                    (raw_start, at) = (end, end);
                }
                None if at == self.bytes.len() => return items,
                None => at += 1,
            }
        }
    }

    fn record_at(&self, at: usize) -> Option<(Item, usize)> {
        let header: &[u8; 29] =
            self.bytes[at..].first_chunk().filter(|header| header[0] == 0xd5)?;
        let generation = self.generations[at / BLOCK_BYTES as usize];
        if header[25..] != header_check(&header[..25], generation, self.address + at as u64) {
            return None;
        }
        let length = |at: usize| u32::from_le_bytes(*header[at..].first_chunk().unwrap()) as usize;
        let end = at + header.len() + length(13) + length(17);
        let (body, tail) = self.bytes.get(at + header.len()..end)?.split_at(length(13));
        let numbers = *header[1..].first_chunk()?;
        Some((Item::Record { numbers, body: body.into(), tail: tail.into() }, end))
    }

    /// A section ends where the four bytes that follow are its checksum.
    fn section_at(&self, at: usize) -> Option<(Item, usize)> {
        let rest = &self.bytes[at..self.bytes.len().min(at + MAX_SECTION_BYTES)];
        rest.iter().take(64).find(|byte| **byte != 0)?;
        let generations = self.generations[..=at / BLOCK_BYTES as usize].iter().rev();
        let salts: Vec<_> =
            generations.map(|it| salt(*it, self.address + at as u64) as u32).collect();
        let mut hasher = crc32fast::Hasher::new();
        for (index, window) in rest.windows(5).enumerate() {
            hasher.update(&window[..1]);
            let salt = hasher.clone().finalize() ^ u32::from_le_bytes(*window.last_chunk()?);
            if let Some(blocks_back) = salts.iter().position(|other| *other == salt) {
                let item =
                    Item::Section { blocks_back: blocks_back as u8, bytes: rest[..=index].into() };
                return Some((item, at + index + window.len()));
            }
        }
        None
    }
}

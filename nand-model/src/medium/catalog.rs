//! The saved form of a medium: all of it but the page data that already lies in the file.
//!
//! Numbers are little-endian `u64`s where marked, and otherwise `u32`s. A list or a byte string
//! starts with its length.
//!
//! ```text
//! catalog = list(name: bytes, value: bytes)  list(key: u64, buffer: bytes)  list(block)
//! block   = die plane block programmed_pages erase_count health list(page)
//! page    = is_unreadable  oob: bytes  data: bytes  filed_len [generation: u64, offset, checksum]
//! ```

use std::sync::Arc;

use super::Medium;
use super::file::{DataInFile, Slots};
use crate::cells::{BlockCells, Health, PageCells, store};
use crate::{BlockAddress, DriveConfig, Geometry};

const HEALTHS: [Health; 3] = [Health::Good, Health::Doomed, Health::Bad];

/// The catalog, and the slots that it names.
pub(super) fn encode(medium: &Medium) -> (Vec<u8>, Slots) {
    let mut out = Writer::default();
    out.list(medium.config.fields(), |out, (name, value)| {
        out.bytes(name.as_bytes());
        out.bytes(value.as_bytes());
    });
    out.list(&medium.buffers, |out, (key, buffer)| {
        out.bytes.extend(key.to_le_bytes());
        out.bytes(buffer);
    });
    let blocks: Vec<_> = medium.chips.iter().flat_map(|chip| chip.used_blocks()).collect();
    out.list(blocks, |out, (address, cells)| {
        let BlockAddress { die, plane, block } = address;
        let health = cells.health as u32;
        for number in [die, plane, block, cells.programmed_pages, cells.erase_count, health] {
            out.number(number);
        }
        out.list(&cells.pages, Writer::page);
    });
    (out.bytes, out.slots)
}

/// `None` unless the bytes describe a possible medium whose data lies in `slots`.
pub(super) fn decode(bytes: &[u8], slots: &Slots) -> Option<Medium> {
    let mut input = Reader(bytes);
    let mut config = DriveConfig::default();
    for _ in 0..input.number()? {
        let (name, value) = (input.bytes()?, input.bytes()?);
        config.set(str::from_utf8(name).ok()?, str::from_utf8(value).ok()?).ok()?;
    }
    let geometry = config.geometry;
    let mut medium = Medium::memory(config).ok()?;
    for _ in 0..input.number()? {
        medium.buffers.insert(u64::from_le_bytes(input.array()?), input.bytes()?.to_vec());
    }
    for _ in 0..input.number()? {
        let block = BlockAddress::new(input.number()?, input.number()?, input.number()?);
        let (programmed_pages, erase_count) = (input.number()?, input.number()?);
        geometry.check_page(block.page(programmed_pages.saturating_sub(1))).ok()?;
        let health = *HEALTHS.get(input.number()? as usize)?;
        let count = input.number().filter(|count| *count <= programmed_pages)?;
        let pages = (0..count).map(|_| input.page(&geometry, slots)).collect::<Option<_>>()?;
        *medium.chips[block.die as usize].cells_mut(block) =
            BlockCells { programmed_pages, erase_count, health, pages };
    }
    input.0.is_empty().then_some(medium)
}

#[derive(Default)]
struct Writer {
    bytes: Vec<u8>,
    slots: Slots,
}

impl Writer {
    fn number(&mut self, number: u32) {
        self.bytes.extend(number.to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u32);
        self.bytes.extend(bytes);
    }

    fn list<T>(
        &mut self,
        items: impl IntoIterator<Item = T, IntoIter: ExactSizeIterator>,
        mut write: impl FnMut(&mut Self, T),
    ) {
        let items = items.into_iter();
        self.number(items.len() as u32);
        items.for_each(|item| write(self, item));
    }

    fn page(&mut self, page: &PageCells) {
        self.number(page.is_unreadable.into());
        self.bytes(page.oob.as_deref().unwrap_or_default());
        self.bytes(page.data.as_deref().unwrap_or_default());
        self.number(page.filed.as_ref().map_or(0, |filed| filed.len));
        if let Some(filed) = &page.filed {
            self.bytes.extend(filed.slot.generation().to_le_bytes());
            self.number(filed.offset);
            self.number(filed.checksum);
            self.slots.insert(filed.slot.generation(), Arc::clone(&filed.slot));
        }
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.number()? as usize;
        self.0.split_off(..len)
    }

    fn page(&mut self, geometry: &Geometry, slots: &Slots) -> Option<PageCells> {
        let is_unreadable = self.number()? != 0;
        let oob = store(self.bytes().filter(|oob| oob.len() <= geometry.oob_bytes as usize)?);
        let data = store(self.bytes().filter(|data| data.len() <= geometry.page_bytes as usize)?);
        let len = self.number().filter(|len| *len <= geometry.page_bytes)?;
        let mut filed = None;
        if len > 0 {
            let slot = Arc::clone(slots.get(&u64::from_le_bytes(self.array()?))?);
            let fits = |offset: &u32| u64::from(*offset) + u64::from(len) <= slot.written_bytes();
            let (offset, checksum) = (self.number().filter(fits)?, self.number()?);
            filed = Some(Box::new(DataInFile { slot, offset, len, checksum }));
        }
        Some(PageCells { data, filed, oob, is_unreadable })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::{Fault, PageWrite};

    fn sample() -> Vec<u8> {
        let mut medium = Medium::memory(DriveConfig::preset("upi").unwrap()).unwrap();
        let block = BlockAddress::new(1, 1, 70);
        let chip = &mut medium.chips[1];
        chip.age_block(block, 1, 9).unwrap();
        chip.program(&PageWrite::new(block.page(1), b"data").oob(b"oob")).unwrap();
        chip.inject(Fault::BadBlock(block)).unwrap();
        medium.buffers.insert(5, b"buffer".to_vec());
        encode(&medium).0
    }

    #[test]
    fn the_layout_is_fixed_and_round_trips() {
        let bytes = sample();
        let words = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|w| w.to_le_bytes()));
        let tail = [
            &words(&[1, 5, 0, 6])[..],
            b"buffer",
            &words(&[1, 1, 1, 70, 2, 9, 1, 2, 0, 0, 0, 0, 0, 3]),
            b"oob",
            &words(&[4]),
            b"data",
            &words(&[0]),
        ];
        assert!(bytes.ends_with(&tail.concat()));
        assert_eq!(encode(&decode(&bytes, &Slots::new()).unwrap()).0, bytes);
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Config::default() })]

        #[test]
        fn mutated_bytes_give_a_valid_medium_or_none(at: Index, byte: u8, cut: Index, is_late: bool) {
            let mut bytes = sample();
            prop_assert!(decode(&bytes[..cut.index(bytes.len())], &Slots::new()).is_none());
            let at = bytes.len() - 1 - at.index(if is_late { 100 } else { bytes.len() });
            bytes[at] = byte;
            if let Some(medium) = decode(&bytes, &Slots::new()) {
                prop_assert!(decode(&encode(&medium).0, &Slots::new()).is_some());
            }
        }
    }
}

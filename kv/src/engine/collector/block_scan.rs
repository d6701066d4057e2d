//! Reads blocks of the value log, and finds the keys that their values were written under.

use std::collections::BTreeMap;
use std::ops::Range;

use flashblox::Block;

use crate::codec::Decoder;
use crate::commit::{Operation, Operations};
use crate::error::Result;
use crate::storage::{BlockName, Extent, HEADER_BYTES, Header, Space, Stream, frame};

/// More than a frame takes, or the header and body of a record with one value.
const MAX_HEAD_BYTES: usize = 66 << 10;

/// A window is at least this long, so that a search gets on.
pub(super) const MIN_WINDOW_BYTES: u64 = 4 * MAX_HEAD_BYTES as u64;

/// Stretches of blocks, held in memory while they are cleaned.
#[derive(Default)]
pub(super) struct Windows {
    bytes: Vec<u8>,
    by_block: BTreeMap<BlockName, Window>,
}

struct Window {
    /// In its stream.
    address: u64,
    generation: u64,
    place: Range<usize>,
    reaches_block_end: bool,
}

impl Windows {
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.by_block.clear();
    }

    /// Reads up to `most_bytes` of a block, from `offset` on.
    pub(super) fn read(
        &mut self,
        space: &Space,
        (name, block): (BlockName, &Block),
        offset: u64,
        most_bytes: u64,
    ) -> Result<()> {
        let left_bytes = block.written_bytes().saturating_sub(offset);
        let (address, start) = (name.serial() * space.block_bytes + offset, self.bytes.len());
        let extent = Extent { stream: name.stream(), address, bytes: left_bytes.min(most_bytes) };
        space.read_onto(extent, |_| Some(block), &mut self.bytes)?;
        let (place, reaches_block_end) = (start..self.bytes.len(), left_bytes <= most_bytes);
        self.by_block.insert(
            name,
            Window { address, generation: block.generation(), place, reaches_block_end },
        );
        Ok(())
    }

    /// The bytes of `extent`, if one window has them all.
    #[inline]
    pub(super) fn get(&self, extent: Extent, block_bytes: u64) -> Option<&[u8]> {
        let window =
            self.by_block.get(&BlockName::new(extent.stream, extent.address / block_bytes))?;
        let start = extent.address.checked_sub(window.address)? as usize;
        self.bytes[window.place.clone()].get(start..start + extent.bytes as usize)
    }

    /// Calls `found` with every key in the windows. Gives the block that has more beyond its
    /// window, if one has, and the address at which to go on.
    pub(super) fn find_keys<'a>(
        &'a self,
        mut found: impl FnMut(&'a [u8]),
    ) -> Option<(BlockName, u64)> {
        let mut unfinished = None;
        for (name, window) in &self.by_block {
            let (bytes, mut at) = (&self.bytes[window.place.clone()], 0);
            let cut_bytes = if window.reaches_block_end { 0 } else { MAX_HEAD_BYTES };
            while at + cut_bytes < bytes.len() {
                let place = (window.generation, window.address + at as u64);
                let passed_bytes = pass_frame(&bytes[at..], &mut found)
                    .or_else(|| pass_record(&bytes[at..], place, &mut found));
                // Padding, and what a crash left, are passed a byte at a time.
                at += passed_bytes.unwrap_or(1);
            }
            if !window.reaches_block_end {
                unfinished = Some((*name, window.address + at as u64));
            }
        }
        unfinished
    }
}

fn pass_frame<'a>(bytes: &'a [u8], found: &mut impl FnMut(&'a [u8])) -> Option<usize> {
    let mut decoder = Decoder(bytes);
    let (key, value_bytes) = frame::decode(&mut decoder)?;
    found(key);
    Some(bytes.len() - decoder.0.len() + value_bytes as usize)
}

/// Passes a record's header and body, and its large values too unless they have frames.
fn pass_record<'a>(
    bytes: &'a [u8],
    (generation, address): (u64, u64),
    found: &mut impl FnMut(&'a [u8]),
) -> Option<usize> {
    let header = Header::decode(bytes, generation, address)?;
    let tail_start = HEADER_BYTES + header.body_bytes as usize;
    let body = bytes.get(HEADER_BYTES..tail_start).filter(|_| header.tail_bytes > 0);
    let tail = Extent { stream: Stream::LOG, address: 0, bytes: header.tail_bytes.into() };
    let operations = Operations::new(body.unwrap_or_default(), tail).flatten();
    let mut pointers = operations.filter_map(|operation| match operation {
        Operation::Put { key, value } => Some((key, value.pointer()?)),
        Operation::RemoveSpan { .. } => None,
    });
    let Some((first, _)) = pointers.next().filter(|(_, it)| it.extent.address == 0) else {
        return Some(tail_start);
    };
    found(first);
    pointers.for_each(|(key, _)| found(key));
    Some(tail_start + header.tail_bytes as usize)
}

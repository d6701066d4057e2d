//! Appends to the end of a stream.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{BlockName, BlockSet, Extent, Held, Space, Stream};
use crate::error::{Error, Result};

pub(crate) struct StreamWriter {
    stream: Stream,
    block_bytes: u64,
    /// The block being written, then those taken for what comes next.
    open: VecDeque<Arc<Held>>,
    next_serial: u64,
    /// See `Space::last_blocks`. The log checks for far more room than that before it asks for a block.
    pub(crate) takes_last_blocks: bool,
}

impl StreamWriter {
    /// Starts on a new block, after every one that was `found` and after `address`.
    pub(crate) fn new(space: &Space, stream: Stream, found: &BlockSet, address: u64) -> Self {
        let names = BlockName::new(stream, 0)..=BlockName::new(stream, u64::MAX);
        let after_found = found.range(names).next_back().map_or(0, |(name, _)| name.serial() + 1);
        let next_serial = after_found.max(address.div_ceil(space.block_bytes));
        StreamWriter {
            stream,
            block_bytes: space.block_bytes,
            open: VecDeque::new(),
            next_serial,
            takes_last_blocks: matches!(stream, Stream::MANIFEST | Stream::LOG),
        }
    }

    /// Skips a serial number. A crash may have taken that block from under a record, which new
    /// bytes in its place could otherwise complete.
    pub(crate) fn after_a_gap(self) -> Self {
        StreamWriter { next_serial: self.next_serial + 1, ..self }
    }

    /// Where the next byte goes.
    #[inline]
    pub(crate) fn address(&self) -> u64 {
        let serial = self.next_serial - self.open.len() as u64;
        serial * self.block_bytes + self.open.front().map_or(0, |held| held.block.written_bytes())
    }

    /// How many more blocks it takes to append `bytes`.
    #[inline]
    pub(crate) fn blocks_short(&self, bytes: u64) -> u64 {
        match (self.address() + bytes).saturating_sub(self.next_serial * self.block_bytes) {
            0 => 0,
            short_bytes => short_bytes.div_ceil(self.block_bytes),
        }
    }

    #[inline]
    pub(crate) fn open_blocks(&self) -> &VecDeque<Arc<Held>> {
        &self.open
    }

    /// Takes the blocks for the next `bytes`, so that space cannot run out halfway through them.
    pub(crate) fn make_room(&mut self, space: &Space, bytes: u64) -> Result<Extent> {
        let (open_before, serial_before) = (self.open.len(), self.next_serial);
        for _ in 0..self.blocks_short(bytes) {
            match space
                .allocate(BlockName::new(self.stream, self.next_serial), self.takes_last_blocks)
            {
                Ok(held) => self.open.push_back(held),
                Err(error) => {
                    self.open.truncate(open_before);
                    // The names of the blocks just given up must not be used again.
                    if self.next_serial > serial_before {
                        self.close(space)?;
                    }
                    return Err(error);
                }
            }
            self.next_serial += 1;
        }
        Ok(Extent { stream: self.stream, address: self.address(), bytes })
    }

    /// The generation of the block that the next byte goes to, once there is room.
    #[inline]
    pub(crate) fn generation(&self) -> u64 {
        self.open.front().map_or(0, |held| held.block.generation())
    }

    /// Appends into the room that was made. After a failure, the stream goes on in a new block.
    #[inline]
    pub(crate) fn write(&mut self, space: &Space, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let held =
                self.open.front().ok_or_else(|| Error::invalid("a stream ran out of room"))?;
            let room = (self.block_bytes - held.block.written_bytes()) as usize;
            let (now, later) = bytes.split_at(bytes.len().min(room));
            if let Err(error) = space.ssd.write_data(&held.block, now) {
                self.open.clear();
                return Err(error.into());
            }
            if now.len() == room {
                self.open.pop_front();
            }
            bytes = later;
        }
        Ok(())
    }

    /// Makes room for `bytes`, appends them, and adds the blocks they lie in to `touched`.
    pub(crate) fn append(
        &mut self,
        space: &Space,
        bytes: &[u8],
        touched: &mut BlockSet,
    ) -> Result<Extent> {
        let extent = self.make_room(space, bytes.len() as u64)?;
        for held in &self.open {
            touched.entry(held.name()).or_insert_with(|| held.clone());
        }
        self.write(space, bytes)?;
        Ok(extent)
    }

    /// Pads as far as the medium needs for a sync to cover all that was written.
    pub(crate) fn pad(&mut self, space: &Space) -> Result<()> {
        let Some(held) = self.open.front() else { return Ok(()) };
        if let Err(error) = space.ssd.pad(&held.block) {
            self.open.clear();
            return Err(error.into());
        }
        if held.block.written_bytes() == self.block_bytes {
            self.open.pop_front();
        }
        Ok(())
    }

    /// Whether its open block, if it has one, holds nothing that is still needed.
    pub(crate) fn is_open_block_dead(&self) -> bool {
        self.open.iter().all(|held| Arc::strong_count(held) == 1)
    }

    /// Leaves the rest of the open block unused, so that it can be freed once its data is dead.
    pub(crate) fn close(&mut self, space: &Space) -> Result<()> {
        self.pad(space)?;
        self.open.clear();
        Ok(())
    }
}

//! Writes the large values of an ingest, each behind its frame, and sums them for the ledger.

use std::sync::atomic::Ordering::Relaxed;

use crate::codec::{self, Scratch};
use crate::engine::Engine;
use crate::error::Result;
use crate::storage::{BlockSet, Extent, Space, Stream, StreamWriter, frame};
use crate::tree::LedgerSums;
use crate::value::Pointer;

#[derive(Default)]
pub(super) struct ValueWriter {
    stream: Option<StreamWriter>,
    pub(super) blocks: BlockSet,
    pub(super) sums: LedgerSums,
}

impl ValueWriter {
    pub(super) fn write(
        &mut self,
        engine: &Engine,
        key: &[u8],
        value: &[u8],
        compress: bool,
    ) -> Result<Pointer> {
        let (context, space) = (&engine.context, engine.context.space());
        let packed = if compress { codec::compress(value) } else { None };
        let (stored, mut frame) = (packed.as_deref().unwrap_or(value), Scratch::new());
        frame::encode(key, stored.len() as u64, &mut frame);
        let framed_bytes = (frame.len() + stored.len()) as u64;

        let stream = self.stream_with_room(engine, framed_bytes)?;
        let address = stream.address() + frame.len() as u64;
        stream.write(space, &frame)?;
        stream.write(space, stored)?;
        context.counts.background_bytes.fetch_add(framed_bytes, Relaxed);

        let extent =
            Extent { stream: Stream::INGESTED_VALUES, address, bytes: stored.len() as u64 };
        let pointer =
            Pointer { extent, checksum: codec::checksum(stored), compressed: packed.is_some() };
        self.sums.add_new(key, &pointer, space.block_bytes);
        Ok(pointer)
    }

    pub(super) fn close(&mut self, space: &Space) -> Result<()> {
        self.stream.take().map_or(Ok(()), |mut stream| stream.close(space))
    }

    fn stream_with_room(&mut self, engine: &Engine, bytes: u64) -> Result<&mut StreamWriter> {
        let space = engine.context.space();
        let stream_at = |serial: u64| {
            let address = serial * space.block_bytes;
            StreamWriter::new(space, Stream::INGESTED_VALUES, &BlockSet::new(), address)
        };
        let serial_after = |stream: &StreamWriter| {
            stream.address() / space.block_bytes + stream.open_blocks().len() as u64
        };
        let stream = self.stream.get_or_insert_with(|| stream_at(0));
        if stream.blocks_short(bytes) == 0 {
            return Ok(stream);
        }
        engine.secure_space_to_ingest(bytes)?;
        let mut next_serial = engine.ingests.next_value_serial.lock();
        // A value can only reach into the very next block, and another ingest has taken that.
        if serial_after(stream) != *next_serial {
            stream.close(space)?;
            *stream = stream_at(*next_serial);
        }
        let room = stream.make_room(space, bytes);
        *next_serial = serial_after(stream);
        room?;
        self.blocks.extend(stream.open_blocks().iter().map(|held| (held.name(), held.clone())));
        Ok(stream)
    }
}

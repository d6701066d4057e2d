//! Finds every record in a stream, across padding, torn writes and missing blocks.

use super::record::MARKER;
use super::{BlockName, BlockSet, Extent, HEADER_BYTES, Header, Space, Stream};
use crate::codec;
use crate::error::Result;

const WINDOW_BYTES: u64 = 128 << 10;

/// A record whose header and body are intact.
pub(crate) struct Record {
    pub(crate) header: Header,
    pub(crate) address: u64,
    pub(crate) body: Vec<u8>,
    pub(crate) tail: Extent,
}

pub(crate) struct RecordReader<'a> {
    space: &'a Space,
    blocks: &'a BlockSet,
    stream: Stream,
    address: u64,
    window: Vec<u8>,
    window_address: u64,
    /// The highest sequence number that any header so far says was durable.
    pub(crate) synced_sequence: u64,
    passes_bad_pages: bool,
    /// The end of the last page that could not be read.
    pub(crate) bad_pages_end: u64,
}

impl<'a> RecordReader<'a> {
    pub(crate) fn new(
        space: &'a Space,
        blocks: &'a BlockSet,
        stream: Stream,
        address: u64,
    ) -> Self {
        let window = Vec::new();
        RecordReader {
            space,
            blocks,
            stream,
            address,
            window,
            window_address: 0,
            synced_sequence: 0,
            passes_bad_pages: false,
            bad_pages_end: 0,
        }
    }

    /// Reads zeros for the pages that cannot be read, where it would fail.
    pub(crate) fn despite_bad_pages(self) -> Self {
        RecordReader { passes_bad_pages: true, ..self }
    }

    pub(crate) fn next_record(&mut self) -> Result<Option<Record>> {
        while let Some(generation) = self.find_marker()? {
            let address = self.address;
            self.address += 1;
            let bytes = self.read(address, HEADER_BYTES as u64)?;
            let header = bytes.and_then(|bytes| Header::decode(bytes, generation, address));
            let Some(header) = header else { continue };
            self.synced_sequence = self.synced_sequence.max(header.synced_sequence);

            let body_address = address + HEADER_BYTES as u64;
            let tail =
                self.extent(body_address + u64::from(header.body_bytes), header.tail_bytes.into());
            let body = self.read(body_address, header.body_bytes.into())?;
            let body = body.filter(|body| codec::checksum(body) == header.body_checksum);
            if let Some(body) = body.map(<[u8]>::to_vec)
                && self.readable_bytes(tail) == tail.bytes
            {
                self.address = tail.end();
                return Ok(Some(Record { header, address, body, tail }));
            }
        }
        Ok(None)
    }

    /// Searches on from inside `record`: its tail is torn, so what it covers may be another's.
    pub(crate) fn reject(&mut self, record: &Record) {
        self.address = record.address + 1;
    }

    /// The bytes at `address`, or `None` if some of them were never written.
    pub(crate) fn read(&mut self, address: u64, bytes: u64) -> Result<Option<&[u8]>> {
        let window_end = self.window_address + self.window.len() as u64;
        if address < self.window_address || address + bytes > window_end {
            let readable = self.readable_bytes(self.extent(address, bytes.max(WINDOW_BYTES)));
            if readable < bytes {
                return Ok(None);
            }
            let find = |name| self.blocks.get(&name).map(|held| &held.block);
            let extent = self.extent(address, readable);
            self.window.clear();
            if self.passes_bad_pages {
                let bad_end = self.space.read_what_is_left(extent, find, &mut self.window)?;
                self.bad_pages_end = self.bad_pages_end.max(bad_end);
            } else {
                self.window = self.space.read(extent, find)?;
            }
            self.window_address = address;
        }
        let start = (address - self.window_address) as usize;
        Ok(self.window.get(start..start + bytes as usize))
    }

    /// Moves to the next marker byte, and gives the generation of its block.
    fn find_marker(&mut self) -> Result<Option<u64>> {
        let block_bytes = self.space.block_bytes;
        loop {
            let first = BlockName::new(self.stream, self.address / block_bytes);
            let next = self.blocks.range(first..).next();
            let Some((name, held)) = next.filter(|(name, _)| name.stream() == self.stream) else {
                return Ok(None);
            };
            let block_end = (name.serial() + 1).saturating_mul(block_bytes);
            if block_end <= self.address || block_end >= 1 << 62 {
                return Ok(None);
            }
            self.address = self.address.max(block_end - block_bytes);
            if self.read(self.address, 1)?.is_none() {
                self.address = block_end;
                continue;
            }
            let ahead = &self.window[(self.address - self.window_address) as usize..];
            let ahead = &ahead[..ahead.len().min((block_end - self.address) as usize)];
            let marker = ahead.iter().position(|byte| *byte == MARKER);
            self.address += marker.unwrap_or(ahead.len()) as u64;
            if marker.is_some() {
                return Ok(Some(held.block.generation()));
            }
        }
    }

    fn extent(&self, address: u64, bytes: u64) -> Extent {
        Extent { stream: self.stream, address, bytes }
    }

    /// How much of the start of `extent` has been written.
    fn readable_bytes(&self, extent: Extent) -> u64 {
        let mut readable = 0;
        for piece in extent.pieces(self.space.block_bytes) {
            let written =
                self.blocks.get(&piece.block).map_or(0, |held| held.block.written_bytes());
            let here = written.saturating_sub(piece.offset).min(piece.bytes);
            readable += here;
            if here < piece.bytes {
                break;
            }
        }
        readable
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::storage::StreamWriter;
    use crate::testing::{mutation, seeded, space};

    proptest! {
        #![proptest_config(seeded(300))]

        #[test]
        fn a_mutated_record_is_skipped_and_its_neighbours_are_found(mutation in mutation(), length in 0..5000usize) {
            let (space, mut blocks) = (space(), BlockSet::new());
            let mut stream = StreamWriter::new(&space, Stream::LOG, &blocks, 0);
            let mut expected = Vec::new();
            for (sequence, body) in [(1, vec![MARKER; 4080]), (2, vec![2; length % 97 * (length / 97)]), (3, vec![3; 9])] {
                let (body_bytes, body_checksum) = (body.len() as u32, codec::checksum(&body));
                let header = Header { sequence, synced_sequence: 0, body_bytes, tail_bytes: 0, body_checksum };
                let address = stream.make_room(&space, 1).unwrap().address;
                let record = [&header.encode(stream.generation(), address)[..], &body].concat();
                let written = if sequence == 2 { mutation.of(&record) } else { record.clone() };
                stream.append(&space, &written, &mut blocks).unwrap();
                expected.extend((written == record).then_some((sequence, body)));
            }
            let mut reader = RecordReader::new(&space, &blocks, Stream::LOG, 0);
            let records = std::iter::from_fn(|| reader.next_record().unwrap());
            prop_assert_eq!(records.map(|record| (record.header.sequence, record.body)).collect::<Vec<_>>(), expected);
        }
    }
}

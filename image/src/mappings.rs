//! The maps of an image, which take addresses as the file grows.

use parking_lot::RwLock;

use crate::file::HostFile;
use crate::file::mapping::Mapping;
use crate::format::Layout;
use crate::storage::MAX_LOAD_BYTES;

/// Each piece is as long as all before it, within these bounds.
const MIN_PIECE_BYTES: u64 = 16 << 20;
const MAX_PIECE_BYTES: u64 = 1 << 30;

/// Pieces of the file in order, with no gaps. Each ends where a slot does.
#[derive(Default)]
pub(crate) struct Mappings(RwLock<Vec<Piece>>);

struct Piece {
    end: u64,
    /// `None` if the piece is reached by plain I/O.
    mapping: Option<Mapping>,
}

impl Mappings {
    /// Tries to map every byte before `end`. Calls do not overlap.
    pub(crate) fn extend_to(&self, end: u64, file: &dyn HostFile, layout: Layout) {
        let mut start = self.0.read().last().map_or(0, |piece| piece.end);
        while start < end {
            let slots = start.clamp(MIN_PIECE_BYTES, MAX_PIECE_BYTES).div_ceil(layout.slot_bytes());
            let end = layout.file_bytes(layout.slots_within(start).saturating_add(slots as u32));
            if end == start {
                return;
            }
            let mapping = file.map(start..end);
            if layout.slot_bytes() <= MAX_LOAD_BYTES {
                mapping.iter().for_each(Mapping::advise_random);
            }
            self.0.write().push(Piece { end, mapping });
            start = end;
        }
    }

    pub(crate) fn at(&self, offset: u64) -> Option<Mapping> {
        let pieces = self.0.read();
        pieces.get(pieces.partition_point(|piece| piece.end <= offset))?.mapping.clone()
    }

    /// Lets go of every map. Extents may still hold some, whose pages are dropped if `unmap_pages`.
    pub(crate) fn clear(&self, unmap_pages: bool) {
        let (pieces, mut start) = (std::mem::take(&mut *self.0.write()), 0);
        for Piece { end, mapping } in pieces {
            mapping.iter().filter(|_| unmap_pages).for_each(|it| it.unmap_pages(start..end));
            start = end;
        }
    }
}

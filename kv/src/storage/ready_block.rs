//! A held block in the form that reads are quickest from.

use std::num::NonZeroUsize;
use std::sync::Arc;

use flashblox::Block;

use super::Held;
use super::extent::Piece;
use crate::prefetch::prefetch_bytes;

#[derive(Clone)]
pub(crate) struct ReadyBlock {
    /// A second handle, which saves each read a cache miss.
    pub(crate) block: Block,
    /// Lets the bytes be asked for while the handle is still on its way.
    pub(crate) mapped_address: Option<NonZeroUsize>,
    pub(crate) held: Arc<Held>,
}

impl ReadyBlock {
    pub(crate) fn new(held: Arc<Held>) -> Self {
        let mapped_address = held.block.mapped_address().and_then(NonZeroUsize::new);
        ReadyBlock { block: held.block.clone(), mapped_address, held }
    }

    /// Asks the processor for a piece of it, if it is mapped.
    #[inline]
    pub(crate) fn prefetch(&self, piece: Piece) {
        if let Some(address) = self.mapped_address {
            self.block.prefetch_handle();
            prefetch_bytes(address.get() + piece.offset as usize, piece.bytes as usize);
        }
    }
}

//! All the data at one time: the memtables, and the version beneath them.

use std::sync::Arc;

use flashblox::Block;

use crate::memtable::Memtable;
use crate::storage::BlockName;
use crate::tree::{LogPosition, Version};

/// A reader holds one, and with it every block that it may need.
#[derive(Clone)]
pub(crate) struct View {
    pub(super) active: Arc<Memtable>,
    /// Newest first.
    pub(super) frozen: Vec<Frozen>,
    pub(crate) version: Arc<Version>,
}

/// A memtable that waits to be flushed.
#[derive(Clone)]
pub(super) struct Frozen {
    pub(super) memtable: Arc<Memtable>,
    pub(super) log_end: LogPosition,
}

impl View {
    /// Newest first.
    #[inline]
    pub(super) fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        std::iter::once(&self.active).chain(self.frozen.iter().map(|frozen| &frozen.memtable))
    }

    /// The memory that all memtables take.
    pub(crate) fn memtable_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.bytes()).sum()
    }

    /// The log that is not yet flushed.
    pub(crate) fn logged_bytes(&self) -> u64 {
        self.memtables().map(|memtable| memtable.logged_bytes()).sum()
    }

    /// A block of the value log, and where in memory it starts if it is mapped.
    #[inline]
    pub(super) fn value_block(&self, name: BlockName) -> Option<(&Block, Option<usize>)> {
        if let Some(flushed) = self.version.value_block(name) {
            return Some((&flushed.block, flushed.mapped_address.map(usize::from)));
        }
        let block = &self.memtables().find_map(|memtable| memtable.log_block(name))?.block;
        Some((block, block.mapped_address()))
    }
}

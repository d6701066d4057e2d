//! Which blocks the tables fill only in part. A block stays until its last table has gone.

use std::collections::{BTreeMap, BTreeSet};

use super::{Edit, Part, RunId, Version};
use crate::storage::BlockName;

pub(crate) struct TableBlocks {
    block_bytes: u64,
    blocks: BTreeMap<BlockName, Tenants>,
    by_live_bytes: BTreeSet<(u64, BlockName)>,
    slack_bytes: u64,
}

#[derive(Default)]
struct Tenants {
    live_bytes: u64,
    /// By table.
    parts: BTreeMap<u64, (RunId, Part)>,
}

impl TableBlocks {
    pub(crate) fn of(version: &Version, block_bytes: u64) -> TableBlocks {
        let (blocks, by_live_bytes) = (BTreeMap::new(), BTreeSet::new());
        let mut index = TableBlocks { block_bytes, blocks, by_live_bytes, slack_bytes: 0 };
        for run in &version.runs {
            run.parts.iter().for_each(|part| index.change(run.id, part, true));
        }
        index
    }

    pub(crate) fn apply(&mut self, edit: &Edit) {
        edit.removed.iter().for_each(|(run, part)| self.change(*run, part, false));
        edit.added.iter().for_each(|(run, part)| self.change(*run, part, true));
    }

    /// What no table uses of these blocks.
    pub(crate) fn slack_bytes(&self) -> u64 {
        self.slack_bytes
    }

    /// The blocks, the emptiest first, each with its live bytes and the parts that lie in it.
    pub(crate) fn emptiest(
        &self,
    ) -> impl Iterator<Item = (BlockName, u64, impl Iterator<Item = &(RunId, Part)> + Clone)> {
        self.by_live_bytes.iter().filter_map(|&(live_bytes, name)| {
            Some((name, live_bytes, self.blocks.get(&name)?.parts.values()))
        })
    }

    fn change(&mut self, run: RunId, part: &Part, is_added: bool) {
        let pieces = part.table.facts.extent.pieces(self.block_bytes);
        for piece in pieces.filter(|piece| piece.bytes < self.block_bytes) {
            let mut tenants = self.blocks.remove(&piece.block).unwrap_or_default();
            if self.by_live_bytes.remove(&(tenants.live_bytes, piece.block)) {
                self.slack_bytes -= self.block_bytes.saturating_sub(tenants.live_bytes);
            }
            if is_added {
                tenants.live_bytes += piece.bytes;
                tenants.parts.insert(part.id(), (run, part.clone()));
            } else if tenants.parts.remove(&part.id()).is_some() {
                tenants.live_bytes -= piece.bytes;
            }
            if !tenants.parts.is_empty() {
                self.slack_bytes += self.block_bytes.saturating_sub(tenants.live_bytes);
                self.by_live_bytes.insert((tenants.live_bytes, piece.block));
                self.blocks.insert(piece.block, tenants);
            }
        }
    }
}

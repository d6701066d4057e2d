//! `Db::compact`: rewrites the store without its dead data, and shortens its file.

use std::collections::BTreeSet;

use super::Engine;
use super::compactor::{LEVEL_0_RUNS, Purge};
use super::reclaim::{MAX_COPY_RATIO, unless_no_space};
use crate::error::Result;
use crate::storage::BlockName;
use crate::tree::{Account, Part};

impl Engine {
    /// Returns once all that was dead at the call is gone, and the file has shrunk.
    ///
    /// Locks are taken for each step, so that writers who need a step can get theirs.
    pub(crate) fn compact(&self) -> Result<()> {
        self.check_writable()?;
        self.despite_damage(|| self.try_compacting())
    }

    fn try_compacting(&self) -> Result<()> {
        let context = &self.context;
        self.retire_log(&mut self.writer.lock())?;
        self.flush_or_reclaim(0)?;
        while self.compactor.lock().replace_suspect(context)? {}
        self.compactor.lock().forget_healed(context)?;
        // A file can only be cut after its last block. After a trim, new blocks take the first
        // free places; the manifest moves there last.
        self.trim()?;
        while self.collector.lock().step(context, 0, |_, _| false)? {}
        // Only a purge finds the values that have expired or were removed by range.
        let total = context.versions.aged_version(context.now_ms()).total();
        if total.pointed_bytes > 0 && total.range_tombstones + total.garbage.value_bytes > 0 {
            self.purge()?;
        }
        self.clean_all()?;
        self.move_outlying_values()?;
        self.purge()?;
        self.compactor.lock().repack_all(context)?;
        // The purge has freed blocks in turn, which may leave a few more values too far out.
        if self.move_outlying_values()? {
            self.purge()?;
        }
        self.move_outlying_tables()?;
        self.trim()?;
        self.restate_manifest()?;
        self.trim()
    }

    fn purge(&self) -> Result<()> {
        let mut purge = Purge::new(&self.context);
        while self.compactor.lock().purge_step(&self.context, &mut purge)? {}
        Ok(())
    }

    /// Cleans every block with dead values. One that is only not full would be no better moved.
    fn clean_all(&self) -> Result<()> {
        let (context, block_bytes) = (&self.context, self.context.sizes.block_bytes);
        let old_blocks = {
            let mut collector = self.collector.lock();
            collector.close_stream(context)?;
            collector.closed_blocks(context)
        };
        let has_dead_values = |name: BlockName, account: &Account| {
            let view = context.versions.view();
            let written_bytes =
                view.version.value_block(name).map_or(0, |it| it.block.written_bytes());
            old_blocks.contains(name)
                && written_bytes > account.live_bytes + block_bytes / MAX_COPY_RATIO
        };
        self.clean(MAX_COPY_RATIO, has_dead_values).map(drop)
    }

    /// Says whether there was anything to clean.
    fn clean(
        &self,
        copy_ratio: u64,
        is_wanted: impl Fn(BlockName, &Account) -> bool,
    ) -> Result<bool> {
        let (context, mut has_cleaned) = (&self.context, false);
        while self.collector.lock().step(context, copy_ratio, &is_wanted)? {
            while self.compactor.lock().level_0_step(context, LEVEL_0_RUNS)? {}
            has_cleaned = true;
        }
        Ok(has_cleaned)
    }

    /// The blocks that keep the file longer than it need be. New blocks take the gaps before them.
    fn outlying_blocks(&self) -> Result<BTreeSet<BlockName>> {
        let context = &self.context;
        self.compactor.lock().close_streams(context)?;
        self.collector.lock().close_stream(context)?;
        self.trim()?;
        Ok(context
            .space()
            .ssd
            .outlying_blocks()
            .iter()
            .map(|block| BlockName::of_tag(block.tag()))
            .collect())
    }

    fn move_outlying_values(&self) -> Result<bool> {
        let outlying = self.outlying_blocks()?;
        unless_no_space(self.clean(u64::MAX, |name, _| outlying.contains(&name)))
    }

    fn move_outlying_tables(&self) -> Result<()> {
        let (outlying, mut tables) = (self.outlying_blocks()?, Vec::new());
        for run in &self.context.versions.version().runs {
            let is_outlying =
                |part: &&Part| part.table.blocks().any(|held| outlying.contains(&held.name()));
            tables.extend(
                run.parts.iter().filter(is_outlying).map(|part| (run.id, part.end().clone())),
            );
        }
        for (run, end) in tables {
            unless_no_space(self.compactor.lock().rewrite(&self.context, run, &end))?;
        }
        Ok(())
    }

    /// Makes the manifest one record in a new block.
    pub(super) fn restate_manifest(&self) -> Result<()> {
        let mut editor = self.context.versions.edit();
        editor.books.manifest.roll_over();
        self.context.commit(editor, Default::default())
    }

    /// The manifest otherwise starts over only as edits add up, and an idle store makes none.
    pub(super) fn shrink_manifest(&self) -> Result<()> {
        let block_bytes = self.context.sizes.block_bytes;
        let is_oversized = self.context.versions.edit().books.manifest.is_oversized(block_bytes);
        if is_oversized { self.restate_manifest() } else { Ok(()) }
    }

    fn trim(&self) -> Result<()> {
        self.context.space().free_all_unused()?;
        // A shortage is noted, and is for the next write to meet.
        let _ = self.context.keep_reserve(0);
        Ok(self.context.space().ssd.trim()?)
    }
}

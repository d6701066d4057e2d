//! Cleaning: the garbage collection of the value log, a step at a time.
//!
//! A step takes the blocks that the ledger shows to be emptiest, reads the keys from them, looks
//! those up, and moves the values that the tree still points to. Its cost follows those blocks.

mod block_scan;
mod relocation;
mod victims;
mod walk;

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use self::block_scan::{FoundKeys, MIN_WINDOW_BYTES, Windows};
use self::relocation::{Move, Relocation};
use self::victims::Budget;
pub(super) use self::victims::Closed;
use self::walk::Sweep;
use super::Context;
use crate::error::{Result, UnlessDamaged};
use crate::key::Key;
use crate::storage::{BlockName, BlockSet, Extent, Space, Stream, StreamWriter};
use crate::tree::{Account, LogPosition, Version};

/// Routine cleaning copies at most this many bytes for each that it frees.
const ROUTINE_COPY_RATIO: u64 = 16;

pub(super) struct Collector {
    stream: StreamWriter,
    windows: Windows,
    /// A block that is longer than one window, and the address up to which it has been cleaned.
    unfinished: Option<(BlockName, u64)>,
    /// Blocks that kept a count after all keys found in them had moved.
    stubborn: BTreeSet<BlockName>,
    sweep: Option<Sweep>,
    /// See `horizon`. It holds for this end of the flushed log and this sum of live values.
    horizon: Option<((LogPosition, u64), Closed)>,
    /// The most that a step reads, if that is less than usual.
    step_limit_bytes: u64,
}

impl Collector {
    pub(super) fn new(space: &Space, found: &BlockSet) -> Collector {
        Collector {
            stream: StreamWriter::new(space, Stream::MOVED_VALUES, found, 0),
            windows: Windows::default(),
            unfinished: None,
            stubborn: BTreeSet::new(),
            sweep: None,
            horizon: None,
            step_limit_bytes: u64::MAX,
        }
    }

    pub(super) fn limit_steps(&mut self, bytes: u64) {
        self.step_limit_bytes = bytes;
    }

    pub(super) fn release_memory(&mut self) {
        self.windows = Windows::default();
    }

    pub(super) fn closed_blocks(&self, context: &Context) -> Closed {
        let block_bytes = context.sizes.block_bytes;
        let log_serials = context.versions.view().version.flushed.address / block_bytes;
        Closed { log_serials, moved_serials: self.stream.address() / block_bytes }
    }

    /// Leaves the open block, so that it can be cleaned too.
    pub(super) fn close_stream(&mut self, context: &Context) -> Result<()> {
        self.stream.close(context.space())
    }

    /// Lets go of the open block if all in it has died.
    pub(super) fn drop_dead_block(&mut self, context: &Context) -> Result<()> {
        if self.stream.is_open_block_dead() { self.close_stream(context) } else { Ok(()) }
    }

    /// Takes one step of the work that is due. Returns false if there is none.
    pub(super) fn routine_step(&mut self, context: &Context) -> Result<bool> {
        let is_due =
            context.usage(&context.versions.view()).excess_in_value_log(&context.sizes) > 0;
        let horizon = self.horizon(context);
        self.step(context, if is_due { ROUTINE_COPY_RATIO } else { 0 }, |name, _| {
            horizon.contains(name)
        })
    }

    /// The blocks that were closed when values last came or went. Cleaning leaves padding and holes
    /// of its own, and would never rest if it went after those.
    fn horizon(&mut self, context: &Context) -> Closed {
        let version = &context.versions.view().version;
        let state = (version.flushed, version.values.value_bytes);
        self.horizon.take_if(|(then, _)| *then != state);
        let closed = self.closed_blocks(context);
        self.horizon.get_or_insert((state, closed)).1
    }

    /// Packs the few values that each short opening leaves in a block of their own.
    pub(super) fn gather_small_blocks(&mut self, context: &Context) -> Result<()> {
        let has_keys = |_: BlockName, account: &Account| account.first.is_some();
        let editor = context.versions.edit();
        let is_worthwhile =
            editor.books.ledger.emptiest(1).filter(|it| has_keys(it.0, it.1)).nth(2).is_some();
        drop(editor);
        if is_worthwhile && self.sweep.is_none() {
            self.close_stream(context)?;
            self.step(context, 1, has_keys)?;
        }
        Ok(())
    }

    /// Cleans the emptiest blocks that are wanted and cost at most `copy_ratio`, after any work that
    /// is under way. Returns false if there was nothing to do.
    pub(super) fn step(
        &mut self,
        context: &Context,
        copy_ratio: u64,
        is_wanted: impl Fn(BlockName, &Account) -> bool,
    ) -> Result<bool> {
        let outcome = self.take_step(context, copy_ratio, is_wanted);
        if outcome.is_err() {
            // What a failed step has copied must not keep a block that a full store needs.
            self.drop_dead_block(context)?;
        }
        context.space().free_unused()?;
        outcome.inspect_err(|error| {
            if error.is_no_space() {
                context.budget.note_shortage();
            }
        })
    }

    fn take_step(
        &mut self,
        context: &Context,
        copy_ratio: u64,
        is_wanted: impl Fn(BlockName, &Account) -> bool,
    ) -> Result<bool> {
        if walk::upgrade_step(context)? {
            return Ok(true);
        }
        let budget = self.budget(context);
        if let Some(sweep) = &mut self.sweep {
            if !sweep.step(context, &mut self.stream, budget.copy_bytes)? {
                self.sweep = None;
            }
            return Ok(true);
        }

        if copy_ratio == 0 || context.awaits_staked_removal() {
            return Ok(false);
        }
        let (closed, editor) = (self.closed_blocks(context), context.versions.edit());
        let (ledger, version) = (&editor.books.ledger, context.versions.version());
        self.stubborn.retain(|name| ledger.accounts().contains_key(name));
        let is_keyless =
            |(name, it): &(BlockName, &Account)| it.first.is_none() || self.stubborn.contains(name);
        let unfinished =
            self.unfinished.and_then(|(name, _)| Some((name, ledger.accounts().get(&name)?)));
        let candidates = ledger
            .emptiest(copy_ratio)
            .filter(|(name, it)| closed.contains(*name) && is_wanted(*name, it));
        let mut candidates = unfinished.into_iter().chain(candidates).peekable();
        if candidates.peek().is_some_and(is_keyless) {
            // A sweep reads the whole tree, so it takes on many blocks at once.
            let stored_bytes = version.stored_bytes(context.sizes.block_bytes);
            let copy_bytes = budget.copy_bytes.max(budget.most_copy_bytes.min(stored_bytes / 20));
            let victims =
                victims::choose(candidates, Budget { blocks: usize::MAX, copy_bytes, ..budget });
            let victims: BTreeSet<_> = victims.into_iter().map(|(name, _)| name).collect();
            self.sweep = (!victims.is_empty()).then(|| Sweep { victims, from: Key::new() });
            return Ok(self.sweep.is_some());
        }
        let victims = victims::choose(candidates.filter(|it| !is_keyless(it)), budget);
        drop(editor);
        if !victims.is_empty() {
            self.clean(context, &version, &victims)?;
        }
        Ok(!victims.is_empty())
    }

    fn window_bytes(context: &Context) -> u64 {
        context.sizes.write_buffer_bytes.max(MIN_WINDOW_BYTES)
    }

    fn budget(&self, context: &Context) -> Budget {
        let (sizes, free_bytes) = (&context.sizes, context.space().free_bytes());
        let stored_bytes = context.versions.view().version.stored_bytes(sizes.block_bytes);
        let read_bytes = sizes.cleaning_bytes(stored_bytes).min(self.step_limit_bytes);
        let room_bytes =
            if context.budget.is_short() { stored_bytes / 128 } else { free_bytes / 2 };
        // A block may have a piece of one more value at each end.
        let most_copy_bytes = room_bytes.max(2 * sizes.block_bytes);
        let blocks = match sizes.block_bytes > Self::window_bytes(context) {
            true => 1,
            false => (read_bytes / sizes.block_bytes).max(4) as usize,
        };
        Budget {
            blocks,
            copy_bytes: read_bytes.min(room_bytes).max(sizes.block_bytes),
            most_copy_bytes,
        }
    }

    fn clean(
        &mut self,
        context: &Context,
        version: &Version,
        victims: &[(BlockName, Account)],
    ) -> Result<()> {
        let (space, block_bytes) = (context.space(), context.sizes.block_bytes);
        let (mut keys, mut unfinished) = (FoundKeys::default(), None);
        self.windows.clear();
        for (name, account) in victims {
            let Some((first, value)) = account.first.as_ref().zip(version.value_block(*name))
            else {
                continue;
            };
            keys.add(&first.key);
            let resumed = self.unfinished.filter(|(unfinished, _)| unfinished == name);
            let offset = resumed
                .map_or(first.end_offset, |(_, address)| address - name.serial() * block_bytes);
            // A block that cannot be read turns out stubborn.
            let place = (*name, &value.block);
            let stretch = (offset, Self::window_bytes(context));
            let rest = self.windows.read(space, place, stretch, |key| keys.add(key));
            unfinished =
                rest.unless_damaged()?.flatten().map(|address| (*name, address)).or(unfinished);
        }
        let keys = keys.sorted();

        let names: FxHashSet<BlockName> = victims.iter().map(|(name, _)| *name).collect();
        let now_ms = context.now_ms();
        let is_victim = |it: &Extent| it.pieces(block_bytes).any(|it| names.contains(&it.block));
        let mut moves = Vec::new();
        keys.newest((&context.tables, &version.runs), keys.numbers(), |number, entry| {
            moves.extend(Move::of(&entry?, (version, now_ms), is_victim, || number));
            Ok(())
        })?;
        moves.sort_by_key(|moved| moved.key_number);
        tracing::debug!(blocks = names.len(), values = moves.len(), "cleaning the value log");
        Relocation { context, version, keys, moves, emptied: Vec::new() }
            .run(&mut self.stream, &self.windows)?;
        self.unfinished = unfinished;
        // Those that were emptied have left the ledger, and leave this set at the next step.
        self.stubborn
            .extend(names.into_iter().filter(|name| unfinished.is_none_or(|it| it.0 != *name)));
        Ok(())
    }
}

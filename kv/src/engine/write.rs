//! The write path: a record goes to the log, then its operations go to the memtable.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::pacing::Pacer;
use super::sizes::Sizes;
use super::{Engine, Frozen};
use crate::codec::{self, Decoder, Scratch};
use crate::commit::{Commit, Operations};
use crate::error::{Error, Result};
use crate::key;
use crate::memtable::{self, ArenaPool, MemtableWriter};
use crate::storage::{Extent, HEADER_BYTES, Header, Stream, StreamWriter};
use crate::tree::LogPosition;

pub(super) struct Writer {
    pub(super) log: StreamWriter,
    pub(super) memtable: MemtableWriter,
    /// A failed append may have left a whole record, which must not be replayed before later ones.
    pub(super) has_failed_append: bool,
    pub(super) pacer: Pacer,
    /// The sequence number and time at which cleaning last found too little space.
    pub(super) futile_reclaim: Option<(u64, u64)>,
}

/// The room that one record takes.
#[derive(Clone, Copy, Default)]
pub(super) struct Need {
    pub(super) arena_bytes: usize,
    pub(super) log_bytes: u64,
}

impl Writer {
    pub(super) fn new(log: StreamWriter, memtable: MemtableWriter) -> Writer {
        Writer {
            log,
            memtable,
            has_failed_append: false,
            pacer: Pacer::default(),
            futile_reclaim: None,
        }
    }

    pub(super) fn position(&self) -> LogPosition {
        LogPosition { address: self.log.address(), sequence: self.memtable.sequence() }
    }
}

impl Sizes {
    /// A memtable for the writes from `start` on, large enough for the first of them.
    pub(super) fn memtable(
        &self,
        arenas: &Arc<ArenaPool>,
        start: LogPosition,
        first: Need,
        stored_bytes: u64,
        block_bytes: u64,
    ) -> MemtableWriter {
        let arena_bytes = first.arena_bytes.max(self.write_buffer_bytes as usize);
        let log_end = start.address + first.log_bytes.max(self.log_bytes(stored_bytes));
        MemtableWriter::new(
            arenas,
            arena_bytes,
            start.sequence,
            start.address..log_end,
            block_bytes,
        )
    }
}

impl Engine {
    #[inline]
    pub(crate) fn write(
        &self,
        commit: &Commit<'_>,
        check: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.check_writable()?;
        let body_checksum = codec::checksum(&commit.operations);
        let need = Need {
            arena_bytes: memtable::arena_bytes(commit.operations.len(), commit.count),
            log_bytes: (HEADER_BYTES + commit.operations.len() + commit.large_values.len()) as u64,
        };

        let first_hash = key::hash(Decoder(&commit.operations).sized().unwrap_or_default());

        let mut writer = self.writer.lock();
        writer.memtable.memtable.prefetch(first_hash);
        // No other write can come between the check and this one.
        check()?;
        if commit.count == 0 {
            return Ok(());
        }
        let address = writer.log.address();
        let is_ready = writer.log.blocks_short(need.log_bytes) == 0
            && writer.memtable.has_room(need.arena_bytes, address + need.log_bytes)
            && address < writer.pacer.next_address
            && !self.short_of_space.load(Relaxed);
        if !is_ready {
            self.prepare(&mut writer, need, commit.inserts)?;
        }
        self.append(&mut writer, commit, body_checksum)?;
        add_under_lock(&self.counts.user_bytes, commit.user_bytes);
        add_under_lock(&self.counts.log_bytes, need.log_bytes);
        Ok(())
    }

    #[inline]
    pub(super) fn check_writable(&self) -> Result<()> {
        if self.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    #[inline]
    fn append(&self, writer: &mut Writer, commit: &Commit<'_>, body_checksum: u32) -> Result<()> {
        let Commit { operations, large_values, .. } = commit;
        let header = Header {
            sequence: writer.memtable.sequence() + 1,
            synced_sequence: self.sync_state.synced_sequence(),
            body_bytes: operations.len() as u32,
            tail_bytes: large_values.len() as u32,
            body_checksum,
        };
        let address = writer.log.address();
        let mut front = Scratch::from_slice(&header.encode(writer.log.generation(), address));
        writer.log.open_blocks().iter().for_each(|held| writer.memtable.hold(held));

        // One write for the header and a small body; a large body is not copied.
        let fits = HEADER_BYTES + operations.len() <= front.inline_size();
        let (joined, apart) = operations.split_at(if fits { operations.len() } else { 0 });
        front.extend_from_slice(joined);
        for bytes in [&front[..], apart, large_values] {
            if let Err(error) = writer.log.write(self.space(), bytes) {
                (writer.has_failed_append, writer.pacer.next_address) = (true, 0);
                return Err(error);
            }
        }
        let address = address + (HEADER_BYTES + operations.len()) as u64;
        let tail = Extent { stream: Stream::LOG, address, bytes: large_values.len() as u64 };
        writer.memtable.apply(Operations::new(operations, tail));
        Ok(())
    }

    /// Does whatever must come before a record: pacing, finding space, a new memtable, new blocks.
    #[cold]
    fn prepare(&self, writer: &mut Writer, need: Need, inserts: bool) -> Result<()> {
        if writer.has_failed_append {
            self.flush_everything(writer)?;
            writer.has_failed_append = false;
        }
        if writer.log.address() >= writer.pacer.next_address {
            self.pace(writer)?;
        }
        if writer.log.blocks_short(need.log_bytes) > 0 || self.short_of_space.load(Relaxed) {
            self.secure_space(writer, need, inserts)?;
        }
        if !writer.memtable.has_room(need.arena_bytes, writer.log.address() + need.log_bytes) {
            while self.must_flush_before_freezing() {
                let keep = self.view.load().frozen.len().saturating_sub(1);
                self.stall(|| self.flush_or_reclaim(keep))?;
            }
            self.freeze(writer, need)?;
        }
        writer.log.make_room(self.space(), need.log_bytes).map(drop)
    }

    /// Hands the memtable to the flusher, and starts one that has room for `next`.
    pub(super) fn freeze(&self, writer: &mut Writer, next: Need) -> Result<()> {
        // The flush syncs the log up to here.
        writer.log.pad(self.space())?;
        let log_end = writer.position();
        let stored_bytes = self.stored_bytes(&self.version());
        let fresh = self.sizes.memtable(
            &self.arenas,
            log_end,
            next,
            stored_bytes,
            self.space().block_bytes,
        );
        writer.memtable = fresh;
        self.change_view(|view| {
            let memtable = std::mem::replace(&mut view.active, writer.memtable.memtable.clone());
            let log_start =
                view.frozen.first().map_or(view.version.flushed, |newest| newest.log_end);
            if log_end != log_start {
                view.frozen.insert(0, Frozen { memtable, log_end });
            }
        });
        Ok(())
    }

    /// Freezes the memtable and leaves the log's open block, so that a flush can free all the log.
    pub(super) fn retire_log(&self, writer: &mut Writer) -> Result<()> {
        writer.log.close(self.space())?;
        self.freeze(writer, Need::default())
    }

    pub(super) fn flush_everything(&self, writer: &mut Writer) -> Result<()> {
        self.retire_log(writer)?;
        self.flush_or_reclaim(0)
    }
}

/// Cheaper than an atomic addition, and as good while the writer's lock is held.
#[inline]
fn add_under_lock(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed) + amount, Relaxed);
}

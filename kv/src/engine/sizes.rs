//! The sizes that the engine works in, all derived from the write buffer and the device.

/// Memtables that wait for their flush hold at most this many write buffers of memory.
pub(super) const MAX_FROZEN_BUFFERS: u64 = 2;

/// And this many of log. Large values take little memory, so a burst of them can outrun the disk.
pub(super) const MAX_UNFLUSHED_LOG_BUFFERS: u64 = 12;

const MIN_WRITE_BUFFER_BYTES: u64 = 4 << 10;
const MAX_WRITE_BUFFER_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sizes {
    pub(super) block_bytes: u64,
    pub(super) write_buffer_bytes: u64,
    pub(super) table_bytes: u64,
    /// A compaction makes its output durable after this much.
    pub(super) step_bytes: u64,
    /// The backlog is looked at once for this many bytes of log.
    pub(super) pacing_bytes: u64,
}

impl Sizes {
    pub(super) fn new(write_buffer_bytes: u64, block_bytes: u64, capacity_bytes: u64) -> Sizes {
        let write_buffer_bytes = write_buffer_bytes
            .min(capacity_bytes / 32)
            .clamp(MIN_WRITE_BUFFER_BYTES, MAX_WRITE_BUFFER_BYTES);
        // A block that many tables share is seldom freed whole.
        let share_of_block_bytes = (block_bytes / 4).min(capacity_bytes / 256).min(4 << 20);
        let table_bytes =
            (write_buffer_bytes / 8).max(share_of_block_bytes).clamp(2 << 10, 16 << 20);
        Sizes {
            block_bytes,
            write_buffer_bytes,
            table_bytes,
            step_bytes: (write_buffer_bytes / 2).max(table_bytes),
            pacing_bytes: write_buffer_bytes / 64,
        }
    }

    /// How much log one memtable covers. A large store flushes less often; its replay is longer.
    pub(super) fn log_bytes(&self, stored_bytes: u64) -> u64 {
        (stored_bytes / 48).clamp(self.write_buffer_bytes, 4 * self.write_buffer_bytes)
    }

    /// How much of the value log one step of cleaning reads, and holds in memory.
    pub(super) fn cleaning_bytes(&self, stored_bytes: u64) -> u64 {
        (stored_bytes / 40).clamp(self.write_buffer_bytes / 4, self.write_buffer_bytes)
    }

    /// The default sizes, for tests of policies.
    #[cfg(test)]
    pub(super) fn usual() -> Sizes {
        Sizes::new(32 << 20, 512 << 10, u64::MAX)
    }
}

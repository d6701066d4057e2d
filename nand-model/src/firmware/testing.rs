//! A small drive for the unit tests of the parts.

use super::backend::Backend;
use super::buffer::WriteBuffer;
use super::die_queues::{DieQueues, Purpose};
use super::ftl::Ftl;
use super::gc::{Collector, Thresholds};
use super::layout::Layout;
use super::{FirmwareOptions, GcMode};
use crate::{DriveConfig, Medium};

pub(super) const PAGE_BYTES: u32 = 4096;

/// 4 channels of 2 dies. A die is one plane, of 16 blocks of 4 pages.
pub(super) fn config() -> DriveConfig {
    let mut config = DriveConfig::preset("ttflash").unwrap();
    let geometry = &mut config.geometry;
    (geometry.channels, geometry.dies_per_channel) = (4, 2);
    (geometry.blocks_per_plane, geometry.pages_per_block) = (16, 4);
    config
}

pub(super) fn options(gc: GcMode) -> FirmwareOptions {
    FirmwareOptions { gc, aged: false, ..FirmwareOptions::preset("ttflash").unwrap() }
}

pub(super) fn layout(gc: GcMode) -> Layout {
    Layout::new(&config(), &options(gc)).unwrap()
}

pub(super) fn backend(gc: GcMode) -> Backend {
    Backend::new(Medium::memory(config()).unwrap(), &options(gc)).unwrap()
}

pub(super) fn ftl(gc: GcMode) -> Ftl {
    backend(gc).ftl
}

/// Lets time pass until a command completes. It returns `None` if none is issued.
pub(super) fn next_completion(die_queues: &mut DieQueues) -> Option<Purpose> {
    loop {
        if let Some((issued, _)) = die_queues.pop_completion() {
            return Some(issued.purpose);
        }
        die_queues.set_time(die_queues.next_event_ns()?);
        die_queues.run_scheduler();
    }
}

pub(super) fn collector(gc: GcMode) -> Collector {
    Collector::new(&layout(gc), gc, Thresholds::new(&layout(gc), &options(gc)))
}

pub(super) fn buffer(gc: GcMode, pages: u32) -> WriteBuffer {
    let mut buffer = WriteBuffer::new(&layout(gc));
    buffer.set_capacity_pages(pages);
    buffer
}

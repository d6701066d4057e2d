//! When a plane needs GC, and what a collection keeps from other work.

use std::ops::Range;

use crate::firmware::ftl::Usage;
use crate::firmware::layout::Layout;
use crate::firmware::{FirmwareOptions, GcMode};

/// The free pages below which a plane collects, and below which its space is critical.
#[derive(Clone, Copy)]
pub(crate) struct Thresholds {
    plane_pages: u32,
    start_free_pages: u32,
    critical_free_pages: u32,
}

impl Thresholds {
    pub(crate) fn new(layout: &Layout, options: &FirmwareOptions) -> Self {
        let pages = |share: f64| (share * f64::from(layout.plane_pages)).ceil() as u32;
        Self {
            plane_pages: layout.plane_pages,
            start_free_pages: pages(options.gc_start_free_share),
            critical_free_pages: pages(options.gc_forced_free_share),
        }
    }

    /// At most half of the pages that are not live, or a full plane would collect for ever.
    pub(crate) fn start_free_pages(&self, live_pages: u32) -> u32 {
        self.start_free_pages.min((self.plane_pages - live_pages) / 2)
    }

    /// It shrinks in proportion to [`start_free_pages`](Self::start_free_pages).
    fn critical_free_pages(&self, live_pages: u32) -> u32 {
        let start = u64::from(self.start_free_pages(live_pages));
        let full_start = u64::from(self.start_free_pages.max(1));
        (start * u64::from(self.critical_free_pages) / full_start) as u32
    }

    pub(super) fn is_due(&self, usage: &Usage) -> bool {
        usage.free_pages < self.start_free_pages(usage.live_pages)
    }

    pub(super) fn is_critical(&self, usage: &Usage) -> bool {
        usage.free_pages < self.critical_free_pages(usage.live_pages)
    }
}

/// The number of a die's GC domain: the dies that take turns to collect.
pub(super) fn domain_of(layout: &Layout, mode: GcMode, die: u32) -> u32 {
    let channel = layout.geometry.channel_of(die);
    match mode {
        GcMode::Controller => 0,
        GcMode::Base => channel,
        // The dies that share stripes: those at one position on each of a stripe's channels.
        _ if mode.has_rotating_gc() => {
            let per_channel = layout.geometry.dies_per_channel;
            channel / layout.stripe_width * per_channel + die % per_channel
        }
        _ => die,
    }
}

/// The dies that a collection on `die` blocks until it ends.
pub(super) fn blocked_dies(
    layout: &Layout,
    mode: GcMode,
    die: u32,
    is_critical: bool,
) -> Range<u32> {
    match mode {
        GcMode::Controller => 0..layout.geometry.dies(),
        GcMode::Base => layout.dies_of_channel(layout.geometry.channel_of(die)),
        GcMode::Preemptive if !is_critical => die..die,
        _ => die..die + 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::firmware::testing::layout;

    #[test]
    fn both_thresholds_shrink_as_a_plane_fills() {
        let limits =
            Thresholds { plane_pages: 1000, start_free_pages: 300, critical_free_pages: 100 };
        let at = |live| (limits.start_free_pages(live), limits.critical_free_pages(live));
        assert_eq!([0, 400, 700, 1000].map(at), [(300, 100), (300, 100), (150, 50), (0, 0)]);
    }

    #[test]
    fn each_mode_blocks_what_it_says() {
        let blocked = |mode, is_critical| blocked_dies(&layout(mode), mode, 3, is_critical);
        assert_eq!(blocked(GcMode::Controller, false), 0..8);
        assert_eq!(blocked(GcMode::Base, false), 2..4);
        assert_eq!(blocked(GcMode::Plane, false), 3..4);
        assert!(blocked(GcMode::Preemptive, false).is_empty());
        assert_eq!(blocked(GcMode::Preemptive, true), 3..4);
    }
}

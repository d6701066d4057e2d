//! Scrubbing, and the repair of unreadable pages.
//!
//! A copyback never passes the controller's ECC engine, so idle dies reread what GC has copied.

use std::collections::VecDeque;
use std::ops::Range;

use super::buffer::NO_SLOT;
use super::controller::{Controller, NO_TENANT, Purpose};
use super::ftl::Stream;
use crate::scheduler::Command;
use crate::{Class, DriveError, Origin};

/// A die that is never idle forgets the oldest runs beyond this many.
const MAX_RUNS: usize = 4096;

/// Runs of physical pages that were copied and not read since.
#[derive(Default)]
pub(super) struct ScrubQueue(VecDeque<Range<u32>>);

impl ScrubQueue {
    pub(super) fn add(&mut self, page: u32) {
        match self.0.back_mut() {
            Some(run) if run.end == page => run.end += 1,
            _ => self.0.push_back(page..page + 1),
        }
        if self.0.len() > MAX_RUNS {
            self.0.pop_front();
        }
    }

    fn next(&mut self) -> Option<u32> {
        loop {
            match self.0.front_mut()?.next() {
                None => self.0.pop_front(),
                page => return page,
            };
        }
    }
}

impl Controller {
    /// Rereads one page behind the channel, if nothing else wants the channel or the die.
    pub(super) fn scrub_if_idle(&mut self, channel: u32) -> Result<(), DriveError> {
        if self.channel_load[channel as usize] > 0 {
            return Ok(());
        }
        let per_channel = self.layout.geometry.dies_per_channel;
        for die in channel * per_channel..(channel + 1) * per_channel {
            let state = &mut self.dies[die as usize];
            if state.issued > 0 || state.holds > 0 || state.collection.is_some() {
                continue;
            }
            let mut pages = std::iter::from_fn(|| state.scrub.next());
            let Some(logical) = pages.find_map(|page| self.ftl.content(page)) else { continue };
            self.stats.scrubbed_pages += 1;
            self.stats.page_reads += 1;
            let origin = Origin::new(NO_TENANT, Class::Gc);
            let read = Command::read(die, self.layout.geometry.page_bytes, origin);
            self.issue(die, read, Purpose::Unawaited)?;
            return self.repair(logical, true);
        }
        Ok(())
    }

    /// Writes a page again if it is unreadable and parity can rebuild it. Its stripe is read
    /// first if `needs_reads`.
    pub(super) fn repair(&mut self, logical: u32, needs_reads: bool) -> Result<(), DriveError> {
        if !self.layout.has_parity() || self.ftl.read(logical, 0, &mut []).is_ok() {
            return Ok(());
        }
        let (stripe, member) = self.stripes.stripe_and_member(logical);
        let planes = self.stripes.planes_now(stripe);
        let (Ok(data), true) = (self.load_page(logical), self.has_room(&planes, 1 << member))
        else {
            return Ok(());
        };
        let eviction = self.begin_eviction(NO_TENANT);
        for other in (0..self.layout.stripe_width).filter(|&other| needs_reads && other != member) {
            self.read_first(eviction, planes[other as usize])?;
        }
        let page = self.ftl.program(planes[member as usize], Stream::host(0), logical, &data)?;
        self.stats.repaired_pages += 1;
        self.plan_page(eviction, page, NO_SLOT);
        self.eviction_read_done(eviction)?;
        self.collect_if_due(planes[member as usize])
    }
}

//! The path of the host's reads, and ttFlash's GC-tolerant read.

use super::in_flight::{InFlight, PageSlice, RAM_NS};
use crate::firmware::backend::Backend;
use crate::firmware::buffer::WriteBuffer;
use crate::firmware::die_queues::{Purpose, QueuedRead};
use crate::firmware::gc::Collector;
use crate::firmware::members::Members;
use crate::firmware::rain::Loaded;
use crate::{Class, Completion, DriveError, WaitCause};

/// The start of one read.
pub(crate) struct ReadPath<'a> {
    pub(crate) request: &'a mut InFlight,
    pub(crate) buffer: &'a WriteBuffer,
    pub(crate) collector: &'a Collector,
    pub(crate) backend: &'a mut Backend,
}

impl ReadPath<'_> {
    /// Fills in the request's data, and queues the flash reads that it has to wait for.
    pub(crate) fn start(&mut self) -> Result<(), DriveError> {
        self.request.finished_ns += RAM_NS;
        self.request.waits.add(WaitCause::Flash, RAM_NS);
        let stripe_pages = self.backend.layout.stripe_pages;
        let mut lpns = self.request.extent.lpns.clone();
        while !lpns.is_empty() {
            let stripe = lpns.start / stripe_pages;
            let end = lpns.end.min((stripe + 1) * stripe_pages);
            let mut on_flash = Members::NONE;
            for lpn in lpns.start..end {
                if !self.read_from_ram(self.slice(lpn)) {
                    on_flash = on_flash.with(lpn - stripe * stripe_pages);
                }
            }
            self.read_from_flash(stripe, on_flash)?;
            lpns.start = end;
        }
        Ok(())
    }

    fn slice(&self, lpn: u32) -> PageSlice {
        self.request.slice(lpn, self.backend.layout.page_bytes())
    }

    /// Serves a slice if it needs no flash read, and returns whether it did.
    #[inline]
    fn read_from_ram(&mut self, slice: PageSlice) -> bool {
        let data = slice.of(&mut self.request.data);
        if let Some(entry) = self.buffer.find(slice.lpn) {
            let is_hit = entry.has_cached(slice.in_page());
            if is_hit {
                self.backend.counters.drive.buffer_hit_pages += 1;
                entry.read(slice.offset, data);
            }
            return is_hit;
        }
        if self.backend.ftl.needs_flash_read(slice.lpn) {
            return false;
        }
        if let Err(error) = self.backend.ftl.read(slice.lpn, slice.offset, data) {
            self.request.error = Some(error);
        }
        true
    }

    /// Reads some members of a stripe, which without parity is a single page.
    #[inline]
    fn read_from_flash(&mut self, stripe: u32, members: Members) -> Result<(), DriveError> {
        let (tenant, first_lpn) = (self.request.tenant, stripe * self.backend.layout.stripe_pages);
        let rebuilt = self.member_to_rebuild(stripe, members);
        for member in members.iter() {
            let slice = self.slice(first_lpn + member);
            let purpose = self.load(slice, rebuilt == Some(member));
            // A rebuild reads all the other members, so they need no reads of their own.
            if rebuilt.is_none() {
                let die = self.backend.die_to_read(tenant, slice.lpn);
                if let Some(upi) = &mut self.backend.upi {
                    upi.observe_read(tenant, die, self.backend.ftl.locate(slice.lpn));
                }
                queue_read(self.request, die, slice.lpn, slice.bytes, purpose, self.backend)?;
            }
        }
        if let Some(member) = rebuilt {
            self.backend.counters.drive.rebuilt_pages += 1;
            queue_rebuild_reads(self.request, first_lpn + member, self.backend)?;
        }
        Ok(())
    }

    /// Fills in a slice's data, and returns the purpose of a flash read of it.
    #[inline]
    fn load(&mut self, slice: PageSlice, must_rebuild: bool) -> Purpose {
        let Backend { ftl, rain, .. } = self.backend;
        let (request, lpn) = (self.request.id, slice.lpn);
        let data = slice.of(&mut self.request.data);
        let outcome = match must_rebuild {
            true => rain.rebuild(ftl, lpn, slice.offset, data).map(|()| Loaded::Rebuilt),
            false => rain.load(ftl, lpn, slice.offset, data),
        };
        // The entry of a partly written page already holds the old and new bytes, merged.
        if !data.is_empty()
            && let Some(entry) = self.buffer.find(lpn)
        {
            entry.read(slice.offset, data);
        }
        match outcome {
            Ok(Loaded::Read) => Purpose::HostRead { request },
            Ok(Loaded::Rebuilt) => Purpose::UncorrectableRead { request, lpn },
            Err(error) => {
                self.request.error = Some(error);
                Purpose::HostRead { request }
            }
        }
    }

    /// The paper's rule: rebuild a blocked member if its collection has longer to run than one
    /// read for each busy channel among the extra reads. Parity can stand in for only one member.
    #[inline]
    fn member_to_rebuild(&mut self, stripe: u32, wanted: Members) -> Option<u32> {
        let Backend { layout, times, rain, die_queues, .. } = &*self.backend;
        if !layout.has_parity() || !self.collector.is_busy() {
            return None;
        }
        let planes = rain.planes(stripe);
        if !planes.of(wanted).any(|plane| die_queues.is_plane_blocked(plane)) {
            return None;
        }
        let member = planes.only_member(|plane| die_queues.is_plane_blocked(plane))?;
        let extra_planes = planes.of(rain.all_members().difference(wanted));
        let busy_channels = extra_planes
            .map(|plane| layout.geometry.channel_of(layout.die_of_plane(plane)))
            .filter(|&channel| die_queues.is_channel_busy(channel))
            .count();
        let blocked_die = layout.die_of_plane(planes.plane(member));
        let remaining_ns = self.collector.remaining_ns(blocked_die, self.backend);
        if remaining_ns <= busy_channels as u64 * times.read_ns {
            return None;
        }
        let Backend { ftl, rain, .. } = self.backend;
        let can_rebuild = rain.rebuild(ftl, rain.lpn(stripe, member), 0, &mut []).is_ok();
        can_rebuild.then_some(member)
    }
}

/// Follows a read that failed its ECC check with the reads that rebuild its page.
pub(crate) fn uncorrectable_read_done(
    request: &mut InFlight,
    lpn: u32,
    read: &Completion,
    backend: &mut Backend,
) -> Result<(), DriveError> {
    request.uncorrectable_read_ns = read.finished_ns - read.submitted_ns;
    request.reads_left -= 1;
    queue_rebuild_reads(request, lpn, backend)
}

/// Queues a read of every other member of the page's stripe.
fn queue_rebuild_reads(
    request: &mut InFlight,
    lpn: u32,
    backend: &mut Backend,
) -> Result<(), DriveError> {
    let (stripe, missing) = backend.rain.stripe_and_member(lpn);
    let (planes, bytes) = (backend.rain.planes(stripe), backend.layout.geometry.page_bytes);
    let purpose = Purpose::RebuildRead { request: request.id };
    for member in backend.rain.all_members().without(missing).iter() {
        let die = backend.layout.die_of_plane(planes.plane(member));
        queue_read(request, die, backend.rain.lpn(stripe, member), bytes, purpose, backend)?;
    }
    Ok(())
}

#[inline]
fn queue_read(
    request: &mut InFlight,
    die: u32,
    lpn: u32,
    bytes: u32,
    purpose: Purpose,
    backend: &mut Backend,
) -> Result<(), DriveError> {
    request.reads_left += 1;
    request.met_gc |= backend.die_queues.holds_host_reads(die);
    let class = if request.is_background { Class::Background } else { Class::Foreground };
    let target = backend.ftl.read_target(lpn);
    let read = QueuedRead { purpose, tenant: request.tenant, bytes, target, class };
    backend.die_queues.queue_read(die, read, &mut backend.counters)
}

//! The host's reads, and ttFlash's GC-tolerant read.

use super::controller::{Controller, PageReadOrder, Purpose};
use super::ftl::Location;
use super::host::{Piece, RAM_NS};
use super::rain::PARITY_NS;
use super::slab::bits;
use crate::{Completion, DriveError, WaitCause};

impl Controller {
    pub(super) fn start_read(&mut self, id: u32) -> Result<(), DriveError> {
        let request = &mut self.requests[id];
        let (mut pages, mut data) = (request.pages.clone(), std::mem::take(&mut request.data));
        request.finished_ns += RAM_NS;
        request.waits.add(WaitCause::Flash, RAM_NS);
        while !pages.is_empty() {
            let stripe_pages = self.layout.stripe_pages;
            let stripe = pages.start / stripe_pages;
            let end = pages.end.min((stripe + 1) * stripe_pages);
            let mut on_flash = 0;
            for logical in pages.start..end {
                let piece = self.requests[id].piece(logical, self.layout.page_bytes());
                if !self.read_from_ram(id, piece, piece.of(&mut data)) {
                    on_flash |= 1 << (logical - stripe * stripe_pages);
                }
            }
            self.read_members(id, stripe, on_flash, &mut data)?;
            pages.start = end;
        }
        self.requests[id].data = data;
        if self.requests[id].reads_left == 0 {
            self.finish(id);
        }
        Ok(())
    }

    /// Serves a piece that needs no flash read, and returns whether it was one.
    fn read_from_ram(&mut self, id: u32, piece: Piece, bytes: &mut [u8]) -> bool {
        let buffer = &self.tenants[self.requests[id].tenant as usize].buffer;
        if let Some((slot, _)) = buffer.find(piece.logical) {
            let known = buffer.entries[slot].known;
            let is_hit = known.0 <= piece.offset && piece.offset + piece.bytes <= known.1;
            self.stats.buffer_hit_pages += u64::from(is_hit);
            return is_hit && self.copy_from_buffer(id, piece, bytes);
        }
        if self.costs_a_read(piece.logical) {
            return false;
        }
        if let Err(error) = self.ftl.read(piece.logical, piece.offset, bytes) {
            self.requests[id].error = Some(error);
        }
        true
    }

    fn copy_from_buffer(&self, id: u32, piece: Piece, bytes: &mut [u8]) -> bool {
        let buffer = &self.tenants[self.requests[id].tenant as usize].buffer;
        let Some((slot, _)) = buffer.find(piece.logical) else { return false };
        let stored = buffer.entries[slot].data.get(piece.offset as usize..).unwrap_or_default();
        let (head, zeros) = bytes.split_at_mut(stored.len().min(bytes.len()));
        head.copy_from_slice(&stored[..head.len()]);
        zeros.fill(0);
        true
    }

    /// Reads some members of a stripe, which without parity is a single page.
    fn read_members(
        &mut self,
        id: u32,
        stripe: u32,
        members: u32,
        data: &mut [u8],
    ) -> Result<(), DriveError> {
        let (tenant, first) = (self.requests[id].tenant, stripe * self.layout.stripe_pages);
        let rebuilt = self.member_to_rebuild(stripe, members);
        for member in bits(members) {
            let piece = self.requests[id].piece(first + member, self.layout.page_bytes());
            let bytes = piece.of(data);
            let outcome = match rebuilt == Some(member) {
                true => self.rebuild(piece.logical, piece.offset, bytes).map(|()| false),
                false => self.load(piece.logical, piece.offset, bytes),
            };
            let purpose = match outcome {
                Ok(false) => Purpose::HostRead { request: id },
                Ok(true) => Purpose::FailingRead { request: id, logical: piece.logical },
                Err(error) => {
                    self.requests[id].error = Some(error);
                    Purpose::HostRead { request: id }
                }
            };
            // A partly written page is merged from both, and the buffer holds the result.
            if !bytes.is_empty() {
                self.copy_from_buffer(id, piece, bytes);
            }
            if rebuilt.is_none() {
                let die = self.layout.die_of_plane(self.plane_of(tenant, piece.logical));
                self.observe_read(tenant, die, piece.logical);
                self.read_for(id, die, piece.bytes, purpose)?;
            }
        }
        if let Some(member) = rebuilt {
            self.stats.rebuilt_pages += 1;
            self.read_others(id, first + member)?;
        }
        Ok(())
    }

    /// The paper's rule: rebuild if the collection has longer to run than a read takes for each
    /// busy channel among the extra reads. One parity covers only one blocked member.
    fn member_to_rebuild(&mut self, stripe: u32, wanted: u32) -> Option<u32> {
        if !self.layout.has_parity() || !self.collecting.is_running() {
            return None;
        }
        let planes = self.stripes.planes_now(stripe);
        if !bits(wanted).any(|member| self.is_blocked(planes[member as usize])) {
            return None;
        }
        let member = self.only_blocked_member(&planes)?;
        let extra = (0..self.layout.stripe_width).filter(|other| wanted & (1 << other) == 0);
        let die_of = |member: u32| self.layout.die_of_plane(planes[member as usize]);
        let channel_of = |member| self.dies[die_of(member) as usize].channel as usize;
        let busy_channels = extra.filter(|&other| self.channel_load[channel_of(other)] > 0).count();
        let pays =
            self.collection_left_ns(die_of(member)) > busy_channels as u64 * self.times.read_ns;
        let logical = self.stripes.logical(stripe, member);
        (pays && self.rebuild(logical, 0, &mut []).is_ok()).then_some(member)
    }

    pub(super) fn only_blocked_member(&self, planes: &[u32]) -> Option<u32> {
        let members = 0..self.layout.stripe_width;
        let mut blocked = members.filter(|&member| self.is_blocked(planes[member as usize]));
        blocked.next().filter(|_| blocked.next().is_none())
    }

    /// The plane that a read of a logical page goes to.
    pub(super) fn plane_of(&self, tenant: u32, logical: u32) -> u32 {
        match self.ftl.locate(logical) {
            Location::Flash(page) => page / self.layout.plane_pages,
            _ if self.is_unified() => self.stripes.home_plane(logical),
            _ => {
                let tenant = &self.tenants[tenant as usize];
                let index = (logical - tenant.first_page) as usize % tenant.first_planes.len();
                tenant.first_planes[index]
            }
        }
    }

    fn read_others(&mut self, id: u32, logical: u32) -> Result<(), DriveError> {
        let (stripe, missing) = self.stripes.stripe_and_member(logical);
        let (planes, bytes) = (self.stripes.planes_now(stripe), self.layout.geometry.page_bytes);
        for member in (0..self.layout.stripe_width).filter(|&member| member != missing) {
            let die = self.layout.die_of_plane(planes[member as usize]);
            self.read_for(id, die, bytes, Purpose::RebuildRead { request: id })?;
        }
        Ok(())
    }

    fn read_for(
        &mut self,
        id: u32,
        die: u32,
        bytes: u32,
        purpose: Purpose,
    ) -> Result<(), DriveError> {
        let request = &mut self.requests[id];
        request.reads_left += 1;
        request.met_gc |= self.dies[die as usize].holds > 0;
        let tenant = request.tenant;
        self.order_read(die, PageReadOrder { purpose, bytes, tenant, is_for_host: true })
    }

    pub(super) fn read_failed(
        &mut self,
        id: u32,
        logical: u32,
        read: &Completion,
    ) -> Result<(), DriveError> {
        self.requests[id].failed_read_ns = read.finished_ns - read.submitted_ns;
        self.read_others(id, logical)?;
        self.requests[id].reads_left -= 1;
        self.repair(logical, false)
    }

    pub(super) fn page_arrived(
        &mut self,
        id: u32,
        read: &Completion,
        is_for_rebuild: bool,
    ) -> Result<(), DriveError> {
        let request = &mut self.requests[id];
        request.met_gc |= read.waits.get_ns(WaitCause::Gc) > 0;
        let parity_ns = if is_for_rebuild { PARITY_NS } else { 0 };
        if read.finished_ns + parity_ns > request.finished_ns {
            let before_ns = read.submitted_ns - request.started_ns;
            let failed_ns = if is_for_rebuild { request.failed_read_ns.min(before_ns) } else { 0 };
            (request.finished_ns, request.waits) = (read.finished_ns + parity_ns, read.waits);
            request.waits.add(WaitCause::Flash, parity_ns + failed_ns);
            request.waits.add(WaitCause::Gc, before_ns - failed_ns);
        }
        request.reads_left -= 1;
        if request.reads_left > 0 {
            return Ok(());
        }
        let tenant = request.tenant;
        self.finish(id);
        if self.tenants[tenant as usize].host_queue.is_empty() {
            Ok(())
        } else {
            self.serve(tenant)
        }
    }
}

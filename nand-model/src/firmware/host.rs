//! The host's side: the queues of requests, and writes into the buffer.

use std::ops::Range;

use super::controller::Controller;
use super::ftl::Location;
use super::{Finished, Request, RequestKind, TenantId};
use crate::{DriveError, WaitCause, Waits};

/// An assumption: the time to serve a request from the controller's RAM.
pub(super) const RAM_NS: u64 = 1_000;

/// The part of one page that a request covers.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub(super) logical: u32,
    pub(super) offset: u32,
    pub(super) bytes: u32,
    /// Where it starts in the request's data.
    pub(super) at: usize,
}

impl Piece {
    /// Its part of a request's data, which is empty if the request has none.
    pub(super) fn of(self, data: &mut [u8]) -> &mut [u8] {
        data.get_mut(self.at..self.at + self.bytes as usize).unwrap_or_default()
    }
}

#[derive(Default)]
pub(super) struct InFlight {
    pub(super) tenant: u32,
    kind: RequestKind,
    /// Its bytes, counted from the drive's first logical page.
    range: Range<u64>,
    /// The logical pages that are not dealt with yet.
    pub(super) pages: Range<u32>,
    /// To write, or as read. Empty for a request without data.
    pub(super) data: Vec<u8>,
    is_awaited: bool,
    pub(super) is_answered: bool,
    due_ns: u64,
    /// When it entered the drive.
    pub(super) started_ns: u64,
    /// What a stopwatch read when it began to wait.
    watch_ns: u64,
    queue_waits: Waits,
    pub(super) reads_left: u32,
    /// When its slowest page so far came, and why.
    pub(super) finished_ns: u64,
    pub(super) waits: Waits,
    /// The time lost to a read that failed its ECC check.
    pub(super) failed_read_ns: u64,
    pub(super) met_gc: bool,
    pub(super) error: Option<DriveError>,
}

impl InFlight {
    pub(super) fn piece(&self, logical: u32, page_bytes: u64) -> Piece {
        let page_start = u64::from(logical) * page_bytes;
        let start = self.range.start.max(page_start);
        let end = self.range.end.min(page_start + page_bytes);
        let at = (start - self.range.start) as usize;
        Piece { logical, offset: (start - page_start) as u32, bytes: (end - start) as u32, at }
    }
}

impl Controller {
    /// Queues a request. An awaited one stays in `requests` until its task releases it.
    pub(super) fn submit(
        &mut self,
        tenant: TenantId,
        request: Request,
        data: Vec<u8>,
        is_awaited: bool,
    ) -> Result<u32, DriveError> {
        let (range, pages) = self.resolve(tenant, request)?;
        let id = self.requests.take();
        let state = &mut self.tenants[tenant.0 as usize];
        self.requests[id] = InFlight {
            tenant: tenant.0,
            kind: request.kind,
            range,
            pages,
            data,
            is_awaited,
            due_ns: request.due_ns.unwrap_or(self.now_ns).min(self.now_ns),
            watch_ns: state.stalled.read(self.now_ns),
            ..InFlight::default()
        };
        state.host_queue.push_back(id);
        self.serve(tenant.0)?;
        Ok(id)
    }

    /// A request's bytes and pages among those of the whole drive.
    pub(super) fn resolve(
        &self,
        id: TenantId,
        Request { kind, offset, bytes, .. }: Request,
    ) -> Result<(Range<u64>, Range<u32>), DriveError> {
        let (tenant, page_bytes) = (self.tenant(id)?, self.layout.page_bytes());
        let capacity = u64::from(tenant.pages) * page_bytes;
        if offset.checked_add(bytes).is_none_or(|end| end > capacity) {
            let reason = format!("{bytes} bytes at {offset} pass the tenant's {capacity} bytes");
            return Err(DriveError::bad_command(reason));
        }
        let start = u64::from(tenant.first_page) * page_bytes + offset;
        let end = start + bytes;
        let (first, last) = match kind {
            _ if bytes == 0 => (0, 0),
            RequestKind::Trim => (start.div_ceil(page_bytes), end / page_bytes),
            _ => (start / page_bytes, end.div_ceil(page_bytes)),
        };
        Ok((start..end, first as u32..last.max(first) as u32))
    }

    /// Moves a tenant's requests on as far as the drive's queue and the buffer allow.
    pub(super) fn serve(&mut self, tenant: u32) -> Result<(), DriveError> {
        loop {
            self.absorb_writes(tenant)?;
            let state = &mut self.tenants[tenant as usize];
            if state.in_drive == self.options.queue_depth {
                return Ok(());
            }
            let Some(id) = state.host_queue.pop_front() else { return Ok(()) };
            state.in_drive += 1;
            let request = &mut self.requests[id];
            (request.started_ns, request.finished_ns) = (self.now_ns, self.now_ns);
            if request.due_ns < self.now_ns {
                let stalled_ns = state.stalled.read(self.now_ns) - request.watch_ns;
                let others = match state.writes.is_empty() {
                    true => WaitCause::OwnReads,
                    false => WaitCause::OwnWrites,
                };
                request.queue_waits.add(WaitCause::Gc, stalled_ns);
                request.queue_waits.add(others, self.now_ns - request.due_ns - stalled_ns);
            }
            if request.kind == RequestKind::Read {
                self.start_read(id)?;
            } else {
                request.watch_ns = self.collecting.read(self.now_ns);
                state.writes.push_back(id);
            }
        }
    }

    /// Lets every tenant use the dies and buffer space that have come free.
    pub(super) fn serve_writers(&mut self) -> Result<(), DriveError> {
        let (first, tenants) = (self.first_to_flush, self.tenants.len() as u32);
        self.first_to_flush = if first + 1 < tenants { first + 1 } else { 0 };
        (first..tenants).chain(0..first).try_for_each(|tenant| self.serve(tenant))
    }

    pub(super) fn finish(&mut self, id: u32) {
        let request = &mut self.requests[id];
        if request.kind == RequestKind::Read {
            self.stats.reads += 1;
            if request.met_gc {
                self.stats.gc_blocked_reads += 1;
            } else if request.queue_waits.get_ns(WaitCause::Gc) > 0 {
                self.stats.queue_blocked_reads += 1;
            }
        }
        if request.started_ns > request.due_ns {
            for cause in [WaitCause::Gc, WaitCause::OwnReads, WaitCause::OwnWrites] {
                request.waits.add(cause, request.queue_waits.get_ns(cause));
            }
        }
        let tenant = &mut self.tenants[request.tenant as usize];
        tenant.in_drive -= 1;
        if request.is_awaited {
            request.is_answered = true;
            return;
        }
        let InFlight { kind, due_ns, finished_ns, waits, .. } = *request;
        let failed = request.error.is_some();
        tenant.finished.push(Finished { kind, due_ns, finished_ns, waits, failed });
        self.requests.release(id);
    }

    fn absorb_writes(&mut self, tenant: u32) -> Result<(), DriveError> {
        loop {
            while let Some(&id) = self.tenants[tenant as usize].writes.front()
                && self.absorb(id)
            {
                self.tenants[tenant as usize].writes.pop_front();
                let request = &mut self.requests[id];
                let collecting_ns = self.collecting.read(self.now_ns) - request.watch_ns;
                let waited_ns = self.now_ns - request.started_ns;
                request.waits.add(WaitCause::Gc, collecting_ns);
                request.waits.add(WaitCause::OwnWrites, waited_ns - collecting_ns);
                request.waits.add(WaitCause::Flash, RAM_NS);
                request.finished_ns = self.now_ns + RAM_NS;
                self.finish(id);
            }
            self.flush(tenant)?;
            // Evicting a trim makes room at once.
            let state = &self.tenants[tenant as usize];
            if state.writes.is_empty() || state.buffer.is_full() {
                return Ok(());
            }
        }
    }

    /// Puts as much of a write or trim in the buffer as fits, and returns whether that was all.
    fn absorb(&mut self, id: u32) -> bool {
        let InFlight { tenant, kind, ref pages, .. } = self.requests[id];
        let mut pages = pages.clone();
        if kind == RequestKind::Trim {
            let fits = !self.layout.has_parity() || !self.tenants[tenant as usize].buffer.is_full();
            if fits {
                self.trim_pages(tenant, pages);
            }
            return fits;
        }
        let mut data = std::mem::take(&mut self.requests[id].data);
        while !pages.is_empty() {
            let piece = self.requests[id].piece(pages.start, self.layout.page_bytes());
            match self.write_piece(tenant, piece, piece.of(&mut data)) {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => self.requests[id].error = Some(error),
            }
            pages.start += 1;
        }
        (self.requests[id].data, self.requests[id].pages.start) = (data, pages.start);
        pages.is_empty()
    }

    /// Writes `bytes`, or zeros if there are none. It returns whether the buffer had room.
    pub(super) fn write_piece(
        &mut self,
        tenant: u32,
        piece: Piece,
        bytes: &[u8],
    ) -> Result<bool, DriveError> {
        let page_bytes = self.layout.geometry.page_bytes;
        let (start, end) = (piece.offset, piece.offset + piece.bytes);
        let buffer = &mut self.tenants[tenant as usize].buffer;
        let slot = match buffer.find(piece.logical) {
            Some((slot, true)) => {
                buffer.touch(slot);
                slot
            }
            _ if buffer.is_full() => return Ok(false),
            _ if piece.bytes == page_bytes => buffer.insert(piece.logical),
            older => {
                let old_data = self.load_page(piece.logical)?;
                let is_known = older.is_some() || !self.costs_a_read(piece.logical);
                let buffer = &mut self.tenants[tenant as usize].buffer;
                let slot = buffer.insert(piece.logical);
                buffer.entries[slot].data = old_data;
                buffer.entries[slot].known = if is_known { (0, page_bytes) } else { (start, end) };
                slot
            }
        };
        let entry = &mut self.tenants[tenant as usize].buffer.entries[slot];
        entry.is_trim = false;
        if start <= entry.known.1 && end >= entry.known.0 {
            entry.known = (entry.known.0.min(start), entry.known.1.max(end));
        }
        let (start, end, stored) = (start as usize, end as usize, entry.data.len());
        if bytes.is_empty() || !self.ftl.stores_data {
            entry.data[start.min(stored)..end.min(stored)].fill(0);
        } else {
            entry.data.resize(stored.max(end), 0);
            entry.data[start..end].copy_from_slice(bytes);
        }
        Ok(true)
    }

    /// Whether the page has to be fetched from flash.
    pub(super) fn costs_a_read(&self, logical: u32) -> bool {
        match self.ftl.locate(logical) {
            Location::Flash(_) => true,
            Location::Untouched => self.options.aged,
            Location::Trimmed | Location::Lost => false,
        }
    }

    pub(super) fn trim_pages(&mut self, tenant: u32, pages: Range<u32>) {
        let stripe_pages = self.layout.stripe_pages;
        let stripes = pages.start.div_ceil(stripe_pages)..pages.end / stripe_pages;
        let whole = stripes.start * stripe_pages..stripes.end * stripe_pages;
        let buffer = &mut self.tenants[tenant as usize].buffer;
        for logical in pages {
            buffer.forget(logical);
            if whole.contains(&logical) {
                self.ftl.trim(logical);
            } else {
                let slot = buffer.insert(logical);
                buffer.entries[slot].known = (0, self.layout.geometry.page_bytes);
                buffer.entries[slot].is_trim = true;
            }
        }
        if self.layout.has_parity() {
            let parity = self.stripes.parity_member();
            stripes.for_each(|stripe| self.ftl.trim(self.stripes.logical(stripe, parity)));
        }
    }
}

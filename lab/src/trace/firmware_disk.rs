//! A trace's requests on the conventional firmware, which has pages to overwrite.

use std::sync::Arc;

use nand_model::firmware::{FirmwareDrive, Request, RequestKind, TenantId};

use super::disk::Disk;
use super::replayer::default_footprint_bytes;
use super::{Operation, Trace, TraceReplayer};
use crate::Error;

/// The pages of one write, when a footprint is filled.
const FILL_PAGES: u64 = 64;
/// The most requests that `warm_buffer` reads.
const MAX_WARMING_REQUESTS: usize = 1_000_000;

pub(crate) fn request_of(request: &super::Request, page_bytes: u64) -> Request {
    let kind = match request.operation {
        Operation::Read => RequestKind::Read,
        Operation::Write => RequestKind::Write,
        Operation::Trim => RequestKind::Trim,
    };
    Request::new(kind, request.first_page * page_bytes, request.pages * page_bytes)
}

/// A trace that plays straight on the firmware.
///
/// Its footprint is written first, as on a virtual SSD. On an aged drive with no footprint given,
/// nothing is written, and the trace uses all of the tenant's addresses as ageing left them.
pub(crate) fn replayer(
    drive: FirmwareDrive,
    tenant: TenantId,
    is_aged: bool,
    trace: &Trace,
    footprint_bytes: Option<u64>,
) -> Result<TraceReplayer, Error> {
    let page_bytes = u64::from(drive.geometry().page_bytes);
    let capacity_bytes = drive.capacity_bytes(tenant).map_err(Error::failed)?;
    let usual_bytes = if is_aged { u64::MAX } else { default_footprint_bytes(trace) };
    let bytes = footprint_bytes.unwrap_or(usual_bytes.min(capacity_bytes));
    if bytes > capacity_bytes {
        let (mib, most_mib) = (bytes >> 20, capacity_bytes >> 20);
        return Err(Error::invalid(format!("a footprint of {mib} MiB exceeds its {most_mib} MiB")));
    }
    let pages = bytes.div_ceil(page_bytes);
    if !is_aged || footprint_bytes.is_some() {
        for first in (0..pages).step_by(FILL_PAGES as usize) {
            let bytes = FILL_PAGES.min(pages - first) * page_bytes;
            let write = Request::new(RequestKind::Write, first * page_bytes, bytes);
            drive.serve(tenant, write).map_err(Error::failed)?;
        }
    }
    if is_aged {
        warm_buffer(&drive, tenant, trace, pages * page_bytes)?;
    }
    let runtime = drive.runtime().clone();
    Ok(TraceReplayer::on_disk(
        runtime,
        Arc::new(FirmwareDisk { drive, tenant, page_bytes, pages }),
        trace,
    ))
}

/// Fills the write buffer from the trace's own writes, for a realistic mix of full and partial
/// stripes. They are shifted by half the address space, so that the replay does not hit them.
pub(crate) fn warm_buffer(
    drive: &FirmwareDrive,
    tenant: TenantId,
    trace: &Trace,
    capacity_bytes: u64,
) -> Result<(), Error> {
    let page_bytes = u64::from(drive.geometry().page_bytes);
    let pages = capacity_bytes / page_bytes;
    // A multiple of every stripe's length up to 8, so that aligned writes stay aligned.
    let distance = pages / 2 / 420 * 420;
    let requests = trace.requests(capacity_bytes, page_bytes)?.take(MAX_WARMING_REQUESTS);
    let writes =
        requests.map_while(Result::ok).filter(|request| request.operation == Operation::Write);
    let writes = writes.map(|write| {
        let first_page = ((write.first_page + distance) % pages).min(pages - write.pages);
        (first_page * page_bytes, write.pages * page_bytes)
    });
    drive.warm_buffer(tenant, writes).map_err(Error::failed)
}

struct FirmwareDisk {
    drive: FirmwareDrive,
    tenant: TenantId,
    page_bytes: u64,
    pages: u64,
}

impl Disk for FirmwareDisk {
    fn page_bytes(&self) -> u64 {
        self.page_bytes
    }

    fn pages(&self) -> u64 {
        self.pages
    }

    fn serve(&self, request: &super::Request) -> Result<(), Error> {
        self.drive.serve(self.tenant, request_of(request, self.page_bytes)).map_err(Error::failed)
    }
}

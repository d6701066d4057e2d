//! Fits a trace's records to a drive, and keeps count of what that changed.

use std::collections::VecDeque;
use std::sync::Arc;

use super::arrivals::ArrivalClock;
use super::scan::{Records, Scan};
use super::{Operation, Record, SECOND_NS};
use crate::Error;

/// Bounds the memory for spreading one second's requests over that second.
const MAX_SPREAD_REQUESTS: usize = 1 << 20;
/// A century, which leaves the simulated clock room to finish the last request.
const MAX_ARRIVAL_NS: f64 = 3.2e18;

/// A request that fits the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request {
    /// When it arrives, counted from the first request. Never less than the one before.
    pub at_ns: u64,
    pub operation: Operation,
    pub first_page: u64,
    /// At least one, and all within the drive.
    pub pages: u64,
}

/// The requests of a trace, in order. It ends after an error.
pub(crate) struct Requests {
    scan: Arc<Scan>,
    records: Option<Records>,
    records_read: u64,
    arrivals: ArrivalClock,
    placement: Placement,
    ready: VecDeque<Request>,
    /// The request after those in `ready`, if it has been read already.
    lookahead: Option<Request>,
    latest_ns: u64,
}

impl Requests {
    pub(super) fn new(
        scan: Arc<Scan>,
        capacity_bytes: u64,
        page_bytes: u64,
    ) -> Result<Self, Error> {
        if page_bytes == 0 || capacity_bytes < page_bytes {
            return Err(Error::invalid(format!(
                "a capacity of {capacity_bytes} bytes holds no page of {page_bytes} bytes"
            )));
        }
        let capacity_pages = capacity_bytes / page_bytes;
        Ok(Self {
            records: Some(scan.records(capacity_pages * page_bytes)?),
            records_read: 0,
            arrivals: ArrivalClock::default(),
            placement: Placement::new(&scan, capacity_pages, page_bytes),
            ready: VecDeque::new(),
            lookahead: None,
            latest_ns: 0,
            scan,
        })
    }

    /// Makes a synthetic trace go on for ever. Started again, it would keep to the same few addresses.
    pub(super) fn prolong(&mut self) {
        if let Some(Records::Synthetic(generator)) = &mut self.records {
            generator.never_end();
        }
    }

    /// One sentence for each kind of change made to the requests so far.
    pub(crate) fn notes(&self) -> Vec<String> {
        let scan = &self.scan;
        let mut notes = scan.notes.clone();
        let devices = scan.device_end_bytes.iter().filter(|end| **end > 0).count();
        if devices > 1 {
            notes.push(format!("Devices, laid end to end in one address space: {devices}."));
        }
        if scan.has_whole_seconds() {
            notes
                .push("Times are whole seconds; each second's requests are spread over it.".into());
        }
        let scales =
            [("Request rate", scan.source.rate_scale), ("Request size", scan.source.size_scale)];
        for (what, scale) in scales.into_iter().filter(|(_, scale)| *scale != 1.0) {
            notes.push(format!("{what} scaled by {scale}."));
        }
        let adjustments = self.arrivals.adjustments().map(|(count, what)| (count, what.to_owned()));
        let adjustments = adjustments.into_iter().chain(self.placement.adjustments());
        notes.extend(
            adjustments.filter(|(count, _)| *count > 0).map(|(n, what)| format!("{what}: {n}.")),
        );
        notes
    }

    /// The next request, at the trace's own pace.
    fn read(&mut self) -> Result<Option<Request>, Error> {
        while let Some(records) = &mut self.records {
            let Some(record) = records.next()? else {
                self.records = None;
                let counts = self.scan.counts;
                if self.records_read != counts.requests + counts.trims {
                    let problem = "the file changed while it was being played".into();
                    return Err(self.scan.source.file_error(problem));
                }
                break;
            };
            self.records_read += 1;
            let at_ns = self.arrivals.arrival_ns(record.time_ns);
            if let Some((first_page, pages)) = self.placement.place(&record) {
                return Ok(Some(Request { at_ns, operation: record.operation, first_page, pages }));
            }
        }
        Ok(None)
    }

    fn read_spread(&mut self) -> Result<Option<Request>, Error> {
        if self.ready.is_empty() {
            self.ready.extend(self.lookahead.take());
            while let Some(request) = self.read()? {
                let starts_a_second = self.ready.front().is_some_and(|r| r.at_ns != request.at_ns);
                if starts_a_second || self.ready.len() == MAX_SPREAD_REQUESTS {
                    self.lookahead = Some(request);
                    break;
                }
                self.ready.push_back(request);
            }
            let count = self.ready.len() as u64;
            for (index, request) in (0..).zip(&mut self.ready) {
                request.at_ns = request.at_ns.saturating_add(index * SECOND_NS / count);
            }
        }
        Ok(self.ready.pop_front())
    }

    fn read_scaled(&mut self) -> Result<Option<Request>, Error> {
        let request = if self.scan.has_whole_seconds() { self.read_spread() } else { self.read() };
        let Some(request) = request? else { return Ok(None) };
        let at_ns = (request.at_ns as f64 / self.scan.source.rate_scale).round();
        if at_ns > MAX_ARRIVAL_NS {
            let problem = "at this rate the trace lasts more than a century".into();
            return Err(self.scan.source.file_error(problem));
        }
        self.latest_ns = self.latest_ns.max(at_ns as u64);
        Ok(Some(Request { at_ns: self.latest_ns, ..request }))
    }
}

impl Iterator for Requests {
    type Item = Result<Request, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let request = self.read_scaled();
        if request.is_err() {
            (self.records, self.lookahead) = (None, None);
            self.ready.clear();
        }
        request.transpose()
    }
}

/// Maps byte ranges on the trace's devices to page ranges on the drive.
struct Placement {
    capacity_pages: u64,
    page_bytes: u64,
    size_scale: f64,
    device_first_pages: Vec<u128>,
    unaligned: u64,
    folded: u64,
    oversized: u64,
    empty_trims: u64,
}

impl Placement {
    fn new(scan: &Scan, capacity_pages: u64, page_bytes: u64) -> Self {
        let first_pages = scan.device_end_bytes.iter().scan(0, |next_page, end_byte| {
            let first_page = *next_page;
            *next_page += u128::from(end_byte.div_ceil(page_bytes));
            Some(first_page)
        });
        Self {
            capacity_pages,
            page_bytes,
            size_scale: scan.source.size_scale,
            device_first_pages: first_pages.collect(),
            unaligned: 0,
            folded: 0,
            oversized: 0,
            empty_trims: 0,
        }
    }

    /// The first page and the number of pages; none for a trim that covers no whole page.
    fn place(&mut self, record: &Record) -> Option<(u64, u64)> {
        let page_bytes = self.page_bytes;
        let length_bytes = ((record.length_bytes as f64 * self.size_scale).round() as u64).max(1);
        let start_byte = record.offset_bytes.min(u64::MAX - length_bytes);
        let end_byte = start_byte + length_bytes;
        let (start, end) = if record.operation == Operation::Trim {
            // The rest of a page that is trimmed in part still holds data.
            (start_byte.div_ceil(page_bytes), end_byte / page_bytes)
        } else {
            let aligned = [start_byte, end_byte].iter().all(|at| at.is_multiple_of(page_bytes));
            self.unaligned += u64::from(!aligned);
            (start_byte / page_bytes, end_byte.div_ceil(page_bytes))
        };
        if end <= start {
            self.empty_trims += 1;
            return None;
        }
        self.oversized += u64::from(end - start > self.capacity_pages);
        let pages = (end - start).min(self.capacity_pages);
        let wanted = self.device_first_pages.get(record.device).unwrap_or(&0) + u128::from(start);
        let folded = (wanted % u128::from(self.capacity_pages)) as u64;
        let first_page = folded.min(self.capacity_pages - pages);
        self.folded += u64::from(u128::from(first_page) != wanted);
        Some((first_page, pages))
    }

    fn adjustments(&self) -> [(u64, String); 4] {
        let page_bytes = self.page_bytes;
        let mib = (self.capacity_pages * page_bytes) >> 20;
        [
            (
                self.unaligned,
                format!("Unaligned requests, widened to whole {page_bytes}-byte pages"),
            ),
            (self.folded, format!("Requests beyond the {mib} MiB on offer, wrapped around")),
            (self.oversized, format!("Requests longer than the {mib} MiB on offer, cut short")),
            (self.empty_trims, "Trims of less than a page, dropped".into()),
        ]
    }
}

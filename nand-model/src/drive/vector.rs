//! Vector I/O: one request for many sectors, as in LightNVM's physical page address interface.

use super::{Drive, Ticket};
use crate::geometry::check_index;
use crate::{DriveError, Origin, PageAddress, PageRead, PageWrite};

/// One sector of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SectorAddress {
    /// The page that holds the sector.
    pub page: PageAddress,
    /// The sector within the page.
    pub sector: u32,
}

impl PageAddress {
    /// The address of one of this page's sectors.
    pub const fn sector(self, sector: u32) -> SectorAddress {
        SectorAddress { page: self, sector }
    }
}

/// Which addresses of a vector request failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use = "some addresses may have failed"]
pub struct VectorStatus {
    failed: u64,
}

impl VectorStatus {
    /// Whether every address succeeded.
    pub fn is_ok(&self) -> bool {
        self.failed == 0
    }

    /// The positions in the request of the addresses that failed.
    pub fn failed(&self) -> impl Iterator<Item = usize> + use<> {
        let failed = self.failed;
        (0..Drive::MAX_VECTOR_ADDRESSES).filter(move |index| failed >> index & 1 == 1)
    }
}

/// Neighbouring addresses of a request that are neighbouring sectors of one page.
#[derive(Clone, Copy)]
struct Run {
    start: SectorAddress,
    position: usize,
    sectors: usize,
}

impl Drive {
    /// The most addresses that one vector request may carry.
    pub const MAX_VECTOR_ADDRESSES: usize = 64;

    /// Reads sectors from anywhere on the drive into `data`, in order, and blocks until all have
    /// arrived. Neighbouring addresses that line up across a die's planes share one command.
    ///
    /// # Errors
    /// A broken rule, or [`DriveError::PowerCut`]. Unreadable sectors are in the status.
    pub fn read_vector(
        &self,
        origin: Origin,
        addresses: &[SectorAddress],
        mut data: &mut [u8],
    ) -> Result<VectorStatus, DriveError> {
        let runs = self.runs(addresses, data.len())?;
        let sector_bytes = self.vector_sector_bytes();
        let mut tickets = Vec::new();
        for command in commands(&runs) {
            let mut reads = Vec::with_capacity(command.len());
            for run in command {
                let part = data.split_off_mut(..run.sectors * sector_bytes).unwrap_or_default();
                let offset = run.start.sector * sector_bytes as u32;
                reads.push(PageRead::new(run.start.page, offset, part));
            }
            tickets.push(self.submit_read(origin, &mut reads)?);
        }
        self.await_vector(&runs, &tickets)
    }

    /// Programs whole pages anywhere on the drive from `data`, each given as all its sectors in
    /// order. It blocks until they are programmed or, with
    /// [`write_back`](crate::DriveConfig::write_back), until they have reached their dies.
    ///
    /// # Errors
    /// A broken rule, or [`DriveError::PowerCut`]. Pages before one that is not next in its block
    /// are still programmed. Failed programs are in the status.
    pub fn write_vector(
        &self,
        origin: Origin,
        addresses: &[SectorAddress],
        data: &[u8],
    ) -> Result<VectorStatus, DriveError> {
        let runs = self.runs(addresses, data.len())?;
        let page_sectors = self.geometry().sectors_per_page() as usize;
        if let Some(run) = runs.iter().find(|run| run.sectors != page_sectors) {
            return Err(DriveError::bad_command(format!(
                "a write must give all {page_sectors} sectors of {} in order",
                run.start.page
            )));
        }
        let mut pages = data.chunks(self.geometry().page_bytes as usize);
        let mut tickets = Vec::new();
        for command in commands(&runs) {
            let pages = command.iter().zip(&mut pages);
            let writes: Vec<_> = pages.map(|(run, d)| PageWrite::new(run.start.page, d)).collect();
            tickets.push(self.program(origin, &writes, None, self.config().write_back)?);
        }
        self.await_vector(&runs, &tickets)
    }

    fn vector_sector_bytes(&self) -> usize {
        self.geometry().sector_bytes.min(self.geometry().page_bytes) as usize
    }

    fn runs(&self, addresses: &[SectorAddress], bytes: usize) -> Result<Vec<Run>, DriveError> {
        let (count, most) = (addresses.len(), Self::MAX_VECTOR_ADDRESSES);
        if !(1..=most).contains(&count) {
            let reason = format!("a vector has 1 to {most} addresses, not {count}");
            return Err(DriveError::bad_command(reason));
        }
        let wanted = count * self.vector_sector_bytes();
        if bytes != wanted {
            let reason = format!("{count} sectors need a buffer of {wanted} bytes, not {bytes}");
            return Err(DriveError::bad_command(reason));
        }
        let mut runs: Vec<Run> = Vec::new();
        for (position, &address) in addresses.iter().enumerate() {
            self.geometry().check_page(address.page)?;
            check_index("sector", address.sector, self.geometry().sectors_per_page())?;
            match runs.last_mut() {
                Some(Run { start, sectors, .. })
                    if address == start.page.sector(start.sector + *sectors as u32) =>
                {
                    *sectors += 1;
                }
                _ => runs.push(Run { start: address, position, sectors: 1 }),
            }
        }
        Ok(runs)
    }

    fn await_vector(&self, runs: &[Run], tickets: &[Ticket]) -> Result<VectorStatus, DriveError> {
        if let Err(DriveError::PowerCut) = self.wait_all(tickets) {
            return Err(DriveError::PowerCut);
        }
        let mut failures = tickets.iter().filter_map(|ticket| ticket.failure.as_ref());
        if let Some(error) = failures.find(|failure| matches!(failure, DriveError::Io(_))) {
            return Err(error.clone());
        }
        let mut status = VectorStatus::default();
        for (command, ticket) in commands(runs).zip(tickets) {
            for (index, run) in command.iter().enumerate() {
                if ticket.failed_entries >> index & 1 == 1 {
                    status.failed |= u64::MAX >> (64 - run.sectors) << run.position;
                }
            }
        }
        Ok(status)
    }
}

/// Groups runs into multi-plane commands: one die, one page number, rising planes.
fn commands(runs: &[Run]) -> impl Iterator<Item = &[Run]> {
    runs.chunk_by(|a, b| {
        let (a, b) = (a.start.page, b.start.page);
        (a.block.die, a.page) == (b.block.die, b.page) && a.block.plane < b.block.plane
    })
}

//! A medium and a scheduler under a clock.

mod counters;
mod power;
mod submit;
mod ticket;
mod vector;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

pub use counters::Counters;
use counters::DieCounters;
use parking_lot::{Mutex, MutexGuard};
use power::WritesInFlight;
use ticket::Dispatcher;
pub use ticket::Ticket;
pub use vector::{SectorAddress, VectorStatus};

use crate::chip::Chip;
use crate::geometry::check_index;
use crate::scheduler::Scheduler;
use crate::{
    BlockAddress, BlockInfo, Clock, DieStatus, DriveConfig, DriveError, Fault, Faults, Geometry,
    Medium, Runtime, Span,
};

/// A modelled open-channel drive. Clones share it.
///
/// Submitting a command never blocks. Its rules are checked and its data moves at once; the
/// [`Ticket`] stands for its time, its durability and any failure of the cells. Programs and
/// erases of one block run in the order that they were submitted. Under the native clock
/// commands take no time, and lock only their own die.
///
/// ```
/// use nand_model::*;
///
/// let read_ns = Runtime::simulate(|runtime| -> Result<u64, DriveError> {
///     let drive = Drive::new(&runtime, Medium::memory(DriveConfig::preset("ttflash")?)?);
///     let origin = Origin::new(0, Class::Foreground);
///     let page = BlockAddress::new(0, 0, 0).page(0);
///     drive.submit_program(origin, &[PageWrite::new(page, b"hello")])?.wait()?;
///
///     let mut bytes = [0; 5];
///     let read = drive.submit_read(origin, &mut [PageRead::new(page, 0, &mut bytes)])?.wait()?;
///     assert_eq!(&bytes, b"hello");
///     Ok(read.finished_ns - read.submitted_ns)
/// })??;
/// assert_eq!(read_ns, 140_000);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Drive {
    shared: Arc<Shared>,
}

type Buffers = BTreeMap<u64, Vec<u8>>;

/// `dispatcher` is locked before a die or the buffers, and no lock is held across a wait.
struct Shared {
    runtime: Runtime,
    config: DriveConfig,
    stores_data: bool,
    is_timed: bool,
    dispatcher: Mutex<Dispatcher>,
    dies: Vec<Mutex<Die>>,
    buffers: Mutex<Buffers>,
    operations: AtomicU64,
    cut_at: AtomicU64,
    is_powered: AtomicBool,
}

struct Die {
    chip: Chip,
    counters: DieCounters,
    in_flight: WritesInFlight,
}

impl Drive {
    /// Powers a drive on, under the runtime's clock.
    pub fn new(runtime: &Runtime, medium: Medium) -> Self {
        let Medium { config, stores_data, chips, buffers } = medium;
        let die = |chip| {
            let (counters, in_flight) = Default::default();
            Mutex::new(Die { chip, counters, in_flight })
        };
        let shared = Shared {
            runtime: runtime.clone(),
            stores_data,
            is_timed: runtime.clock() != Clock::Native,
            dispatcher: Mutex::new(Dispatcher::new(Scheduler::new(&config))),
            config,
            dies: chips.into_iter().map(die).collect(),
            buffers: Mutex::new(buffers),
            operations: AtomicU64::new(0),
            cut_at: AtomicU64::new(u64::MAX),
            is_powered: AtomicBool::new(true),
        };
        Self { shared: Arc::new(shared) }
    }

    /// The drive's settings.
    pub fn config(&self) -> &DriveConfig {
        &self.shared.config
    }

    /// The drive's shape.
    pub fn geometry(&self) -> &Geometry {
        &self.shared.config.geometry
    }

    /// The runtime whose clock it follows.
    pub fn runtime(&self) -> &Runtime {
        &self.shared.runtime
    }

    /// False on a timing-only medium.
    #[doc(hidden)]
    pub fn stores_data(&self) -> bool {
        self.shared.stores_data
    }

    /// The state of a block after all submitted commands. Asking takes no time.
    ///
    /// # Errors
    /// [`DriveError::OutOfRange`].
    pub fn block_info(&self, block: BlockAddress) -> Result<BlockInfo, DriveError> {
        self.die(block.die)?.chip.block_info(block)
    }

    /// Gives a block a past, in no time: it has been erased `erase_count` times, and holds
    /// `programmed_pages` pages of zeros in place of what it held.
    ///
    /// # Errors
    /// [`DriveError::OutOfRange`] or [`DriveError::PowerCut`].
    pub fn age_block(
        &self,
        block: BlockAddress,
        programmed_pages: u32,
        erase_count: u32,
    ) -> Result<(), DriveError> {
        let mut die = self.die(block.die)?;
        self.check_power()?;
        die.chip.age_block(block, programmed_pages, erase_count)?;
        die.in_flight.forget_block(block);
        Ok(())
    }

    /// Sets the chances of faults, and restarts their streams from the seed.
    pub fn set_faults(&self, faults: Faults) {
        for die in &self.shared.dies {
            die.lock().chip.set_faults(&faults);
        }
    }

    /// Places one fault.
    ///
    /// # Errors
    /// [`DriveError::OutOfRange`], or [`DriveError::NotProgrammed`] for a page's fault.
    pub fn inject(&self, fault: Fault) -> Result<(), DriveError> {
        self.die(fault.block().die)?.chip.inject(fault)
    }

    /// Gives an owner its own queue at each die, and a share of the die's time in proportion to
    /// `weight`. Owners with weight 0, the default, share one first-come queue of weight 1.
    pub fn set_weight(&self, owner: u32, weight: u32) {
        self.timer_at_present().scheduler.set_weight(owner, weight);
    }

    /// What a die has to do at present. One that does not exist has nothing.
    pub fn die_status(&self, die: u32) -> DieStatus {
        self.timer_at_present().scheduler.die_status(die)
    }

    /// Keeps the first `max_spans` commands that hold a die between the two times.
    pub fn record_timeline(&self, from_ns: u64, to_ns: u64, max_spans: usize) {
        self.timer_at_present().scheduler.record_timeline(from_ns, to_ns, max_spans);
    }

    /// Stops recording, and returns the finished spans in the order that they ended.
    pub fn take_timeline(&self) -> Vec<Span> {
        self.timer_at_present().scheduler.take_timeline()
    }

    fn die(&self, die: u32) -> Result<MutexGuard<'_, Die>, DriveError> {
        check_index("die", die, self.geometry().dies())?;
        Ok(self.shared.dies[die as usize].lock())
    }

    /// The scheduler, brought up to the present. It stands still once the power is off.
    fn timer_at_present(&self) -> MutexGuard<'_, Dispatcher> {
        let mut dispatcher = self.shared.dispatcher.lock();
        if self.is_powered() {
            dispatcher.advance(self.runtime().now_ns());
        }
        dispatcher
    }
}

impl fmt::Debug for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Drive").field("geometry", self.geometry()).finish_non_exhaustive()
    }
}

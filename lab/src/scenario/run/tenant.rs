//! What a run asks of each kind of tenant.

use std::sync::Arc;

use parking_lot::Mutex;

use super::meter::{Meter, Schedule};
use crate::measurement::Figures;
use crate::{Error, Progress};

/// The life of a tenant. Each step runs in a task of its own, and may wait.
pub(super) trait Tenant: Send {
    /// Fills the tenant's space, and leaves nothing running. So the time that its neighbours take
    /// to load cannot shift its timers, and has no effect on its results.
    fn load(&mut self, progress: &Progress) -> Result<(), Error>;

    /// Gets ready. All tenants do this at the same moment.
    fn open(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Works from now to the end of the schedule. Returns its own figures.
    fn work(
        &mut self,
        schedule: &Arc<Schedule>,
        meter: &Arc<Mutex<Meter>>,
    ) -> Result<Figures, Error>;
}

//! What a run asks of each kind of tenant.

use std::sync::Arc;

use parking_lot::Mutex;

use super::recorder::{Schedule, TenantRecorder};
use crate::measurement::Figures;
use crate::{Error, Progress};

/// The steps of a tenant's run. Each step runs in a task of its own, and may wait.
pub(super) trait Tenant: Send {
    /// Writes the tenant's initial data and stops all its tasks. With no timer left running, its
    /// results do not depend on how long its neighbours take to load.
    fn load(&mut self, progress: &Progress) -> Result<(), Error>;

    /// Starts any background tasks. All tenants open at the same simulated time.
    fn open(&mut self) -> Result<(), Error> {
        Ok(())
    }

    /// Issues operations until the schedule ends. Returns the figures of this kind of tenant.
    fn work(
        &mut self,
        schedule: &Arc<Schedule>,
        recorder: &Arc<Mutex<TenantRecorder>>,
    ) -> Result<Figures, Error>;
}

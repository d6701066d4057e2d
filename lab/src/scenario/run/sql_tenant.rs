//! A tenant that runs a SQL benchmark on SQLite, on vLFS, on a store of its own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use flashblox::VirtualSsd;
use parking_lot::Mutex;

use super::recorder::{Sample, Schedule, TenantRecorder};
use super::store_tenant::store_figures;
use super::tenant::Tenant;
use crate::measurement::Figures;
use crate::scenario::plan::{SqlPlan, TenantPlan};
use crate::sql::{Clients, Database, Finished, Pace, SqlError};
use crate::{Error, Progress};

pub(super) struct SqlTenant {
    tenant: TenantPlan,
    sql: SqlPlan,
    ssd: VirtualSsd,
    seed: u64,
    opened: Option<(Database, Clients)>,
}

impl SqlTenant {
    pub(super) fn new(tenant: &TenantPlan, sql: &SqlPlan, ssd: VirtualSsd, seed: u64) -> Self {
        Self { tenant: tenant.clone(), sql: sql.clone(), ssd, seed, opened: None }
    }

    fn error(&self, error: SqlError) -> Error {
        match error {
            SqlError::Files(flashblox_vlfs::Error::Store(flashblox_kv::Error::NoSpace {
                ..
            })) => {
                let advice = "raise capacity_mib, or blocks_per_plane under [drive]";
                self.tenant.error("capacity_mib", format!("{error}; {advice}"))
            }
            _ => self.tenant.error("sql", error),
        }
    }

    fn open_database(&self) -> Result<Database, SqlError> {
        let SqlPlan { workload, cache_bytes, write_buffer_bytes, .. } = self.sql;
        Database::open_on(&self.ssd, workload, [cache_bytes, write_buffer_bytes], self.seed)
    }

    fn connect(&self) -> Result<(Database, Clients), Error> {
        let connect =
            |database| Clients::connect(&database, self.sql.threads).map(|it| (database, it));
        self.open_database().and_then(connect).map_err(|error| self.error(error))
    }
}

impl Tenant for SqlTenant {
    fn load(&mut self, progress: &Progress) -> Result<(), Error> {
        progress.report("loading", 0, 1);
        self.open_database()
            .and_then(|database| database.load())
            .map_err(|error| self.error(error))?;
        progress.report("loading", 1, 1);
        Ok(())
    }

    fn open(&mut self) -> Result<(), Error> {
        self.opened = Some(self.connect()?);
        Ok(())
    }

    fn work(
        &mut self,
        schedule: &Arc<Schedule>,
        recorder: &Arc<Mutex<TenantRecorder>>,
    ) -> Result<Figures, Error> {
        let (database, clients) = self.opened.take().map_or_else(|| self.connect(), Ok)?;
        let (measured_ns, rolled_back) = (&schedule.measured_ns, Arc::new(AtomicU64::new(0)));
        let observe = {
            let (recorder, measured_ns, rolled_back) =
                (recorder.clone(), measured_ns.clone(), rolled_back.clone());
            move |&Finished { kind, is_committed, due_ns, start_ns, end_ns, waits }: &Finished| {
                if is_committed {
                    recorder.lock().record(&Sample {
                        operation: kind,
                        due_ns,
                        start_ns,
                        end_ns,
                        waits,
                    });
                } else if measured_ns.contains(&start_ns) {
                    rolled_back.fetch_add(1, Relaxed);
                }
            }
        };
        let duration = Duration::from_nanos(measured_ns.end - schedule.start_ns);
        let pace = Pace { duration, transactions_per_s: self.sql.transactions_per_s };
        let stats_at = |time_ns| {
            database.runtime().sleep_until_ns(time_ns);
            database.files().db().stats()
        };
        let outcome =
            clients.run(pace, observe, || [measured_ns.start, measured_ns.end].map(stats_at));
        let ([before, after], overdue) = outcome.map_err(|error| self.error(error))?;

        let mut figures = Figures::default();
        figures.set("overdue", overdue);
        figures.set("rolled_back", rolled_back.load(Relaxed));
        figures.set("store", store_figures(&before, &after));
        Ok(figures)
    }
}

//! Crash tests for programs that use the store. Needs the feature `crash-test`.
//!
//! A [`CrashTest`] runs a program on a simulated medium, cuts the power during one of the medium's
//! operations, reboots, and hands the recovered store to a check. Time is simulated and a seed
//! decides everything, so a failure replays exactly. `docs/crash-testing.md` is the guide.
//!
//! ```
//! use flashblox_kv::crash::CrashTest;
//!
//! let crashes = CrashTest::new(
//!     |db, synced: &mut bool| {
//!         db.insert("greeting", "hello")?;
//!         db.sync()?;
//!         *synced = true;
//!         Ok(())
//!     },
//!     |db, synced| {
//!         assert!(db.contains_key("greeting")? || !*synced);
//!         Ok(())
//!     },
//! )
//! .crash_everywhere(1)?;
//! assert!(crashes > 1);
//! # Ok::<(), flashblox_kv::crash::Failure>(())
//! ```

mod failure;
mod rig;
mod seed;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use flashblox::Runtime;

pub use failure::Failure;
pub use rig::Fault;

use crate::{Builder, Db};
use failure::Progress;
use rig::{Rig, Size};
use seed::Seed;

/// No step of the store's background work takes nearly this long.
const IDLE_LIMIT: Duration = Duration::from_secs(3600);

/// What a program or a check returns. `?` converts any error, and a string, into it.
pub type Outcome = Result<(), Box<dyn std::error::Error>>;

type Step<'a, S> = Box<dyn Fn(&Db, &mut S) -> Outcome + 'a>;

/// A program, a check, and how to crash the one before running the other.
#[must_use]
pub struct CrashTest<'a, S> {
    program: Step<'a, S>,
    check: Step<'a, S>,
    faults: Vec<Fault>,
    store: Builder,
    size: Size,
    rounds: u32,
    crash_during_recovery: bool,
}

impl<'a, S: Default> CrashTest<'a, S> {
    /// Each crash starts from an empty store and `S::default()`. The state outlives the crash, so
    /// the program can note in it what it has been promised.
    ///
    /// The program should return the store's errors with `?`: they are how the crash reaches it.
    /// It must do the same each time, and start tasks and read the time only through
    /// [`Db::runtime`]. The check fails by returning an error or by panicking.
    pub fn new(
        program: impl Fn(&Db, &mut S) -> Outcome + 'a,
        check: impl Fn(&Db, &mut S) -> Outcome + 'a,
    ) -> Self {
        Self {
            program: Box::new(program),
            check: Box::new(check),
            faults: Fault::ALL.to_vec(),
            store: Db::builder(),
            size: Size { block_bytes: 256 << 10, capacity_bytes: 64 << 20 },
            rounds: 1,
            crash_during_recovery: false,
        }
    }

    /// What may go wrong, and on which media. The default, also for an empty list, is
    /// [`Fault::ALL`]: each finds bugs that the others hide.
    pub fn faults(self, faults: &[Fault]) -> Self {
        Self { faults: if faults.is_empty() { Fault::ALL } else { faults }.to_vec(), ..self }
    }

    /// The store's options. A small write buffer makes a short program flush and compact, and
    /// `memory_map(false)` puts an image file under plain I/O.
    pub fn store(self, store: Builder) -> Self {
        Self { store, ..self }
    }

    /// The erase block size, a multiple of 16 KiB. The default is 256 KiB.
    pub fn block_bytes(self, block_bytes: u64) -> Self {
        Self { size: Size { block_bytes, ..self.size }, ..self }
    }

    /// The size of the store's virtual SSD. The default is 64 MiB.
    pub fn capacity_bytes(self, capacity_bytes: u64) -> Self {
        Self { size: Size { capacity_bytes, ..self.size }, ..self }
    }

    /// Whether a seeded crash also interrupts each recovery, before the one that is checked.
    pub fn crash_during_recovery(self, crash_during_recovery: bool) -> Self {
        Self { crash_during_recovery, ..self }
    }

    /// How often the program runs, at least once. Each later round runs it on the recovered store
    /// with the same state, crashes it at a seeded point, and checks again.
    pub fn rounds(self, rounds: u32) -> Self {
        Self { rounds: rounds.max(1), ..self }
    }

    /// Crashes at the point that `seed` names. Every number names one, and a smaller number an
    /// earlier one. [`Failure::seed`] gives the number that replays a failure.
    ///
    /// # Errors
    ///
    /// The check fails, the store does not recover or verify, the program fails before its
    /// crash, or anything panics or deadlocks.
    pub fn crash_once(&self, seed: u64) -> Result<(), Failure> {
        let fault = self.faults[Seed(seed).fault(self.faults.len())];
        self.crash(fault, Seed(seed), self.count_operations(fault)?)
    }

    /// Crashes that many times, at points drawn from `seed`.
    ///
    /// # Errors
    ///
    /// The first failure, as for [`crash_once`](Self::crash_once).
    pub fn crash_randomly(&self, seed: u64, crashes: u64) -> Result<(), Failure> {
        let counts = self.faults.iter().map(|&fault| self.count_operations(fault));
        let operations = counts.collect::<Result<Vec<_>, _>>()?;
        (0..crashes).map(|index| Seed(Seed(seed).draw(index))).try_for_each(|seed| {
            let chosen = seed.fault(self.faults.len());
            self.crash(self.faults[chosen], seed, operations[chosen]).map_err(|it| self.replay(it))
        })
    }

    /// Crashes with each fault during every operation in turn, from the making of the store to its
    /// close, and once after. `seed` decides what each crash destroys. Returns how many there were.
    ///
    /// # Errors
    ///
    /// The first failure, as for [`crash_once`](Self::crash_once).
    pub fn crash_everywhere(&self, seed: u64) -> Result<u64, Failure> {
        let mut crashes = 0;
        for (index, &fault) in self.faults.iter().enumerate() {
            let operations = self.count_operations(fault)?;
            for point in 0..=operations {
                let seed = Seed::new(point, operations, index, Seed(seed).draw(crashes));
                self.crash(fault, seed, operations).map_err(|it| self.replay(it))?;
                crashes += 1;
            }
        }
        Ok(crashes)
    }

    /// Warns if the seed will not bring the failure back.
    fn replay(&self, failure: Failure) -> Failure {
        if self.crash_once(failure.seed()).is_err() { failure } else { failure.unrepeatable() }
    }

    fn count_operations(&self, fault: Fault) -> Result<u64, Failure> {
        self.simulate(fault, Seed(0), |runtime, progress| {
            let rig = Rig::new(runtime, fault, self.size, 0)?;
            self.run_to_the_end(&rig, None, &mut S::default(), progress)?;
            Ok(rig.operations())
        })
    }

    fn crash(&self, fault: Fault, seed: Seed, operations: u64) -> Result<(), Failure> {
        self.simulate(fault, seed, |runtime, progress| {
            let mut draws = (0..).map(|index| seed.draw(index));
            let mut draw = || draws.next().unwrap_or_default();
            let mut rig = Rig::new(runtime, fault, self.size, draw())?;
            let (mut state, mut recovered) = (S::default(), None);
            for round in 0..self.rounds {
                let point = if round == 0 { seed } else { Seed(draw()) }.point(operations);
                progress.crashes.push(format!("operation {point} of {operations}"));
                rig.strike_at(rig.operations() + point);
                self.run_to_the_end(&rig, recovered.take(), &mut state, progress)?;
                rig = rig.reboot(draw());

                progress.stage = "recovery";
                if self.crash_during_recovery {
                    let rehearsal = rig.copy();
                    rehearsal.open(&self.store)?.close()?;
                    let point = Seed(draw()).point(rehearsal.operations());
                    progress.crashes.push(format!("operation {point} of the recovery"));
                    rig.strike_at(point);
                    rig.excuse(rig.open(&self.store).and_then(Db::close).map_err(Into::into))?;
                    rig = rig.reboot(draw());
                }
                let db = rig.open(&self.store)?;
                progress.stage = "verifying the recovered store";
                db.verify()?;
                progress.stage = "the check";
                (self.check)(&db, &mut state)?;
                recovered = Some(db);
            }
            Ok(())
        })
    }

    /// Opens the store unless it is open, runs the program, and closes the store.
    fn run_to_the_end(
        &self,
        rig: &Rig,
        db: Option<Db>,
        state: &mut S,
        progress: &mut Progress,
    ) -> Outcome {
        progress.stage = "the program";
        let run = || {
            let db = db.map_or_else(|| rig.open(&self.store), Ok)?;
            (self.program)(&db, state)?;
            Ok(db.close()?)
        };
        rig.excuse(run())
    }

    fn simulate<T>(
        &self,
        fault: Fault,
        seed: Seed,
        run: impl FnOnce(&Runtime, &mut Progress) -> Result<T, Box<dyn std::error::Error>>,
    ) -> Result<T, Failure> {
        let mut progress = Progress { stage: "setting up", crashes: Vec::new() };
        let simulation = || {
            Runtime::simulate(|runtime| {
                runtime.limit_idleness(IDLE_LIMIT);
                run(&runtime, &mut progress)
            })
        };
        let cause = match catch_unwind(AssertUnwindSafe(simulation)) {
            Ok(Ok(Ok(value))) => return Ok(value),
            Ok(Ok(Err(error))) => error.to_string(),
            Ok(Err(deadlock)) => deadlock.to_string(),
            Err(panic) => failure::describe_panic(&*panic),
        };
        Err(Failure::new(seed.0, fault, &progress, &cause))
    }
}

impl<S> fmt::Debug for CrashTest<'_, S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("CrashTest")
            .field("faults", &self.faults)
            .field("rounds", &self.rounds)
            .finish_non_exhaustive()
    }
}
